//! Debian's stock configuration, under FreeRADIUS and then under radgate.

use super::*;

const USER: &str =
    "bob Cleartext-Password := \"hello\"\n\tReply-Message := \"Hello, %{User-Name}\"\n";

/// Gives the settings of each name the values in turn, or removes them if there are none.
pub(super) fn set(copy: &Config, file: &str, changes: &[(&str, &[&str])]) {
    let mut turns: Vec<_> = changes
        .iter()
        .map(|(name, values)| (name, values.iter().cycle()))
        .collect();
    let mut text = String::new();
    for line in copy.read(file).lines() {
        let name = line.split('=').next().unwrap().trim();
        match turns.iter_mut().find(|(changed, _)| **changed == name) {
            Some((_, values)) => {
                text.extend(values.next().map(|value| format!("{name} = {value}")));
            }
            None => text += line,
        }
        text.push('\n');
    }
    copy.write(file, text);
}

/// Only paths, addresses, secrets and the delay change, and a user is added.
pub(super) fn adapt(copy: &Config, ports: [&Port; 3], certificates: &Config) {
    let [auth, acct, inner] = ports.map(Port::to_string);
    let here = copy.directory().to_str().unwrap();
    let paths = ["raddbdir", "logdir", "run_dir"].map(|name| (name, std::slice::from_ref(&here)));
    set(copy, "radiusd.conf", &paths);
    set(
        copy,
        "radiusd.conf",
        &[("user", &[]), ("group", &[]), ("reject_delay", &["0"])],
    );
    set(copy, "clients.conf", &[("secret", &[SECRET])]);
    set(
        copy,
        "proxy.conf",
        &[("secret", &[SECRET]), ("port", &[&auth])],
    );
    let site = "sites-available/default";
    set(
        copy,
        site,
        &[("ipaddr", &["127.0.0.1"]), ("port", &[&auth, &acct])],
    );
    copy.write(
        site,
        copy.read(site)
            .replace("ipv6addr = ::", "ipaddr = 127.0.0.2"),
    );
    set(copy, "sites-available/inner-tunnel", &[("port", &[&inner])]);
    for name in ["certs/server.pem", "certs/server.key"] {
        copy.write(name, certificates.read(name));
    }
    let (certificate, key) = (["${certdir}/server.pem"], ["${certdir}/server.key"]);
    set(
        copy,
        "mods-available/eap",
        &[
            ("certificate_file", &certificate),
            ("private_key_file", &key),
        ],
    );
    let users = "mods-config/files/authorize";
    copy.write(users, format!("{USER}{}", copy.read(users)));
}

/// SUCCESS or FAILURE, and the attributes that the NAS got with it.
pub(super) fn eap_answer(device: &Supplicant, auth: &Port, certificates: &Config) -> String {
    let dialogue = device.log_in_at(auth, certificates);
    let mut attributes = dialogue.final_attributes();
    // FreeRADIUS keeps the size of its fragments in session-state, which the stock site sends.
    attributes.retain(|attribute| !attribute.contains("Framed-MTU"));
    format!("{} {attributes:?}", dialogue.0.lines().last().unwrap())
}

#[track_caller]
pub(super) fn assert_same(theirs: &[String], ours: &[String]) {
    let pairs = theirs.iter().zip(ours);
    let differences: Vec<_> = pairs.filter(|(theirs, ours)| theirs != ours).collect();
    assert!(
        differences.is_empty(),
        "FreeRADIUS's, then ours: {differences:#?}"
    );
}

/// Each question, with the answer of whoever listens on these ports.
fn answers(auth: &Port, acct: &Port, certificates: &Config) -> Vec<String> {
    let client = Radclient::new(auth, acct, SECRET);
    let mut logins = Vec::new();
    for method in ["User-Password", "CHAP-Password", "MS-CHAP-Password"] {
        for (name, password) in [("bob", "hello"), ("bob", "wrong"), ("nobody", "hello")] {
            logins.push(format!("User-Name = {name}, {method} = {password}"));
        }
    }
    let odd_names = [
        "b ob",
        "bob@a@b.org",
        "bob@a..org",
        "bob@org",
        "bob@a.org.",
        "bob@.org",
    ];
    for name in odd_names
        .into_iter()
        .chain(["bob@example.com", "bob@elsewhere.org"])
    {
        logins.push(format!("User-Name = \"{name}\", User-Password = hello"));
    }
    logins.push("User-Name = bob, User-Password = hello, Framed-Protocol = PPP".into());

    let mut answers = Vec::new();
    for login in logins {
        let Printed { code, attributes } = client.auth(&login);
        // MS-CHAP-Error ends in a random challenge.
        let attributes = attributes
            .iter()
            .map(|line| line.split(" C=").next().unwrap());
        answers.push(format!("{login}: {code} {:?}", Vec::from_iter(attributes)));
    }
    for (name, status) in [
        ("bob", "Start"),
        ("bob", "Stop"),
        ("bob@example.com", "Start"),
    ] {
        let record =
            format!("User-Name = \"{name}\", Acct-Status-Type = {status}, Acct-Session-Id = s1");
        answers.push(format!("{record}: {:?}", client.acct(&record)));
    }
    for (method, inner) in [
        ("PEAP", "auth=MSCHAPV2"),
        ("TTLS", "auth=PAP"),
        ("TTLS", "auth=MSCHAPV2"),
    ] {
        for password in ["hello", "wrong"] {
            let device = Supplicant::new(method, inner, "bob", password);
            let answer = eap_answer(&device, auth, certificates);
            answers.push(format!("{method} {inner} {password}: {answer}"));
        }
    }
    answers
}

#[test]
fn it_gives_the_same_answers_as_freeradius() {
    let (from, to, inner) = (stock_raddb(), Config::empty(), Port::reserve());
    let certificates = Config::new();
    certificates.cert(&["new-ca"]);
    adapt(&from, [&to.auth, &to.acct, &inner], &certificates);
    import(&from, &to);
    assert_loads(&to);
    let formatted = run(to.command("fmt").arg("--check"), "");
    assert_eq!(formatted.code, Some(0), "{}", formatted.output);

    let freeradius = run_freeradius(&from);
    let theirs = answers(&to.auth, &to.acct, &certificates);
    drop(freeradius);
    let count = |part| theirs.iter().filter(|answer| answer.contains(part)).count();
    let counts = [
        "Access-Accept",
        "Access-Reject",
        "Accounting-Response",
        "SUCCESS",
    ]
    .map(count);
    assert_eq!(counts, [5, 13, 3, 3], "{theirs:#?}");

    let server = to.start();
    let ours = answers(&server.config.auth, &server.config.acct, &certificates);
    assert_same(&theirs, &ours);
}

#[test]
fn a_copy_that_still_names_the_original_is_read_in_its_place() {
    let (from, to) = (stock_raddb(), Config::empty());
    from.write("mods-config/files/authorize", USER);
    let before = contents(from.directory());
    let output = import(&from, &to);
    assert_contains(&output, "0 unresolved");
    assert_contains(&to.read("users"), "bob");
    assert!(!to.read("radiusd.toml").contains(STOCK_RADDB));
    assert_eq!(contents(from.directory()), before);
}

#[test]
fn the_stock_filters_for_proxying_still_filter() {
    let (from, to, inner) = (stock_raddb(), Config::empty(), Port::reserve());
    let (certificates, home) = (Config::new(), Home::manual("home"));
    certificates.cert(&["new-ca"]);
    adapt(&from, [&to.auth, &to.acct, &inner], &certificates);
    let port = home.address().port().to_string();
    set(
        &from,
        "proxy.conf",
        &[("secret", &[HOME_SECRET]), ("port", &[&port])],
    );
    let site = "sites-available/default";
    from.write(
        site,
        from.read(site)
            .replace("#\tattr_filter.p", "\tattr_filter.p"),
    );
    import(&from, &to);
    let server = to.start();
    let nas = server.nas();
    let request = nas.pap("bob@example.com", "hello", &[]);
    nas.send(&request);
    home.answer(
        &home.take(),
        ACCEPT,
        &[attr(REPLY_MESSAGE, "hi"), attr(CLASS, "admin")],
    );
    let accept = nas.wait(&request, ACCEPT);
    assert_eq!(accept.text(REPLY_MESSAGE), "hi");
    assert!(accept.all(CLASS).is_empty());
}
