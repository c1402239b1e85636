//! Unlang gives the same answers in FreeRADIUS and, once imported, in radgate.
//!
//! In tests/cases/unlang, `## title` starts a snippet, and each `> attributes` is a request to it.

use super::*;

const SNIPPETS: [(&str, &[&str]); 3] = [
    (
        "authorize",
        &[
            "conditions",
            "regexes",
            "updates",
            "codes",
            "expansions",
            "loops",
        ],
    ),
    ("post-auth", &["post-auth"]),
    ("accounting", &["accounting"]),
];
const STOCK_POLICIES: [&str; 4] = ["accounting", "canonicalization", "filter", "operator-name"];

struct Snippet {
    section: &'static str,
    title: String,
    unlang: String,
    requests: Vec<String>,
}

fn case_file(name: &str) -> String {
    fs::read_to_string(repository("tests/cases/unlang").join(name)).unwrap()
}

fn snippets() -> Vec<Snippet> {
    let mut snippets: Vec<Snippet> = Vec::new();
    for (section, files) in SNIPPETS {
        let text = String::from_iter(files.iter().map(|name| case_file(&format!("{name}.txt"))));
        for line in text.lines() {
            if let Some(title) = line.strip_prefix("## ") {
                snippets.push(Snippet {
                    section,
                    title: title.into(),
                    unlang: String::new(),
                    requests: Vec::new(),
                });
                continue;
            }
            let snippet = snippets.last_mut().unwrap();
            match line.strip_prefix('>') {
                Some(request) => snippet.requests.push(request.trim().into()),
                None => snippet.unlang += &format!("{line}\n"),
            }
        }
    }
    snippets
}

/// A directory for FreeRADIUS with one site, which is in site.conf.
pub(super) fn raddb(site: &str, policies: &str) -> Config {
    let config = Config::empty();
    let (directory, listeners) = (config.directory().display(), listen_blocks(&config));
    let codes = "ok updated noop notfound reject fail invalid userlock handled".split(' ');
    let always =
        String::from_iter(codes.map(|code| format!("always {code} {{\nrcode = {code}\n}}\n")));
    let main = format!(
        "prefix = /usr
        localstatedir = {directory}
        logdir = {directory}
        run_dir = {directory}
        libdir = /usr/lib/freeradius
        correct_escapes = true
        security {{
            reject_delay = 0
        }}
        client nas {{
            ipaddr = 127.0.0.1
            secret = {SECRET}
            nas_type = other
            Operator-Name = 1example.org
        }}
        instantiate {{
            expr
            unpack
        }}
        modules {{
            {always}
            expr {{
            }}
            unpack {{
            }}
            pap {{
            }}
            mschap {{
            }}
            files {{
                filename = {directory}/users
            }}
        }}
        policy {{
            $INCLUDE policies.conf
        }}
        server default {{
            {listeners}
            $INCLUDE site.conf
        }}
        "
    );
    config
        .file("radiusd.conf", main)
        .file("site.conf", format!("{site}\n"))
        .file("policies.conf", format!("{policies}\n"))
        .file(
            "users",
            "ann Cleartext-Password := right\n\tIdle-Timeout = 5\n",
        )
}

/// The new directory, and what `radgate import` said.
pub(super) fn import_anew(from: &Config) -> (Config, String) {
    let to = Config::empty();
    let output = import(from, &to);
    (to, output)
}

/// Serves an imported directory on ports of its own.
pub(super) fn serve(config: Config) -> Server {
    let (auth, acct) = (config.auth.address(), config.acct.address());
    let listeners = format!(
        "listen = [{{ type = 'auth', address = '{auth}' }}, {{ type = 'acct', address = '{acct}' }}]"
    );
    config.toml(listeners).start()
}

fn answers(config: &Config, number: usize, snippet: &Snippet) -> Vec<Printed> {
    let client = config.radclient(SECRET);
    let send = |request: &String| {
        let mut attributes = vec![format!("NAS-Identifier = \"case-{number}\"")];
        if !request.contains("User-Name") {
            attributes.push("User-Name = \"someone\"".into());
        }
        attributes.extend(Some(request.clone()).filter(|request| !request.is_empty()));
        match snippet.section {
            "accounting" => client.acct(&attributes.join(", ")),
            _ => client.auth(&attributes.join(", ")),
        }
    };
    snippet.requests.iter().map(send).collect()
}

#[test]
fn snippets_answer_as_in_freeradius() {
    let snippets = snippets();
    assert!(snippets.len() >= 40);
    let stock = STOCK_POLICIES.map(|name| stock_file(&format!("policy.d/{name}")));
    let policies = stock.concat() + &case_file("policies.conf");
    let original = raddb(&case_file("site.conf"), &policies);
    for (section, _) in SNIPPETS {
        let mut text = String::new();
        for (number, snippet) in snippets.iter().enumerate() {
            if snippet.section == section {
                let unlang = &snippet.unlang;
                text += &format!("if (&NAS-Identifier == \"case-{number}\") {{\n{unlang}}}\n");
            }
        }
        original.write(&format!("{section}.conf"), text);
    }
    let _freeradius = run_freeradius(&original);

    let (imported, _) = import_anew(&original);
    assert_loads(&imported);
    let formatted = run(imported.command("fmt").arg("--check"), "");
    assert_eq!(formatted.code, Some(0), "{}", formatted.output);
    let server = serve(imported);

    let mut differences = String::new();
    for (number, snippet) in snippets.iter().enumerate() {
        let theirs = answers(&original, number, snippet);
        let ours = answers(&server.config, number, snippet);
        let title = &snippet.title;
        if theirs.iter().all(|answer| *answer == theirs[0]) {
            differences += &format!("{title}: every request gets {:?}\n", theirs[0]);
        }
        for ((request, theirs), ours) in snippet.requests.iter().zip(theirs).zip(ours) {
            if theirs != ours || theirs.code == "none" {
                differences +=
                    &format!("{title}: {request}\n  theirs {theirs:?}\n  ours {ours:?}\n");
            }
        }
    }
    assert!(differences.is_empty(), "{differences}");
}
