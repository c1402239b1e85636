//! `radgate client`: beside the real radclient, and against FreeRADIUS, radgate and faulty servers.

use std::collections::HashSet;
use std::process::Command;

use crate::support::*;

const LOGIN: &str = "User-Name = alice, User-Password = wonderland\n";
const WRONG: &str = "User-Name = alice, User-Password = nope\n";
const RECORD: &str = "User-Name = alice, Acct-Status-Type = Start, Acct-Session-Id = s1\n";
const USERS: &str = "alice Cleartext-Password := wonderland
\tSession-Timeout = 600, Tunnel-Type = VLAN, Reply-Message = \"hello\", Cisco-AVPair = \"a=b\"";

/// `radgate client` with these arguments, which hold no spaces. It waits long unless they say not to.
fn client(arguments: &str) -> Command {
    let mut command = radgate(&["client"]);
    command.args(arguments.split_whitespace());
    if !arguments.contains("-t ") {
        command.args(["-t", "20"]);
    }
    command.env_remove("RADGATE_SECRET");
    command
}

#[track_caller]
fn expect(command: &mut Command, input: &str, code: i32, part: &str) -> String {
    let output = run(command, input).exits_with(code);
    assert_contains(&output, part);
    output
}

/// What the two clients must agree on: the exit code, each packet's type, the replies' attributes
/// and the summary.
fn essentials(finished: &Finished) -> (Option<i32>, Vec<String>) {
    let (mut kept, mut is_request) = (Vec::new(), false);
    for line in finished.output.lines() {
        if let Some((start, _)) = line.split_once(" Id ") {
            is_request = start.starts_with("Sent ");
            kept.push(start.to_owned());
        } else if line == "Packet summary:" {
            is_request = false;
        } else if line.contains(": Expected ") || (line.starts_with('\t') && !is_request) {
            kept.push(line.to_owned());
        }
    }
    // radclient buffers its standard output, so its complaints come out of order.
    kept.sort_by_key(|line| line.starts_with('('));
    (finished.code, kept)
}

#[test]
fn it_agrees_with_radclient_against_freeradius() {
    let coa = Port::reserve();
    let listener = format!("listen {{\ntype = coa\nipaddr = 127.0.0.1\nport = {coa}\n}}");
    let refusing = "recv-coa {\nif (&User-Name == 'gone') {\nupdate control {\n&Response-Packet-Type := 45\n}\n}\ndetail\n}";
    let server = FreeRadius::start_with(USERS, &format!("{listener}\n{refusing}"));
    let auth = server.config.auth.address();
    let acct = server.config.acct.address();
    let coa = coa.address();
    let place = Config::empty();
    let compare = |arguments: &str, input: &str, filter: &str| {
        // radclient does not sign unless it is told to.
        let signed = input.replace("User-Name", "Message-Authenticator = 0x00, User-Name");
        let is_record = input.contains(RECORD);
        place.write("in", if is_record { input } else { &signed });
        place.write("filter", filter);
        let file = if filter.is_empty() { "in" } else { "in:filter" };
        let arguments = format!("-x -s -d . -t 20 -f {file} {arguments} {HOME_SECRET}");
        let mut radclient = Command::new("radclient");
        radclient.args(arguments.split(' '));
        let [ours, theirs] = [client(&arguments), radclient]
            .map(|mut command| run(command.current_dir(place.directory()), ""));
        assert_contains(&ours.output, "Received ");
        assert_eq!(
            essentials(&ours),
            essentials(&theirs),
            "{input}{filter}\n{}\n{}",
            ours.output,
            theirs.output
        );
        ours.code.unwrap()
    };

    let login = format!("{auth} auth");
    for method in ["User-Password", "CHAP-Password"] {
        assert_eq!(
            compare(&login, &LOGIN.replace("User-Password", method), ""),
            0
        );
    }
    assert_eq!(compare(&login, WRONG, ""), 1);
    assert_eq!(
        compare(&format!("-c 2 {login}"), &format!("{LOGIN}\n{WRONG}"), ""),
        1
    );
    assert_eq!(compare(&format!("{acct} acct"), RECORD, ""), 0);
    for address in [auth, acct] {
        let status = format!("{address} status");
        assert_eq!(compare(&status, "Message-Authenticator = 0x00\n", ""), 0);
    }
    assert_eq!(compare(&format!("{coa} coa"), "User-Name = ann\n", ""), 0);
    assert_eq!(
        compare(&format!("{coa} disconnect"), "User-Name = ann\n", ""),
        0
    );
    assert_eq!(compare(&format!("{coa} coa"), "User-Name = gone\n", ""), 1);
    let elsewhere = format!(
        "{RECORD}Packet-Type = Accounting-Request, Packet-Dst-Port = {}\n",
        acct.port()
    );
    assert_eq!(compare(&login, &elsewhere, ""), 0);

    let rejection = "Response-Packet-Type = Access-Reject\n";
    assert_eq!(compare(&login, &format!("{WRONG}{rejection}"), ""), 0);
    assert_eq!(compare(&login, &format!("{LOGIN}{rejection}"), ""), 1);
    assert_eq!(compare(&login, WRONG, rejection), 0);
    assert_eq!(compare(&login, LOGIN, "Packet-Type = Access-Accept\n"), 0);
    let others = "Cisco-AVPair =* ANY, Reply-Message =~ \"^hel+o$\", Tunnel-Type == VLAN\n";
    for (rule, code) in [
        ("Session-Timeout == 600", 0),
        ("Session-Timeout <= 600", 0),
        ("Session-Timeout > 600", 1),
        ("Session-Timeout != 600", 1),
        ("Session-Timeout == 600, Class =* ANY", 1),
        ("# Session-Timeout is not named", 1),
    ] {
        assert_eq!(
            compare(&login, LOGIN, &format!("{others}{rule}\n")),
            code,
            "{rule}"
        );
    }
}

#[test]
fn no_password_or_key_is_printed() {
    let server = FreeRadius::start(&format!("{USERS}, Tunnel-Password = wondertunnel"));
    let arguments = format!("-x {} auth {HOME_SECRET}", server.config.auth.address());
    for method in ["User-Password", "CHAP-Password", "MS-CHAP-Password"] {
        let input = LOGIN.replace("User-Password", method) + "Cleartext-Password = wonderland";
        let output = expect(
            &mut client(&arguments),
            &input,
            0,
            "Tunnel-Password:0 = <hidden>",
        );
        assert_lacks(&output, &["wonder", HOME_SECRET]);
    }
}

#[test]
fn the_secret_comes_from_an_argument_a_file_the_environment_or_a_client() {
    let server = Config::new()
        .file("secret", format!("{SECRET}\r\n"))
        .start();
    let login = |more: &str| {
        let mut command = client(&format!("{} auth {more}", server.config.auth.address()));
        command.current_dir(server.config.directory());
        command
    };
    for more in [SECRET, "-S secret", "-d . --client nas"] {
        expect(&mut login(more), LOGIN, 0, "Received Access-Accept");
    }
    expect(
        login("").env("RADGATE_SECRET", SECRET),
        LOGIN,
        0,
        "Received Access-Accept",
    );
    expect(&mut login(""), LOGIN, 1, "give the shared secret");
    expect(
        &mut login("-d . --client other"),
        LOGIN,
        1,
        "no client `other`",
    );
    expect(
        &mut login("-t 0.2 -r 1 wrong"),
        LOGIN,
        1,
        "if the shared secret is wrong",
    );
    server.wait_for_log("wrong-message-authenticator");
}

#[test]
fn replies_that_are_not_genuine_are_passed_over() {
    let home = Home::manual("server");
    let mut asking = Process::spawn_with(
        &mut client(&format!("-s {} auth {HOME_SECRET}", home.address())),
        LOGIN,
        None,
    );
    let request = home.take();
    let other_id = request.id().wrapping_add(1);
    for reply in [
        Packet::build(ACCEPT, request.id(), request.authenticator(), &[], "other"),
        Packet::build(ACCEPT, other_id, request.authenticator(), &[], HOME_SECRET),
        request.reply(ACCT_RESPONSE, &[]),
        request.reply(ACCEPT, &[attr(EAP_MESSAGE, [3, 1, 0, 4])]),
        Packet(vec![ACCEPT]),
    ] {
        home.send(&request, &reply);
    }
    home.answer(&request, REJECT, &[]);
    assert_eq!(asking.wait().code(), Some(1));
    assert_contains(
        &asking.log(),
        "(0) -: Expected Access-Accept got Access-Reject",
    );
    assert_eq!(asking.log_lines("Received").len(), 1);
}

#[test]
fn a_loss_is_explained() {
    let home = Home::accepting("server");
    let wrong = format!("-t 3 -r 1 {} auth another-secret", home.address());
    let output = expect(
        &mut client(&wrong),
        LOGIN,
        1,
        "the shared secret is probably wrong",
    );
    assert_lacks(&output, &["Received"]);

    let closed = Port::reserve();
    let nowhere = format!("-t 1 -r 1 {} status secret", closed.address());
    expect(&mut client(&nowhere), "", 1, "nothing listens on that port");
}

#[test]
fn a_request_is_sent_again_unchanged() {
    let home = Home::manual("server");
    let arguments = format!("-s -t 0.1 -r 4 {} auth {HOME_SECRET}", home.address());
    let output = expect(&mut client(&arguments), LOGIN, 1, "Lost          : 1");
    assert_eq!(output.matches("Sent Access-Request").count(), 4);
    // Once this is answered, the server has read all four.
    expect(
        &mut client(&format!("{} status {HOME_SECRET}", home.address())),
        "",
        0,
        "Received",
    );
    assert_eq!(home.requests().len(), 1);
}

#[test]
fn parallel_requests_are_open_at_once() {
    let home = Home::manual("server");
    let arguments = format!("-q -p 3 {} auth {HOME_SECRET}", home.address());
    let mut asking = Process::spawn_with(&mut client(&arguments), &[LOGIN; 3].join("\n"), None);
    let open = [home.take(), home.take(), home.take()];
    let sources: HashSet<_> = open.iter().map(|seen| seen.from).collect();
    assert_eq!(sources.len(), 3);
    for request in open.iter().rev() {
        home.answer(request, ACCEPT, &[]);
    }
    assert_eq!(asking.wait().code(), Some(0));
    assert_eq!(asking.log(), "");
}

#[test]
fn each_copy_of_a_record_is_stored_when_the_identifiers_run_out() {
    let server = Config::new().with_detail().start();
    let arguments = format!("-s -c 270 {} acct {SECRET}", server.config.acct.address());
    expect(&mut client(&arguments), RECORD, 0, "Accepted      : 270");
    assert_eq!(server.config.sessions(DETAIL).len(), 270);
}

#[test]
fn addresses_and_dictionaries_are_the_ones_asked_for() {
    let config = Config::new();
    let port = config.auth.number;
    let definitions = "VENDOR Example 32473\nBEGIN-VENDOR Example\nATTRIBUTE Example-Wing 1 string\nEND-VENDOR Example\n";
    let server = config
        .file("dictionary", definitions)
        .file("plain/dictionary", definitions)
        .users("DEFAULT Example-Wing == east, Auth-Type := Accept\n\tExample-Wing = \"%{Client-Shortname}\"")
        .toml(format!(
            "listen = [{{ address = '127.0.0.1:{port}' }}, {{ address = '[::1]:{port}' }}]
             clients.six = {{ address = '::1', secret = '{SECRET}' }}
             clients.two = {{ address = '127.0.0.2', secret = '{SECRET}' }}"
        ))
        .start();
    for (arguments, more, name) in [
        ("-d . -4 localhost", "", "nas"),
        ("-d plain -6 [::1]", "", "six"),
        (
            "-d plain 127.0.0.1",
            "Packet-Src-IP-Address = 127.0.0.2",
            "two",
        ),
        ("-d plain 127.0.0.1", "Packet-Dst-IPv6-Address = ::1", "six"),
    ] {
        let mut command = client(&format!("-x {arguments}:{port} auth {SECRET}"));
        let input = format!("User-Name = x, Example-Wing = east, {more}");
        expect(
            command.current_dir(server.config.directory()),
            &input,
            0,
            &format!("Example-Wing = \"{name}\""),
        );
    }
}

#[test]
fn a_mistake_anywhere_stops_everything_from_being_sent() {
    let home = Home::accepting("server");
    let place = Config::empty()
        .file("in", LOGIN)
        .file("two", "Class =* ANY\n\nClass =* ANY")
        .file("regex", "Class =~ '('");
    let large = format!("Class = {}\n", "x".repeat(250)).repeat(17);
    for (flags, input, cause) in [
        ("", "", "there is no request"),
        ("", &format!("{LOGIN}\nUser-Nmae = a"), "stdin:3"),
        ("", &format!("{LOGIN}\n{large}"), "cannot send this"),
        ("", "User-Password = wonder land", "needs quotes"),
        ("", "Packet-Type = Access-Accept", "is not a request"),
        ("", "Packet-Dst-Port = 70000", "not a port"),
        ("-f in -f missing", "", "cannot read missing"),
        ("-f in:two", "", "each request needs one filter"),
        ("-f in:regex", "", "bad regex"),
        ("-d missing", LOGIN, "not a directory"),
        ("-6", LOGIN, "no IPv6 address"),
        ("-c 0", LOGIN, "-c"),
        ("-p 1001", LOGIN, "1000"),
        ("-t nan", LOGIN, "number of seconds"),
    ] {
        let mut command = client(&format!("{flags} {} auth {HOME_SECRET}", home.address()));
        let output = expect(command.current_dir(place.directory()), input, 1, cause);
        assert_lacks(&output, &["Sent", "wonder"]);
    }
    assert!(home.requests().is_empty());
}
