//! An engine that is down, silent, or from the future.

use super::fixture::*;
use crate::support::*;

const DOWN: &str = "is unavailable";
const BACK: &str = "is available again";

super::on_every_engine!(
    the_server_starts_while_the_engine_is_down_and_recovers,
    a_newer_schema_is_refused_and_left_alone,
    pools_whose_names_a_collation_takes_for_equal_are_kept_apart,
);

/// Alice needs the engine, and `fixed` does not.
fn serving(engine: &Engine) -> Config {
    let fixed = "fixed Cleartext-Password := pw\n\tFramed-IP-Address := 192.0.2.7";
    engine.config().toml(pool("'198.51.100.0/24'")).users(fixed)
}

fn the_server_starts_while_the_engine_is_down_and_recovers(engine: &mut Engine) {
    engine.stop();
    let server = serving(engine).start();
    server.wait_for_log(DOWN);
    let nas = server.nas();
    nas.expect(&nas.pap("fixed", "pw", &[]), ACCEPT);
    assert_eq!(alice_gets(&server, &[]), REJECT);
    let acct = server.acct_nas();
    acct.expect_silence(&acct.record("1", &[]));
    assert_eq!(server.log_lines("The shared state in").len(), 1);

    engine.restart();
    server.wait_for_log(BACK);
    let address = lease(&server, "a");
    if !matches!(engine, Engine::Sqlite(_)) {
        engine.restart();
        wait_until("it has reconnected", || {
            alice_gets(&server, &[device("b")]) == ACCEPT
        });
        assert_eq!(lease(&server, "a"), address);
    }
    for password in [Postgres::PASSWORD, Redis::PASSWORD] {
        assert!(!server.log().contains(password));
    }
}

fn a_newer_schema_is_refused_and_left_alone(engine: &mut Engine) {
    let version = || {
        engine.query(
            "SELECT version FROM radgate_state_version",
            "GET radgate:version",
        )
    };
    let mut server = serving(engine).start();
    lease(&server, "a");
    assert_eq!(version(), "1");
    engine.query(
        "UPDATE radgate_state_version SET version = 2",
        "SET radgate:version 2",
    );
    for _ in ["while it runs", "when it starts"] {
        server.wait_for_log("from a newer radgate: its schema is version 2");
        wait_until("it is refused", || {
            alice_gets(&server, &[device("a")]) == REJECT
        });
        server.restart();
    }
    let checked = run(server.config.command("check").arg("--backends"), "");
    assert_contains(&checked.exits_with(1), "from a newer radgate");
    assert_eq!(version(), "2");
}

fn pools_whose_names_a_collation_takes_for_equal_are_kept_apart(engine: &mut Engine) {
    let start = |name: &str| {
        let settings = format!("{}\nmodules.ippool.name = '{name}'", pool("'198.51.100.1'"));
        engine.config().toml(settings).start()
    };
    for name in ["cafe", "CAFE", "café", "cafe "] {
        let (one, two) = (start(name), start(name));
        assert_eq!(lease(&one, name), lease(&two, name));
        assert_eq!(alice_gets(&two, &[device("another")]), REJECT);
    }
}

#[test]
fn a_silent_engine_costs_its_deadline_and_holds_up_nobody_else() {
    let engine = Engine::redis();
    let Engine::Redis(redis) = &engine else {
        unreachable!()
    };
    let server = serving(&engine).start();
    wait_until("it has connected", || alice_gets(&server, &[]) == ACCEPT);
    redis.signal(Signal::SIGSTOP);
    let nas = server.nas();
    let waiting = nas.alice(&[]);
    nas.send(&waiting);
    nas.expect(&nas.pap("fixed", "pw", &[]), ACCEPT);
    nas.assert_nothing_received();
    redis.signal(Signal::SIGCONT);
    nas.wait(&waiting, ACCEPT);

    server.reload_with("server.state_timeout = '1s'");
    wait_until("it has connected", || alice_gets(&server, &[]) == ACCEPT);
    redis.signal(Signal::SIGSTOP);
    assert_eq!(alice_gets(&server, &[]), REJECT);
    server.wait_for_log("no answer within state_timeout");
    redis.signal(Signal::SIGCONT);
    wait_until("it has recovered", || alice_gets(&server, &[]) == ACCEPT);
}
