//! Scripts and programs give the same answers in FreeRADIUS and, after an import, in radgate.

use super::*;

const ACCEPTING: &str = r#"
    update control {
        &Auth-Type := Accept
        &Tmp-String-0 := "old"
    }
    update reply {
        &Filter-Id += "one"
        &Filter-Id += "two"
        &Session-Timeout := 5
        &Reply-Message := "old"
    }"#;
const SHOWING_LISTS: &str = r#"
    post-auth {
        update reply {
            &Login-LAT-Service := "%{control:Tmp-String-0} %{control:Tmp-String-1} %{NAS-Port}"
        }
    }"#;
const VARIED: &str = r#"User-Password = "p\"w\\x", NAS-Port = 1, Cisco-AVPair = "a=1", Cisco-AVPair += "b=2",
    Class = 0x0102, Tunnel-Type:1 = VLAN, Tunnel-Medium-Type = IEEE-802, Service-Type = Framed-User,
    Calling-Station-Id = "é \"q\" \\ \n$x", Framed-IP-Address = 192.0.2.1, Attr-26.32473.1 = 0x01"#;

/// The codes are what FreeRADIUS must give, and all that it gives is what radgate must.
#[track_caller]
fn assert_same(moved: Move, logins: &[(&str, &str)]) -> Server {
    let directory = moved.from.directory().display().to_string();
    let preamble = format!("{directory}\nlibdir = /usr/lib/freeradius\nrun_dir = {directory}");
    let moved = moved
        .edited("/srv/raddb", &preamble)
        .edited("/var/log/old", &directory);
    let answers = |client: Radclient| -> Vec<_> {
        let answer = |(login, _): &(&str, &str)| {
            let mut reply = client.auth(&format!("User-Name = {login}"));
            // Perl's hashes have no order, but the values of one attribute do.
            let name = |line: &String| line.split(' ').next().map(String::from);
            reply.attributes.sort_by_key(name);
            reply
        };
        logins.iter().map(answer).collect()
    };
    let old = run_freeradius(&moved.from);
    let expected = answers(moved.to.radclient(SECRET));
    drop(old);

    moved.import();
    let Move { from, to } = moved;
    drop(from);
    let server = to.start();
    let got = answers(server.radclient());
    for (((login, code), expected), got) in logins.iter().zip(expected).zip(got) {
        assert_eq!(expected.code, format!("Access-{code}"), "{login}");
        assert_eq!(got, expected, "{login}\n{}", server.log());
    }
    server
}

#[test]
fn perl_sees_and_changes_the_same_hashes() {
    let module = r#"perl {
        filename = ${modconfdir}/perl/main.pl
        perl_flags = "-T"
        func_authorize = Other::decide
        config {
            plain = first
            plain = second
            nested {
                key = "a b"
            }
        }
    }"#;
    let script = r#"
        use strict;
        use File::Basename;
        use Scalar::Util 'tainted';
        our (%RAD_REQUEST, %RAD_REPLY, %RAD_CHECK, %RAD_CONFIG, %RAD_PERLCONF);
        require(dirname(__FILE__) . '/lib/Show.pm');
        my $at_load = "$RAD_PERLCONF{plain} $RAD_PERLCONF{nested}{key}";
        my $cloned = 'no';
        sub CLONE { $cloned = 'yes' }
        sub detach { }
        sub xlat { join '|', @_ }

        sub Other::decide {
            my $name = $RAD_REQUEST{'User-Name'};
            if ($name eq 'show') {
                delete $RAD_REQUEST{'Message-Authenticator'};
                $RAD_REPLY{'Reply-Message'} = [
                    (map { Show::lines($_) } \%RAD_REQUEST, \%RAD_REPLY, \%RAD_CHECK, \%RAD_CONFIG),
                    "$at_load $cloned ${^TAINT} " . tainted($name),
                    radiusd::xlat('%{User-Name} %{reply:Filter-Id[*]} %{client:shortname}'),
                ];
            } elsif ($name eq 'change') {
                push @{$RAD_REPLY{'Filter-Id'}}, 'three';
                delete $RAD_REPLY{'Session-Timeout'};
                @RAD_REPLY{'Tunnel-Type:1', 'Tunnel-Type:2', 'Class'} = ('VLAN', 3, ['0x41', 'text']);
                @RAD_REPLY{'Callback-Id', 'Framed-Pool'} = ("a\\n\xe9%{User-Name}", "\x{20ac}");
                @RAD_REPLY{'Nonesuch', 'Callback-Number', 'Framed-MTU'} = (1, undef, '');
                $RAD_REPLY{'Framed-Route'} = 'x' x 300;
                $RAD_REQUEST{'NAS-Port'} = 9;
                ($RAD_CHECK{'Tmp-String-0'}, $RAD_CONFIG{'Tmp-String-1'}) = ('new', 'ignored');
            } elsif ($name eq 'empty') {
                %RAD_REPLY = ();
            } elsif ($name eq 'die') {
                $RAD_REPLY{'Reply-Message'} = 'dying';
                die;
            }
            return $name eq 'undef' ? undef : $name =~ /^\d$/ ? $name : 8;
        }"#;
    let library = r#"package Show;
        sub lines { my $h = shift; map { "$_=" . (ref $h->{$_} ? "[@{$h->{$_}}]" : $h->{$_}) } sort keys %$h }
        1;"#;
    let sections = format!(
        "authorize {{\n{ACCEPTING}\n perl\n update reply {{\n &Login-LAT-Node := \"%{{perl:a  b %{{User-Name}}}}\"\n}}\n}}\n{SHOWING_LISTS}"
    );
    let moved = Move::new(module, &sections)
        .file("mods-config/perl/main.pl", script)
        .file("mods-config/perl/lib/Show.pm", library);
    let show = format!("show, {VARIED}");
    let mut logins = vec![
        (&*show, "Accept"),
        ("change", "Accept"),
        ("empty", "Accept"),
    ];
    logins.extend(["die", "undef", "0", "1", "4", "5"].map(|name| (name, "Reject")));
    logins.extend(["2", "6", "7"].map(|name| (name, "Accept")));
    assert_same(moved, &logins);
}

#[test]
fn perl_checks_a_token_after_a_challenge_and_takes_accounting() {
    let module = "perl {\n filename = ${confdir}/token.pl\n func_start_accounting = start\n}";
    let script = r#"
        sub detach { }
        sub start { $RAD_REPLY{'Cisco-AVPair'} = 'start'; 2 }
        sub accounting { $RAD_REPLY{'Cisco-AVPair'} = 'other'; 2 }
        sub authenticate {
            $RAD_REPLY{'Message-Authenticator'} = $RAD_REQUEST{'Message-Authenticator'};
            return 8 if $RAD_REQUEST{'User-Name'} eq 'updated';
            return $RAD_REQUEST{'User-Password'} eq '123456' ? 2 : 0 if $RAD_REQUEST{State} eq '0x3432';
            @RAD_REPLY{'State', 'Reply-Message'} = ('42', "Code for $RAD_CONFIG{'Auth-Type'}?");
            $RAD_CHECK{'Response-Packet-Type'} = 'Access-Challenge';
            return 3;
        }"#;
    let sections = "authorize {\n update control {\n &Auth-Type := Perl\n}\n}\n\
                    authenticate {\n Auth-Type Perl {\n perl\n}\n}\naccounting {\n perl\n}\n";
    let server = assert_same(
        Move::new(module, sections).file("token.pl", script),
        &[
            ("bob, User-Password = pin", "Challenge"),
            ("bob, User-Password = 123456, State = 0x3432", "Accept"),
            ("bob, User-Password = 654321, State = 0x3432", "Reject"),
            ("updated, User-Password = pin", "Reject"),
        ],
    );
    assert!(!server.config.path("scripts/radiusd.conf").exists());
    for (status, function) in [("Start", "start"), ("Stop", "other")] {
        let record = format!("Acct-Status-Type = {status}, Acct-Session-Id = s");
        let reply = format!("Cisco-AVPair = \"{function}\"");
        let answer = server.radclient().acct(&record);
        answer.assert_is("Accounting-Response", &[&reply]);
    }
}

#[test]
fn python_gets_and_returns_the_same_tuples() {
    let script = r#"
import radiusd
from helpers.show import lines

def begin(argument):
    global AT_START
    AT_START = f"{argument} {radiusd.config}"[:250]

CHANGES = {
    "set": (("Filter-Id", ":=", "new"), ("Reply-Message", "kept out"), ("Class", "a"), ("Class", "b")),
    "add": (("Filter-Id", "+=", "three"), ("Reply-Message", "^=", "first"), ("Tunnel-Type:1", "VLAN")),
    "remove": (("Filter-Id", "-=", "one"), ("Reply-Message", "!*", "ANY"), ("Session-Timeout", ">=", "30")),
    "filter": (("Filter-Id", "==", "two"), ("Session-Timeout", "<=", "3"), ("Idle-Timeout", "<=", "7")),
    "numbers": (("Filter-Id", 9, "three"), ("Filter-Id", 10, "one"), ("Reply-Message", 11, "new")),
    "odd": (("Idle-Timeout", 5), ("Nonesuch", "1"), ("Framed-Pool", b"by"), ("Framed-MTU", "bad", "1400"),
            ("reply:Callback-Id", "a\\nb\u00e9%{User-Name}")),
    "list": [("Class", "a")],
}
RESULTS = {
    "none": None, "reject": radiusd.RLM_MODULE_REJECT, "text": "2", "short": (2,), "pair": (2, ()),
    "dict": (8, {"request": (("NAS-Port", ":=", "9"),), "config": (("Tmp-String-0", ":=", "new"),)}),
}

def decide(given):
    request = given["request"] if isinstance(given, dict) else given[0] if len(given[0]) > 2 else given
    name = dict(request)["User-Name"]
    if name == "show":
        return 2, tuple(("Reply-Message", "+=", line) for line in [AT_START, *lines(given)]), None
    if name in CHANGES:
        return radiusd.RLM_MODULE_UPDATED, CHANGES[name], (("Tmp-String-1", name),)
    return RESULTS[name]
"#;
    let helper = r#"
def lines(given):
    if isinstance(given, dict):
        return [*given, *lines(tuple(given.values()))]
    if given is None or isinstance(given[0], str):
        return [] if given and given[0] == "Message-Authenticator" else [ascii(given).replace("\\", "/")]
    return ["(", *(line for part in given for line in lines(part)), ")"]
"#;
    let show = format!("show, {VARIED}");
    let mut logins = vec![(&*show, "Accept")];
    let accepted = [
        "set", "add", "remove", "filter", "numbers", "odd", "list", "none", "dict",
    ];
    logins.extend(accepted.map(|name| (name, "Accept")));
    let refused = [
        "reject",
        "text",
        "short",
        "pair",
        "raises",
        r#""none", Filter-Id = "\351""#,
    ];
    logins.extend(refused.map(|name| (name, "Reject")));
    for (form, logins) in [
        ("", &logins[..]),
        ("pass_all_vps = yes", &logins[..1]),
        ("pass_all_vps_dict = yes", &logins[..1]),
    ] {
        let module = format!(
            "python3 {{\n python_path = ${{modconfdir}}/python3\n module = plans\n {form}\n\
             mod_authorize = ${{.module}}\n func_authorize = decide\n\
             mod_instantiate = ${{.module}}\n func_instantiate = begin\n\
             config {{\n plain = text\n nested {{\n key = \"a b\"\n}}\n}}\n}}"
        );
        let sections =
            format!("authorize {{\n{ACCEPTING}\n python3\n python3.post-auth\n}}\n{SHOWING_LISTS}");
        let moved = Move::new(&module, &sections)
            .file("mods-config/python3/plans.py", script)
            .file("mods-config/python3/helpers/show.py", helper);
        assert_same(moved, logins);
    }
}

#[test]
fn what_a_script_cannot_do_here_blocks() {
    let perl = format!("{FILES}perl {{\n filename = ${{confdir}}/a.pl\n}}");
    let calling = LOGIN.replace("files", "files\n perl");
    for call in [
        "radiusd::xlat(\"%{$name}\")",
        "radiusd::xlat('%{sql:SELECT 1}')",
    ] {
        let moved = Move::new(&perl, &calling).file("a.pl", format!("# radiusd::xlat\n{call};"));
        moved.assert_blocked("a.pl:2");
    }
    let counting = Move::new(&perl, &format!("{LOGIN}session {{\n perl\n}}\n"));
    counting.file("a.pl", "").assert_blocked("sessions");
    let python = Move::new("python {\n}", "authorize {\n python\n}\n");
    python.of_version_2().assert_blocked("lost their quotes");
}

#[test]
fn the_stock_examples_run() {
    let stock = stock_raddb();
    let python = stock
        .read("mods-available/python3")
        .replace("#\tmod_", "mod_");
    let modules = stock.read("mods-available/perl") + &python.replace("#\tfunc_", "func_");
    let sections = "authorize {\n python3\n update control {\n &Auth-Type := perl\n}\n}\n\
                    authenticate {\n perl\n}\npost-auth {\n python3\n}\n";
    let mut moved = Move::new(&modules, sections);
    for name in [
        "perl/example.pl",
        "python3/example.py",
        "python3/radiusd.py",
    ] {
        let name = format!("mods-config/{name}");
        moved = moved.file(&name, stock.read(&name));
    }
    // The Python example has no such function.
    let moved = moved.edited("mod_authenticate", "#");
    let server = moved.imported().start();
    let reply = login(&server, "bob", "pw", ACCEPT);
    assert_eq!(reply.text(REPLY_MESSAGE), "The module is doing its job");
    assert_eq!(reply.vendor(CISCO, 101), [b"100"]);
    login(&server, "baduser", "pw", REJECT);
    server.wait_for_log("radlog call in authorize");
}

#[test]
fn programs_get_the_same_environment_and_run_for_the_same_packets() {
    let programs = Config::empty()
        .file(
            "show",
            r#"for value in "$USER_PASSWORD" "$CALLING_STATION_ID" "$CISCO_AVPAIR" "$TUNNEL_TYPE" "$NAS_PORT" "$Class"
               do echo "Class += 0x$(printf '[%s]' "$value" | od -An -tx1 | tr -d ' \n')"; done"#,
        )
        .file("decide", "echo \"Filter-Id = $USER_NAME\"; exit $1")
        .file("note", "echo \"$USER_NAME\" >> \"$0.log\"; exit 1");
    let run = |name: &str| format!("/bin/sh {}", programs.path(name).display());
    let (show, decide, note) = (run("show"), run("decide"), run("note"));
    let modules = format!(
        "{FILES}exec {{\n wait = no\n input_pairs = request\n}}\n\
         exec escaped {{\n wait = yes\n program = \"{show}\"\n input_pairs = request\n output_pairs = reply\n}}\n\
         exec plain {{\n wait = yes\n program = \"{show}\"\n input_pairs = request\n output_pairs = reply\n shell_escape = no\n}}\n\
         exec later {{\n wait = no\n program = \"{note}\"\n input_pairs = request\n packet_type = Access-Accept\n}}\n\
         exec never {{\n wait = yes\n program = /bin/false\n packet_type = Access-Accept\n}}\n"
    );
    let sections = "authorize {\n files\n never\n if (&Class) {\n escaped\n plain\n}\n}\n\
                    post-auth {\n exec\n if (&Class) {\n later\n}\n}\n";
    let users = format!(
        "waits Auth-Type := Accept\n\tExec-Program-Wait = \"{decide} %{{NAS-Port}}\"\n\
         starts Auth-Type := Accept\n\tExec-Program = \"{note}\"\nDEFAULT Auth-Type := Accept\n"
    );
    let show = format!("show, {VARIED}");
    let logins = [
        (&*show, "Accept"),
        ("waits, NAS-Port = 0", "Accept"),
        ("waits, NAS-Port = 1", "Reject"),
        ("starts", "Accept"),
    ];
    let server = assert_same(Move::new(&modules, sections).file("users", users), &logins);
    wait_until("both servers have run both programs", || {
        let noted = fs::read_to_string(programs.path("note.log")).unwrap_or_default();
        ["\"show\"", "\"starts\""].map(|name| noted.matches(name).count()) == [2, 2]
    });

    let unlisted = "bob Auth-Type := Accept\n\tExec-Program-Wait = \"/bin/true\"";
    server.config.write("users", unlisted);
    server.reload();
    login(&server, "bob", "pw", REJECT);
    server.wait_for_log("a command that the module does not list");
}
