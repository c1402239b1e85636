//! The processes behind `perl` and `python`. What a script sees is compared with FreeRADIUS in
//! `import/modules/scripts.rs`.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::support::*;

const CALLBACK_ID: u8 = 20;

/// Both do what Calling-Station-Id says, note each call in `calls`, and reply with their process
/// and the order.
const PERL: &str = r#"
our (%RAD_REQUEST, %RAD_REPLY, %RAD_PERLCONF);
print "loading\n";

sub note { open my $file, '>>', "$RAD_PERLCONF{dir}/calls"; print $file "@_\n" }

sub authorize {
    my $order = $RAD_REQUEST{'Calling-Station-Id'};
    note($order);
    print "\x01\0\0\0E printed";
    my $line = <STDIN>;
    exit 3 if $order eq 'exit';
    sleep 100 if $order eq 'hang';
    select undef, undef, undef, 0.2 if $order eq 'dawdle';
    die "bad $RAD_REQUEST{'User-Password'}" if $order eq 'raise';
    select undef, undef, undef, 0.02 while $order eq 'wait' && !-e "$RAD_PERLCONF{dir}/go";
    radiusd::radlog(5, "got $RAD_REQUEST{'User-Password'}\nsecond") if $order eq 'log';
    next if $order eq 'next';
    last if $order eq 'last';
    redo if $order eq 'redo';
    next ABSENT if $order eq 'label';
    goto ABSENT if $order eq 'goto';
    Radgate::Shim::send_body(pack 'a V V/a', 'R', 0, '2') if $order eq 'stray result';
    Radgate::Shim::send_body(pack 'a V', 'E', 0) if $order eq 'stray end';
    if ($order =~ /^fork/) {
        if (!fork) {
            radiusd::radlog(5, 'from the child');
            return 0 if $order eq 'fork and return';
            exec '/nonexistent' or die;
        }
        wait;
        note('child ended with ' . ($? >> 8));
    }
    $RAD_REPLY{'Reply-Message'} = 'x' x 1_050_000 if $order eq 'spill';
    $RAD_REPLY{'Callback-Id'} = $order;
    $RAD_REPLY{'Session-Timeout'} = 'soon' if $order eq 'misfit';
    $RAD_REPLY{'Reply-Message'} = 'x' x 2_000_000 if $order eq 'flood';
    $RAD_REPLY{'Filter-Id'} = "first $$";
    return $order eq 'nonsense' ? 42 : 2;
}

sub detach { note('detach'); radiusd::radlog(3, 'detached') }
"#;

const PYTHON: &str = r#"
import os, sys, time, radiusd
print("loading")
DIR = radiusd.config["dir"]

def note(text):
    with open(DIR + "/calls", "a") as file:
        print(text, file=file)

def authorize(pairs):
    request = dict(pairs)
    order = request["Calling-Station-Id"]
    note(order)
    os.write(1, b"\x01\0\0\0E printed")
    sys.stdin.read()
    if order == "exit": os._exit(3)
    if order == "hang": time.sleep(100)
    if order == "dawdle": time.sleep(0.2)
    if order == "raise": raise ValueError("bad " + request["User-Password"])
    while order == "wait" and not os.path.exists(DIR + "/go"): time.sleep(0.02)
    if order == "log": radiusd.radlog(radiusd.L_WARN, "got " + request["User-Password"] + "\nsecond")
    if order == "stray result": sys.modules["__main__"].send(b"R\0\0\0\0\1\0\0\0" + b"2")
    if order == "stray end": sys.modules["__main__"].send(b"E\0\0\0\0")
    if order.startswith("fork"):
        if os.fork() == 0:
            radiusd.radlog(radiusd.L_WARN, "from the child")
            if order == "fork and return": return 0
            os.execv("/nonexistent", ["nonexistent"])
        note(f"child ended with {os.WEXITSTATUS(os.wait()[1])}")
    if order == "spill": return 2, (("Reply-Message", "x" * 1_050_000),), None
    if order == "misfit": return 2, (("Session-Timeout", "soon"),), None
    if order == "flood": return 2, (("Reply-Message", "x" * 2_000_000),), None
    reply = (("Filter-Id", f"first {os.getpid()}"), ("Callback-Id", order))
    return 42 if order == "nonsense" else (2, reply, None)

def detach(_):
    note("detach")
    radiusd.radlog(radiusd.L_INFO, "detached")
"#;

/// Each configuration, with the name of its script.
fn both() -> [(Config, &'static str); 2] {
    let python = "type = 'python'\npython_path = ['.']
                  functions = { authorize = 'orders.authorize', detach = 'orders.detach' }";
    [
        ("orders.pl", PERL, "type = 'perl'\nfilename = 'orders.pl'"),
        ("orders.py", PYTHON, python),
    ]
    .map(|(name, script, keys)| {
        let config = Config::new().file(name, script);
        let settings = format!(
            "sections.authorize = ['script', 'files', 'pap']
             [modules.script]\n{keys}\ntimeout = '20s'\nconfig.dir = {:?}",
            config.directory()
        );
        (config.toml(settings), name)
    })
}

fn order(nas: &Nas, order: &str) -> Packet {
    nas.alice(&[attr(CALLING_STATION_ID, order)])
}

#[track_caller]
fn ask(server: &Server, what: &str, code: u8) -> Packet {
    let nas = server.nas();
    nas.expect(&order(&nas, what), code)
}

/// After this, a process is given many calls at once.
fn warm_up(server: &Server) {
    let nas = server.nas();
    for _ in 0..4 {
        let requests: Vec<_> = (0..30).map(|_| order(&nas, "warm")).collect();
        nas.expect_all(&requests, ACCEPT);
    }
}

fn calls(config: &Config, wanted: &str) -> usize {
    let all = std::fs::read_to_string(config.path("calls")).unwrap_or_default();
    all.lines().filter(|line| *line == wanted).count()
}

/// Sends `what` in the middle of a batch, and gives the code that each request gets. An accept must
/// be the request's own, and no call may run twice.
#[track_caller]
fn codes_around(server: &Server, what: &str) -> [u8; 4] {
    warm_up(server);
    let nas = server.nas();
    let orders = ["before ", "", "after ", "well after "].map(|place| format!("{place}{what}"));
    let requests = orders.each_ref().map(|what| order(&nas, what));
    nas.send_all(&requests);
    let replies = requests.map(|request| nas.poll(&request, Duration::from_secs(20)).unwrap());
    // Whatever was put back has run by the time that this is answered.
    ask(server, "plain", ACCEPT);
    for (what, reply) in orders.iter().zip(&replies) {
        assert!(calls(&server.config, what) <= 1, "`{what}` ran again");
        if reply.code() == ACCEPT {
            assert_eq!(reply.text(CALLBACK_ID), *what);
        }
    }
    replies.map(|reply| reply.code())
}

#[test]
fn a_process_goes_on_serving_after_calls_are_taken_back_from_it() {
    for (config, _) in both() {
        let server = config.toml("modules.script.max_processes = 1").start();
        let process = ask(&server, "plain", ACCEPT).text(FILTER_ID);
        assert_eq!(codes_around(&server, "dawdle"), [ACCEPT; 4]);
        assert_eq!(ask(&server, "plain", ACCEPT).text(FILTER_ID), process);
    }
}

#[test]
fn a_stray_jump_in_perl_fails_its_own_call() {
    let [(config, _), _] = both();
    let server = config.toml("modules.script.max_processes = 1").start();
    let process = ask(&server, "plain", ACCEPT).text(FILTER_ID);
    for jump in ["next", "last", "redo", "label", "goto"] {
        let codes = codes_around(&server, jump);
        assert_eq!(codes, [ACCEPT, REJECT, ACCEPT, ACCEPT], "{jump}");
    }
    server.wait_for_log("outside a loop");
    assert_eq!(ask(&server, "plain", ACCEPT).text(FILTER_ID), process);
}

#[test]
fn a_stray_jump_while_perl_loads_is_an_error() {
    let [(config, name), _] = both();
    let server = config.file(name, "sub authorize { 2 } next;").start();
    ask(&server, "plain", REJECT);
    assert_contains(&server.wait_for_log("cannot be started"), "outside a loop");
}

#[test]
fn a_process_that_is_out_of_step_is_replaced_and_no_call_runs_twice() {
    for (config, _) in both() {
        let server = config.toml("modules.script.max_processes = 1").start();
        for fault in ["stray result", "stray end", "spill"] {
            let process = ask(&server, "plain", ACCEPT).text(FILTER_ID);
            assert_eq!(codes_around(&server, fault)[..2], [ACCEPT, REJECT]);
            assert_ne!(ask(&server, "plain", ACCEPT).text(FILTER_ID), process);
        }
        server.wait_for_log("did not answer the call that it was given");
    }
}

#[test]
fn a_forked_child_ends_when_it_leaves_the_function() {
    for (config, _) in both() {
        let server = config.toml("modules.script.max_processes = 1").start();
        for what in ["fork and fail", "fork and return"] {
            assert_eq!(codes_around(&server, what), [ACCEPT; 4]);
        }
        assert_eq!(calls(&server.config, "child ended with 1"), 2);
        assert_eq!(calls(&server.config, "detach"), 0);
        assert_lacks(&server.log(), &["from the child"]);
    }
}

#[test]
fn a_child_that_is_forked_while_the_script_loads_does_not_serve() {
    let perl = "if (fork) { wait; note('child ended with ' . ($? >> 8)) }";
    let python = "if os.fork(): note(f'child ended with {os.WEXITSTATUS(os.wait()[1])}')";
    for ((config, name), fork) in both().into_iter().zip([perl, python]) {
        let script = config.read(name) + fork;
        let config = config.file(name, &script);
        let server = config.toml("modules.script.max_processes = 1").start();
        ask(&server, "plain", ACCEPT);
        assert_eq!(calls(&server.config, "child ended with 1"), 1);
    }
}

#[test]
fn hangs_are_no_outage_so_what_cannot_be_served_is_shed() {
    for (config, _) in both() {
        let settings = "server.max_queue_time = '50ms'
                        modules.script = { max_processes = 1, timeout = '1s' }";
        let server = config.toml(settings).start();
        let nas = server.nas();
        let hang_twice = || {
            let hangs = [order(&nas, "hang"), order(&nas, "hang")];
            nas.send_all(&hangs);
            hangs
        };
        for hang in hang_twice() {
            nas.wait(&hang, REJECT);
        }
        // These take both places in the pool, so that the next login has to queue.
        let hangs = hang_twice();
        wait_until("the third hangs", || calls(&server.config, "hang") == 3);
        let good = order(&nas, "plain");
        nas.send(&good);
        server.wait_for_log("reason=overloaded");
        for hang in hangs {
            nas.wait(&hang, REJECT);
        }
        assert!(nas.poll(&good, Duration::from_millis(1)).is_none());
        nas.expect(&good, ACCEPT);
        assert_lacks(&server.log(), &["it is down"]);
    }
}

#[test]
fn a_process_serves_many_calls_and_outlives_their_errors() {
    for (config, name) in both() {
        let server = config.toml("modules.script.max_processes = 1").start();
        let process = ask(&server, "plain", ACCEPT).text(FILTER_ID);
        for (what, cause) in [
            ("raise", "bad <hidden>"),
            ("misfit", "does not fit Session-Timeout"),
            ("nonsense", "gave 42, which is no code"),
        ] {
            ask(&server, what, REJECT);
            server.wait_for_log(cause);
        }
        assert_contains(
            &server.wait_for_log("bad <hidden>"),
            &format!("{name} line "),
        );
        assert_eq!(ask(&server, "log", ACCEPT).text(FILTER_ID), process);
        assert_contains(&server.wait_for_log("got <hidden>"), "second");
        assert_lacks(&server.log(), &["wonderland", "printed", "loading"]);
    }
}

#[test]
fn output_is_shown_on_request() {
    for (config, _) in both() {
        let server = config.toml("modules.script.show_output = true").start();
        ask(&server, "plain", ACCEPT);
        assert_contains(&server.log(), "loading");
        assert_contains(&server.log(), "E printed");
    }
}

#[test]
fn a_hang_or_a_death_fails_one_call_and_no_call_runs_twice() {
    for (config, _) in both() {
        let server = config
            .toml("modules.script = { max_processes = 1, timeout = '2s' }")
            .start();
        for (fault, cause) in [
            ("exit", "process ended (exit status: 3)"),
            ("hang", "did not finish within 2s"),
            ("flood", "more than 1048576 octets"),
        ] {
            warm_up(&server);
            let (nas, other) = (server.nas(), format!("beside {fault}"));
            let what = |n| if n == 1 { fault } else { &other };
            let requests: Vec<_> = (0..3).map(|n| order(&nas, what(n))).collect();
            nas.send_all(&requests);
            for (request, code) in requests.iter().zip([ACCEPT, REJECT, ACCEPT]) {
                nas.wait(request, code);
            }
            server.wait_for_log(cause);
            assert_eq!(calls(&server.config, fault), 1);
            assert_eq!(calls(&server.config, &other), 2);
        }
    }
}

#[test]
fn a_slow_call_holds_up_no_other() {
    for (config, _) in both() {
        let server = config.start();
        warm_up(&server);
        let nas = server.nas();
        let what = |n| if n % 5 == 1 { "wait" } else { "quick" };
        let requests: Vec<_> = (0..15).map(|n| order(&nas, what(n))).collect();
        nas.send_all(&requests);
        for (_, request) in requests.iter().enumerate().filter(|(n, _)| n % 5 != 1) {
            nas.wait(request, ACCEPT);
        }
        wait_until("all slow calls run", || calls(&server.config, "wait") == 3);
        assert!(nas.poll(&requests[1], Duration::from_millis(1)).is_none());
        server.config.write("go", "");
        let slow = requests.iter().skip(1).step_by(5);
        let processes = slow.map(|request| nas.wait(request, ACCEPT).text(FILTER_ID));
        assert_eq!(BTreeSet::from_iter(processes).len(), 3);
        assert_eq!(calls(&server.config, "quick"), 12);
        assert_eq!(calls(&server.config, "wait"), 3);
    }
}

#[test]
fn a_reload_loads_the_script_anew_and_each_process_detaches() {
    for (config, name) in both() {
        let mut server = config.toml("modules.script.max_processes = 1").start();
        assert_contains(&ask(&server, "plain", ACCEPT).text(FILTER_ID), "first");
        let changed = server.config.read(name).replace("first", "later");
        server.config.write(name, changed);
        server.reload();
        assert_contains(&ask(&server, "plain", ACCEPT).text(FILTER_ID), "later");
        server.wait_for_log("detached");
        server.stop();
        assert_eq!(calls(&server.config, "detach"), 2);
    }
}

#[test]
fn a_script_that_cannot_be_loaded_fails_until_it_is_mended() {
    for (config, name) in both() {
        let script = config.read(name);
        let server = config.file(name, "this is ( no script").start();
        ask(&server, "plain", REJECT);
        assert_contains(&server.wait_for_log("cannot be started"), name);
        server.config.write(name, script);
        let plain = [attr(CALLING_STATION_ID, "plain")];
        wait_until("it is loaded", || alice_gets(&server, &plain) == ACCEPT);

        server.reload_with("modules.script.interpreter = 'absent'");
        assert_contains(&server.config.check().output, "no-program");
        ask(&server, "plain", REJECT);
        server.wait_for_log("absent: No such file");
    }
}

#[test]
fn a_dry_run_runs_a_script_only_if_asked() {
    for (config, _) in both() {
        let request = "User-Name = alice, User-Password = wonderland, Calling-Station-Id = dry";
        config.check().succeeds();
        assert_contains(&config.explain(request), "would run the script");
        assert!(!config.path("calls").exists());
        let asked = run(config.command("explain").arg("--run-scripts"), request);
        assert_contains(&asked.succeeds(), "Filter-Id = \"first");
        config.merge("modules.script.read_only = true");
        assert_contains(&config.explain(request), "Filter-Id = \"first");
        assert_eq!(calls(&config, "dry"), 2);
    }
}

#[test]
fn a_replay_says_that_the_script_was_not_run() {
    for (config, _) in both() {
        let request = "User-Name = alice, User-Password = wonderland";
        // The script puts the id of its process there.
        let options = ["--ignore", "Filter-Id"];
        let replay = || crate::replay::replay(&config, &config, &options, request).succeeds();
        assert_contains(&replay(), "was not run: `script` for 1.");
        config.merge("modules.script.read_only = true");
        assert_lacks(&replay(), &["assumed"]);
    }
}

#[test]
fn a_secret_that_a_script_copies_stays_out_of_the_trace() {
    let script =
        "sub authorize { $RAD_CHECK{'Tmp-String-0'} = \"[$RAD_REQUEST{'User-Password'}]\"; 2 }";
    let config = Config::new().file("copy.pl", script).toml(
        "sections.authorize = ['perl', 'files', 'pap']
         modules.perl = { filename = 'copy.pl', read_only = true }",
    );
    let trace = config.explain("User-Name = alice, User-Password = wonderland");
    assert_contains(&trace, "Tmp-String-0");
    assert_lacks(&trace, &["wonderland"]);
}

#[test]
fn a_users_text_is_one_argument_of_xlat() {
    let server = Config::new()
        .file("join.pl", "sub xlat { join '|', @_ }")
        .toml("modules.perl.filename = 'join.pl'")
        .replying("%{perl:a  %{NAS-Identifier} x%{Calling-Station-Id}}")
        .start();
    assert_eq!(ask(&server, "b c", ACCEPT).text(REPLY_MESSAGE), "a||xb c");
}

#[test]
fn mistakes_in_the_settings_are_named() {
    for (keys, error) in [
        (
            "python.functions.authorize = 'authorize'",
            "module and then",
        ),
        (
            "python.functions.authorise = 'a.b'",
            "unknown key `authorise`",
        ),
        ("python.config.port = 1", "must be text"),
        ("perl.timeout = '1s'", "`filename` is missing"),
    ] {
        let config = Config::new().toml(format!("modules.{keys}"));
        config.assert_refused(&[error]);
    }
}
