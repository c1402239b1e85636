//! A capture of a real FreeRADIUS, whose replies take the place of an old configuration.

use std::time::Duration;

use serde_json::{Value, json};

use crate::sql::store::Store;
use crate::support::*;

const USERS: &str = "\
bob Cleartext-Password := builder
\tFilter-Id = staff,
\tTunnel-Password:1 = hush-of-the-tunnel,
\tTunnel-Private-Group-Id = 10,
\tCisco-AVPair += \"a=1\",
\tCisco-AVPair += \"b=2\"
ann Cleartext-Password := annual
\tSession-Timeout = 60
quiet Cleartext-Password := silent
";
const STAYS_SILENT: &str = "post-auth {\n if (&User-Name == 'quiet') {\n update control {\n \
                            Response-Packet-Type := Do-Not-Respond\n }\n }\n}";

/// What the test's FreeRADIUS does, on its ports.
fn successor_of(old: &FreeRadius) -> Config {
    let (auth, acct) = (old.config.auth.address(), old.config.acct.address());
    Config::new().users(USERS).toml(format!(
        "listen = [{{ type = 'auth', address = '{auth}' }}, {{ type = 'acct', address = '{acct}' }}]
         clients.nas.secret = '{HOME_SECRET}'
         modules.detail.filename = 'state/detail'
         [sections]
         authorize = ['files', 'chap', 'mschap', 'pap']
         authenticate = ['pap', 'chap', 'mschap']
         accounting = ['detail']"
    ))
}

fn capture_of(old: &FreeRadius) -> String {
    let capture = Capture::start(&old.config, "capture", PCAP);
    let nas = old.config.radclient(HOME_SECRET);
    for (login, code) in [
        ("User-Name = bob, User-Password = builder", "Access-Accept"),
        ("User-Name = bob, CHAP-Password = builder", "Access-Accept"),
        (
            "User-Name = ann, MS-CHAP-Password = annual",
            "Access-Accept",
        ),
        ("User-Name = eve, User-Password = guess", "Access-Reject"),
    ] {
        assert_eq!(nas.auth(login).code, code);
    }
    let start = "User-Name = bob, Acct-Status-Type = Start, Acct-Session-Id = 1";
    assert_eq!(nas.acct(start).code, "Accounting-Response");
    capture.finish()
}

fn replay(new: &Config, arguments: &[&str]) -> Finished {
    let mut command = radgate(&["replay", "--new"]);
    run(command.arg(new.directory()).args(arguments), "")
}

#[track_caller]
fn report(new: &Config, arguments: &[&str]) -> Value {
    let output = replay(new, &[arguments, &["--json", "--list"]].concat()).output;
    assert_lacks(&output, &["builder", "annual", "hush", HOME_SECRET]);
    serde_json::from_str(&output).expect(&output)
}

/// Each as `TEXT xREQUESTS`.
fn causes(report: &Value) -> Vec<String> {
    let groups = report["groups"].as_array().unwrap().iter();
    let describe = |group: &Value| {
        let text = group["cause"]["text"].as_str().unwrap();
        format!("{text} x{}", group["requests"])
    };
    groups.map(describe).collect()
}

#[test]
fn each_change_from_the_replies_of_freeradius_is_listed_under_its_cause() {
    in_own_namespace(|| {
        let old = FreeRadius::start(USERS);
        let capture = &capture_of(&old);
        let same = successor_of(&old);
        let output = replay(&same, &[capture]).succeeds();
        assert_contains(&output, "Replayed 5 requests: no differences.");
        assert!(!same.path("state").exists());

        let with_users = |from, to| successor_of(&old).users(USERS.replace(from, to));
        let with_settings = |settings| successor_of(&old).toml(settings);
        let port = old.config.acct.address().port();
        let only_auth = format!(
            "listen = [{{ type = 'auth', address = '{}' }}]",
            old.config.auth.address()
        );
        for (new, wanted) in [
            (
                with_users("= staff", "= guests"),
                "Filter-Id = \"guests\" x2",
            ),
            (with_users("of-the-tunnel", "other"), "Tunnel-Password:1 = "),
            (
                with_users("\tSession-Timeout = 60\n", ""),
                "nothing adds Session-Timeout x1",
            ),
            (with_users("builder", "builder2"), "wrong password x1"),
            (
                with_settings("clients.nas.address = '192.0.2.1'"),
                "no client has the address 127.0.0.1 x5",
            ),
            (
                with_settings("clients.nas.secret = 'another-secret-altogether'"),
                "`nas` has another secret x5",
            ),
            (
                with_settings(&only_auth),
                &format!("Accounting-Request on port {port} x1"),
            ),
        ] {
            assert_contains(&causes(&report(&new, &[capture]))[0], wanted);
        }

        let renamed = with_users("= staff", "= guests");
        let group = &report(&renamed, &[capture])["groups"][0];
        assert_eq!(group["cause"]["file"], "users");
        let accepted = "Access-Accept";
        let listed =
            |packet| json!({ "packet": packet, "user": "bob", "old": accepted, "new": accepted });
        assert_eq!(group["list"], json!([listed(1), listed(3)]));
        let output = replay(&renamed, &["--list", capture]).exits_with(1);
        assert_contains(&output, "packet 3: \"bob\", still Access-Accept");
        replay(&renamed, &["--ignore", "Filter-Id", capture]).succeeds();
        let output = replay(&renamed, &["--ignore", "Filter", capture]).exits_with(2);
        assert_contains(&output, "unknown attribute `Filter`");
    });
}

#[test]
fn silence_counts_only_if_the_capture_could_have_held_the_reply() {
    in_own_namespace(|| {
        let old = FreeRadius::start_with(USERS, STAYS_SILENT);
        let capture = Capture::start(&old.config, "early", PCAP);
        let nas = old.config.radclient(HOME_SECRET);
        let nas = nas.timeout(Duration::from_millis(200));
        assert_eq!(
            nas.auth("User-Name = quiet, User-Password = silent").code,
            "none"
        );
        let (early, others) = (capture.finish(), capture_of(&old));
        let new = successor_of(&old);
        assert_contains(
            &replay(&new, &[&early]).exits_with(2),
            "1 whose reply the capture",
        );

        let [later, whole] = ["later", "whole"].map(|name| new.path(name).display().to_string());
        must_run("editcap", &["-t", "60", &others, &later]);
        must_run("mergecap", &["-a", "-w", &whole, &early, &later]);
        let output = replay(&new, &[&whole]).exits_with(1);
        assert_contains(&output, "1 x no reply -> Access-Accept");
    });
}

#[test]
fn clients_and_users_come_from_sql_and_nothing_is_written_there() {
    in_own_namespace(|| {
        let old = FreeRadius::start(
            "bob Cleartext-Password := builder\nann Cleartext-Password := annual",
        );
        let capture = &capture_of(&old);
        let store = Store::own_sqlite();
        store.insert("nas", &[["127.0.0.1", "switch", HOME_SECRET]]);
        for (name, password) in [("bob", "builder"), ("ann", "annual")] {
            store.insert("radcheck", &[[name, "Cleartext-Password", ":=", password]]);
            store.insert("radreply", &[[name, "No-Such-Attribute", "=", "1"]]);
        }
        let new = successor_of(&old).toml(format!(
            "clients.nas.address = '192.0.2.1'
             modules.sql = {{ url = '{}', read_clients = true }}
             modules.ippool.ranges = ['198.51.100.0/24']
             [sections]
             authorize = ['sql', 'chap', 'mschap', 'pap']
             post-auth = ['sql', 'ippool']
             post-auth-reject = ['sql']
             accounting = ['sql', 'ippool']",
            store.url()
        ));
        let dump = || store.query(".dump\n");
        let before = dump();
        let [cause] = &causes(&report(&new, &[capture]))[..] else {
            panic!("one fault in two users' rows is one cause");
        };
        assert_contains(cause, "unknown attribute `No-Such-Attribute` x3");
        assert_eq!(dump(), before);

        store.query("DELETE FROM radreply");
        let before = dump();
        assert_eq!(
            causes(&report(&new, &[capture])),
            ["ippool sets Framed-IP-Address x3"]
        );
        replay(&new, &["--ignore", "Framed-IP-Address", capture]).succeeds();
        assert_eq!(dump(), before);
        assert!(!new.path("state").exists());
    });
}

#[test]
fn the_rounds_of_eap_are_counted_and_not_compared() {
    in_own_namespace(|| {
        let server = Config::new().with_eap().start();
        let capture = Capture::start(&server.config, "capture", PCAP);
        let device = Supplicant::new("TTLS", "auth=PAP", "alice", "wonderland");
        device.log_in(&server).assert_accepted();
        assert_eq!(alice_gets(&server, &[]), ACCEPT);
        let report = report(&server.config, &[&capture.finish()]);
        assert_eq!(
            (&report["replayed"], &report["different"]),
            (&json!(1), &json!(0))
        );
        assert!(report["skipped"]["conversation"].as_u64().unwrap() > 3);
    });
}

/// A pcap file of raw IP, with each packet between two ports of 127.0.0.1.
fn pcap(datagrams: &[(u16, u16, &Packet)]) -> Vec<u8> {
    let header = [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, 101];
    let mut file = header.map(u32::to_be_bytes).concat();
    for &(from, to, packet) in datagrams {
        let length = 28 + packet.0.len() as u16;
        let record = [1_800_000_000, 0, length.into(), length.into()];
        let ip = [0x4500, length, 0, 0, 0x4011, 0, 0x7f00, 1, 0x7f00, 1];
        file.extend(record.map(u32::to_be_bytes).concat());
        file.extend(ip.map(u16::to_be_bytes).concat());
        file.extend([from, to, length - 20, 0].map(u16::to_be_bytes).concat());
        file.extend(&packet.0);
    }
    file
}

/// A request and its reply, always with the same identifier.
fn exchange(name: &str, vector: u8, code: u8, secret: &str) -> [Packet; 2] {
    let vector = [vector; 16];
    let password = attr(USER_PASSWORD, hide(b"builder", secret, &vector));
    let login = [signature(), attr(USER_NAME, name), password];
    [(ACCESS_REQUEST, &login[..]), (code, &login[..1])]
        .map(|(code, attributes)| Packet::build(code, 7, &vector, attributes, secret))
}

fn outcome_of(datagrams: &[(u16, u16, &Packet)]) -> Value {
    let new = super::edited("radiusd.toml", "post-auth = [\"policy\"]", "");
    new.write("traffic", pcap(datagrams));
    report(&new, &[&new.path("traffic").display().to_string()])
}

#[test]
fn replies_find_their_requests_when_an_identifier_is_used_again() {
    let secret = "secret-of-the-test-nas";
    let [bob, accept] = &exchange("bob", 1, ACCEPT, secret);
    let [eve, reject] = &exchange("eve", 2, REJECT, secret);
    let [_, stray] = &exchange("ann", 3, ACCEPT, secret);
    let [bob, eve] = [bob, eve].map(|request| (5000, 1812, request));
    let [accept, reject, stray] = [accept, reject, stray].map(|reply| (1812, 5000, reply));
    for order in [
        &[bob, eve, accept, reject][..],
        &[bob, eve, reject, accept],
        &[bob, accept, eve, accept, reject],
        &[bob, eve, stray, accept, reject],
    ] {
        let report = outcome_of(order);
        assert_eq!(report["replayed"], 2, "{report}");
        assert_eq!(report["different"], 0, "{report}");
    }

    let [bob, accept] = &exchange("bob", 1, ACCEPT, "another");
    let [eve, reject] = &exchange("eve", 2, REJECT, "another");
    let report = outcome_of(&[
        (5000, 1812, bob),
        (5000, 1812, eve),
        (1812, 5000, accept),
        (1812, 5000, reject),
    ]);
    assert_eq!(causes(&report), ["the client `nas` has another secret x2"]);
}

#[test]
fn a_home_servers_answers_find_their_requests_when_an_identifier_is_used_again() {
    let (nas, home) = ("secret-of-the-test-nas", "secret-of-the-home-server");
    let [bob, accept] = &exchange("bob@example.com", 1, ACCEPT, nas);
    let [eve, reject] = &exchange("eve@example.com", 2, REJECT, nas);
    let [bob_sent, home_accept] = &exchange("bob", 3, ACCEPT, home);
    let [eve_sent, home_reject] = &exchange("eve", 4, REJECT, home);
    let report = outcome_of(&[
        (5000, 1812, bob),
        (6000, 11812, bob_sent),
        (5001, 1812, eve),
        (6000, 11812, eve_sent),
        (11812, 6000, home_accept),
        (11812, 6000, home_reject),
        (1812, 5000, accept),
        (1812, 5001, reject),
    ]);
    assert_eq!(report["replayed"], 2, "{report}");
    assert_eq!(report["assumed_answers"], 0, "{report}");
    assert_eq!(report["different"], 0, "{report}");
}

#[test]
fn what_holds_no_replies_is_refused_with_advice() {
    let new = Config::new().file("logins", "User-Name = alice\n");
    let logins = new.path("logins").display().to_string();
    assert_contains(
        &replay(&new, &[&logins]).exits_with(2),
        "name an --old directory",
    );
    let output = replay(&new, &["--home", "reject", &logins]).exits_with(2);
    assert_contains(&output, "need --old");
    let old = Config::empty().file("radiusd.conf", "");
    let output = super::replay(&old, &new, &[&logins], "").exits_with(2);
    assert_contains(&output, "leave out --old");
}
