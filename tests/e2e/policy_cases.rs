//! The policy language, from the files in `tests/cases/policy`. `CASE=text` runs only the cases
//! whose `file/name` holds that text. Each `[[case]]` has:
//!
//! | Key | Holds |
//! | --- | --- |
//! | `name`, `origin` | `original`: FreeRADIUS 2.2 gives the same. `spec`: we differ on purpose |
//! | `files`, `encodings` | By path, the text and, unless it is UTF-8, its encoding |
//! | `sections`, `config` | What to lay over [`SECTIONS`], and more text for `radiusd.toml` |
//! | `proxy` | Whether there are the [`REALMS`] and a home server |
//! | `errors` | What a failing `check` must print. Such a case has no requests |
//! | `request` | A list of `send`, `code` (`none` for silence) and `reply`, exact and in order. One that must be proxied adds `home_sees`, `home_code` and `home_reply` |
//! | `log` | What the log must hold afterwards |

use std::time::Duration;
use std::{fs, thread};

use parking_lot::Mutex;
use toml::{Table, Value};

use crate::support::*;

const SECTIONS: &str = r#"
authorize = ["suffix", "files", "policy", "chap", "pap"]
authenticate = ["pap", "chap"]
"#;
const REALMS: &str = r#"
[pools.mock]
servers = ["mock"]
[realms."home.example"]
pool = "mock"
strip = true
[realms."whole.example"]
pool = "mock"
strip = false
[realms."local.example"]
strip = true
"#;

/// All that the home server can read and write.
const TEXTS: [(u8, &str); 8] = [
    (USER_NAME, "User-Name"),
    (USER_PASSWORD, "User-Password"),
    (FILTER_ID, "Filter-Id"),
    (REPLY_MESSAGE, "Reply-Message"),
    (CALLING_STATION_ID, "Calling-Station-Id"),
    (NAS_IDENTIFIER, "NAS-Identifier"),
    (ACCT_SESSION_ID, "Acct-Session-Id"),
    (77, "Connect-Info"),
];
const NUMBERS: [(u8, &str); 5] = [
    (NAS_PORT, "NAS-Port"),
    (6, "Service-Type"),
    (SESSION_TIMEOUT, "Session-Timeout"),
    (IDLE_TIMEOUT, "Idle-Timeout"),
    (ACCT_STATUS_TYPE, "Acct-Status-Type"),
];

#[test]
fn every_case_holds() {
    run_cases(|case| run_case(case, |_| {}));
}

/// Cases that name a line, in an error or in the log, do so for the files as they are written.
#[test]
fn every_case_holds_after_formatting() {
    run_cases(|case| {
        let mut case = case.clone();
        let fields = case.as_table_mut().unwrap();
        fields.remove("log");
        if let Some(errors) = fields.get_mut("errors") {
            *errors = Value::Array(Vec::new());
        }
        run_case(&case, |config| {
            let formatted = run(&mut config.command("fmt"), "");
            if case.get("errors").is_none() {
                formatted.succeeds();
                run(config.command("fmt").arg("--check"), "").succeeds();
            }
        });
    });
}

fn run_cases(run_one: fn(&Value)) {
    let wanted = std::env::var("CASE").unwrap_or_default();
    let mut cases = read_cases();
    cases.retain(|(name, _)| name.contains(&wanted));
    assert!(!cases.is_empty(), "no case is named like {wanted:?}");

    let (queue, failed) = (Mutex::new(cases), Mutex::new(Vec::new()));
    let next = || queue.lock().pop();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while let Some((name, case)) = next() {
                    // The thread's name heads the message of its panic.
                    let named = thread::Builder::new().name(name.clone());
                    if named.spawn(move || run_one(&case)).unwrap().join().is_err() {
                        failed.lock().push(name);
                    }
                }
            });
        }
    });
    let failed = failed.into_inner();
    assert!(failed.is_empty(), "these cases failed: {failed:#?}");
}

fn read_cases() -> Vec<(String, Value)> {
    let mut cases = Vec::new();
    for entry in fs::read_dir(repository("tests/cases/policy")).unwrap() {
        let path = entry.unwrap().path();
        let file: Table = fs::read_to_string(&path).unwrap().parse().unwrap();
        for case in file["case"].as_array().unwrap() {
            let name = format!(
                "{}/{}",
                path.file_stem().unwrap().display(),
                text(case, "name")
            );
            cases.push((name, case.clone()));
        }
    }
    cases
}

fn run_case(case: &Value, prepare: impl FnOnce(&Config)) {
    let home = Home::manual("mock");
    let config = configure(case, &home);
    prepare(&config);
    if case.get("errors").is_some() {
        let output = config.check().exits_with(1);
        for part in texts(case, "errors") {
            // So that `users:1` is not found in `users:12`.
            let ends_there = |after: &str| !after.starts_with(|next: char| next.is_ascii_digit());
            assert!(
                output.split(part).skip(1).any(ends_there),
                "expected {part:?} in:\n{output}"
            );
        }
        return;
    }
    let server = config.start();
    let requests = case["request"].as_array().unwrap();
    for request in requests {
        exchange(&server, &home, request);
    }
    let proxied = requests
        .iter()
        .filter(|request| request.get("home_sees").is_some());
    assert_eq!(
        home.requests().len(),
        proxied.count(),
        "requests at the home server"
    );
    for part in texts(case, "log") {
        server.wait_for_log(part);
    }
}

fn configure(case: &Value, home: &Home) -> Config {
    let config = Config::empty()
        .file("policy.txt", "policy authorize {\n}\n")
        .file("users", "DEFAULT Auth-Type := Accept\n");
    for (path, content) in table(case, "files") {
        let encoding = case
            .get("encodings")
            .map_or("", |encodings| text(encodings, &path));
        config.write(&path, encode(content.as_str().unwrap(), encoding));
    }

    // The sections come first, one to a line, so that a case can name the line of an error.
    let mut sections: Table = SECTIONS.parse().unwrap();
    sections.extend(table(case, "sections"));
    let sections: String = sections
        .iter()
        .map(|(name, entries)| format!("{name} = {entries}\n"))
        .collect();
    let auth = config.auth.address();
    let acct = config.acct.address();
    let more = text(case, "config");
    let proxy = match case.get("proxy") {
        Some(_) => home.table() + REALMS,
        None => String::new(),
    };
    let settings = format!(
        "[sections]\n{sections}
         [server]\nreject_delay = '0s'
         [[listen]]\ntype = 'auth'\naddress = '{auth}'
         [[listen]]\ntype = 'acct'\naddress = '{acct}'
         [clients.lab-nas]\naddress = '127.0.0.1/32'\nsecret = '{SECRET}'
         [modules.policy]\nfilename = 'policy.txt'
         [modules.files]\nfilename = 'users'
         {more}\n{proxy}"
    );
    config.file("radiusd.toml", settings)
}

fn encode(content: &str, encoding: &str) -> Vec<u8> {
    match encoding {
        "" => content.into(),
        "latin-1" => content
            .chars()
            .map(|letter| u8::try_from(letter).unwrap())
            .collect(),
        "utf-16-le" => content.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        "utf-16-be" => content.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        other => panic!("unknown encoding {other}"),
    }
}

fn exchange(server: &Server, home: &Home, request: &Value) {
    let (send, code) = (text(request, "send"), text(request, "code"));
    let client = match code {
        "none" => server.radclient().timeout(Duration::from_millis(300)),
        _ => server.radclient(),
    };
    let printed = thread::scope(|scope| {
        let printed = scope.spawn(|| {
            if send.contains("Acct-Status-Type") {
                client.acct(send)
            } else {
                client.auth(send)
            }
        });
        if request.get("home_sees").is_some() {
            play_home_server(home, request);
        }
        printed.join().unwrap()
    });
    assert_eq!(printed.code, code, "for {send}");
    assert_eq!(printed.attributes, texts(request, "reply"), "for {send}");
}

fn play_home_server(home: &Home, request: &Value) {
    let seen = home.take();
    let code = match text(request, "home_code") {
        "" if seen.code() == ACCT_REQUEST => ACCT_RESPONSE,
        "" | "Access-Accept" => ACCEPT,
        "Access-Reject" => REJECT,
        "Access-Challenge" => CHALLENGE,
        other => panic!("unknown code {other}"),
    };
    let reply: Vec<_> = texts(request, "home_reply")
        .into_iter()
        .map(parse_attribute)
        .collect();
    home.answer(&seen, code, &reply);

    let shown: Vec<_> = seen
        .attributes()
        .iter()
        .filter(|attribute| ![PROXY_STATE, ACCT_DELAY_TIME].contains(&attribute[0]))
        .map(|attribute| show_attribute(attribute, &seen))
        .collect();
    assert_eq!(shown, texts(request, "home_sees"), "at the home server");
}

fn parse_attribute(line: &str) -> Attribute {
    let (name, value) = line.split_once(" = ").unwrap();
    let kind = |known: &[(u8, &str)]| Some(known.iter().find(|known| known.1 == name)?.0);
    match kind(&TEXTS) {
        Some(kind) => attr(kind, value.trim_matches('"')),
        None => integer(kind(&NUMBERS).unwrap(), value.parse().unwrap()),
    }
}

fn show_attribute(attribute: &[u8], packet: &Packet) -> String {
    let (kind, value) = (attribute[0], &attribute[2..]);
    let name = |known: &[(u8, &'static str)]| Some(known.iter().find(|known| known.0 == kind)?.1);
    match (name(&TEXTS), name(&NUMBERS)) {
        (Some(name), _) if kind == USER_PASSWORD => {
            format!("{name} = \"{}\"", packet.password(HOME_SECRET))
        }
        (Some(name), _) => format!("{name} = \"{}\"", String::from_utf8_lossy(value)),
        (_, Some(name)) => format!("{name} = {}", u32::from_be_bytes(value.try_into().unwrap())),
        _ => format!("Attr-{kind} = {value:02x?}"),
    }
}

fn text<'a>(within: &'a Value, key: &str) -> &'a str {
    within.get(key).map_or("", |value| value.as_str().unwrap())
}

fn texts<'a>(within: &'a Value, key: &str) -> Vec<&'a str> {
    let list = within
        .get(key)
        .into_iter()
        .flat_map(|list| list.as_array().unwrap());
    list.map(|value| value.as_str().unwrap()).collect()
}

fn table(within: &Value, key: &str) -> Table {
    within
        .get(key)
        .map_or_else(Table::new, |value| value.as_table().unwrap().clone())
}
