//! Sites that FreeRADIUS serves first, and then radgate after an import with no edit.

use std::fmt::Debug;

use serde_json::{Value, json};

use super::*;

/// A directory that FreeRADIUS can serve.
struct Site(Move);

const ACCEPT_ALL: &str = "update control {\n&Auth-Type := Accept\n}";

impl Site {
    fn new(modules: &str, sections: &str) -> Self {
        Self::with_servers(modules, sections, "")
    }

    fn with_servers(modules: &str, sections: &str, servers: &str) -> Self {
        let always = ["ok", "reject"].map(|code| format!("always {code} {{\nrcode = {code}\n}}\n"));
        let modules = format!("{}expr {{\n}}\n{modules}", always.concat());
        let site = Move::with_servers(&modules, sections, servers);
        let directory = site.from.directory().display().to_string();
        // FreeRADIUS would otherwise take every address for this.
        let proxy = "\nlisten {\ntype = proxy\nipaddr = 127.0.0.1\nport = 0\n}\n";
        let text = site
            .from
            .read("radiusd.conf")
            .replace("/srv/raddb", &directory);
        let text = text.replace("/var/log/old", &directory);
        let start = format!("run_dir = {directory}\nlibdir = /usr/lib/freeradius\n");
        Self(site.file("radiusd.conf", start + &text + proxy))
    }

    fn file(self, name: &str, content: &str) -> Self {
        Self(self.0.file(name, content))
    }

    /// Both servers must give the same, which this returns. `ask` also gets the directory of logs.
    #[track_caller]
    fn compare<T: PartialEq + Debug>(self, ask: impl Fn(&Radclient, &Path) -> T) -> T {
        let client = self.0.to.radclient(SECRET);
        let old = run_freeradius(&self.0.from);
        let expected = ask(&client, self.0.from.directory());
        drop(old);
        let server = self.0.imported().start();
        assert_eq!(ask(&client, &server.config.path("state")), expected);
        expected
    }
}

/// Calls a module, goes on whatever its code, and tells that in Reply-Message.
fn telling_the_code(module: &str) -> String {
    let codes = ["ok", "updated", "noop", "notfound", "invalid", "userlock"];
    let actions = codes.map(|code| format!("{code} = 9\n")).concat();
    let tests = codes.map(|code| {
        format!("if ({code}) {{\nupdate reply {{\n&Reply-Message += \"{code}\"\n}}\n}}\n")
    });
    format!("{module} {{\n{actions}}}\n{}", tests.join("els"))
}

fn lines_of(path: &Path, count: usize) -> Vec<String> {
    wait_for("the lines are written", || {
        let text = fs::read_to_string(path).ok()?;
        let lines: Vec<_> = text.lines().map(String::from).collect();
        (lines.len() >= count).then_some(lines)
    })
}

#[test]
fn a_cache_is_steered_by_the_control_list() {
    let cache = r#"cache {
        key = "%{User-Name}"
        ttl = 600
        add_stats = yes
        update {
            &reply:Class += &Class[*]
            &reply:Filter-Id := &Filter-Id
            &reply:Callback-Id = "port %{NAS-Port}"
            &reply:Session-Timeout := "%{Connect-Info}"
        }
    }"#;
    let steering = [
        ("read", "Read-Only := yes"),
        ("status", "Status-Only := yes"),
        ("quiet", "Merge := no"),
        ("remove", "TTL := 0"),
        ("replace", "TTL := -600"),
        ("renew", "TTL := 900"),
    ];
    let steering = steering.map(|(name, item)| {
        format!("if (&NAS-Identifier == \"{name}\") {{\nupdate control {{\n&Cache-{item}\n}}\n}}\n")
    });
    let sections = format!(
        "authorize {{\nupdate reply {{\n&Filter-Id += \"old\"\n}}\n{}{}\
         update reply {{\n&Reply-Message += \"hits %{{Cache-Entry-Hits}}%{{control:Cache-TTL}}\"\n}}\n\
         {ACCEPT_ALL}\n}}\nauthenticate {{\npap\n}}",
        steering.concat(),
        telling_the_code("cache")
    );
    let calls = "read status plain plain status quiet renew replace read remove read quiet plain";
    let answers = Site::new(cache, &sections).compare(|client, _| {
        let ask = |(port, call)| {
            client.auth(&format!(
                "User-Name = ann, NAS-Identifier = {call}, NAS-Port = {port}, Filter-Id = f{port}, Class = 0x01, Class = 0x02"
            ))
        };
        let mut answers: Vec<_> = calls.split(' ').enumerate().map(ask).collect();
        answers.push(client.auth("NAS-Identifier = nameless"));
        answers
    });
    let hit = answers[3].attributes.join(", ");
    for part in ["port 2", "Filter-Id = \"f2\"", "\"ok\"", "hits 1"] {
        assert_contains(&hit, part);
    }
}

/// Earlier versions of FreeRADIUS ship such an instance as `cache_eap`.
#[test]
fn a_cache_copies_whole_lists() {
    let cache = r#"cache rounds {
        key = "%{%{control:State}:-%{%{reply:State}:-%{State}}}"
        ttl = 600
        update reply {
            reply: += &reply:
            &control:State := &request:State
        }
    }"#;
    let sections = format!(
        "authorize {{\nupdate reply {{\n&Class += &Class[*]\n}}\nrounds\n{ACCEPT_ALL}\n}}\nauthenticate {{\npap\n}}"
    );
    let answers = Site::new(cache, &sections).compare(|client, _| {
        ["State = 0x01, Class = 0x07", "State = 0x01", "State = 0x02"].map(|it| client.auth(it))
    });
    answers[1].assert_is("Access-Accept", &["Class = 0x07"]);
}

#[test]
fn a_reference_picks_the_line_that_is_logged() {
    let linelog = r#"linelog {
        filename = ${logdir}/lines
        format = "plain %{User-Name}"
        reference = "%{Filter-Id}"
        messages {
            one = "one %{User-Name}"
            empty = ""
            inner {
                two = 'two %{User-Name}'
            }
        }
    }"#;
    let call = telling_the_code("linelog");
    let sections = format!("authorize {{\n{call}{ACCEPT_ALL}\n}}\nauthenticate {{\npap\n}}");
    let (_, lines) = Site::new(linelog, &sections).compare(|client, logs| {
        let names = [
            "messages.one",
            "messages.empty",
            "messages.none",
            "",
            "messages.inner.two",
        ];
        let answers =
            names.map(|name| client.auth(&format!("User-Name = ann, Filter-Id = \"{name}\"")));
        (answers, lines_of(&logs.join("lines"), 3))
    });
    assert_eq!(lines, ["one ann", "plain ann", "two ann"]);
}

#[test]
fn a_policy_hands_a_one_time_code_to_totp() {
    let sections = r#"authorize {
        files
        if (&User-Password =~ /^(.*)([0-9]{6})$/) {
            update request {
                &User-Password := "%{1}"
                &TOTP-Password := "%{2}"
            }
        }
        totp.authenticate
        if (!ok) {
            reject
        }
        pap
    }
    authenticate {
        pap
    }"#;
    // With a setting, the code of the step before passes too, so the step may end during the test.
    let site = Move::new(
        &format!("{FILES}totp {{\nlookforward_steps = 0\n}}"),
        sections,
    );
    let server = site.file("users", token_user("tina")).imported().start();
    let code = token("tina");
    for (name, password, verdict) in [
        ("tina", "pin".to_owned(), REJECT),
        ("tina", format!("pin{}", code(3)), REJECT),
        ("tina", format!("pin{}", code(-2)), REJECT),
        ("tina", format!("pin{}", code(0)), ACCEPT),
        ("tina", format!("pin{}", code(0)), REJECT),
        ("nobody", format!("pin{}", code(0)), REJECT),
    ] {
        login(&server, name, &password, verdict);
    }
}

#[test]
fn an_entry_removes_what_earlier_ones_gave() {
    let users = "DEFAULT Auth-Type := Accept\n\tClass = 0x01,\n\tTunnel-Type:1 = VLAN,\n\tFall-Through = Yes\n\
                 ann\n\tClass !* ANY,\n\tTunnel-Type !* ANY,\n\tFilter-Id = a\n\
                 ben\n\tClass += 0x02,\n\tClass !* ANY,\n\tSession-Timeout !* ANY\n";
    let site = Site::new(FILES, LOGIN).file("users", users);
    let [ann, _] = site.compare(|client, _| {
        ["ann", "ben"].map(|name| client.auth(&format!("User-Name = {name}")))
    });
    ann.assert_is("Access-Accept", &["Filter-Id = \"a\""]);
}

#[test]
fn a_pbkdf2_hash_without_a_salt_lets_nobody_in() {
    let users = "ann PBKDF2-Password := \"HMACSHA2+256:AAAAAQ::amUZJzbWNr6fCHQ+panjfPk8JwHMaJqsWTojoKnfVnc=\"\n";
    let site = Site::new(FILES, LOGIN).file("users", users);
    let answer = site.compare(|client, _| client.auth("User-Name = ann, User-Password = pw"));
    assert_eq!(answer.code, "Access-Reject");
}

#[test]
fn files_of_fields_give_passwords_and_groups() {
    let modules = r#"passwd people {
        filename = ${confdir}/people
        format = "*User-Name:Cleartext-Password::=Callback-Id"
        hash_size = 10
    }
    passwd groups {
        filename = ${confdir}/groups
        format = "=Filter-Id:::*,User-Name"
        hash_size = 10
        allow_multiple_keys = yes
    }"#;
    let sections = "authorize {\npeople\ngroups\npap\n}\nauthenticate {\npap\n}";
    let site = Site::new(modules, sections)
        .file(
            "people",
            "ann:pw:x:rest:of it\nben:pw::\nben:other::\n+cy:pw::\n",
        )
        .file("groups", "staff:x:1:ben,ann\nadmins:x:2:ann\n");
    let [ann, ..] = site.compare(|client, _| {
        ["ann", "ben", "+cy", "dee"].map(|name| {
            let mut answer = client.auth(&format!("User-Name = \"{name}\", User-Password = pw"));
            answer.attributes.sort();
            answer
        })
    });
    let reply = [
        r#"Callback-Id = "rest:of it""#,
        r#"Filter-Id = "admins""#,
        r#"Filter-Id = "staff""#,
    ];
    ann.assert_is("Access-Accept", &reply);
}

#[test]
fn dates_are_written_and_read_in_an_instances_format() {
    let modules = "date {\nformat = \"%b %e %Y %H:%M:%S\"\n}\ndate iso {\nformat = \"%Y-%m-%dT%H:%M:%S\"\nutc = yes\n}";
    let sections = format!(
        "authorize {{\nupdate reply {{\n&Reply-Message += \"%{{iso:&Event-Timestamp}}\"\n\
         &Reply-Message += \"%{{date:Event-Timestamp}}\"\n&Reply-Message += \"%{{iso:&Filter-Id}}\"\n}}\n\
         {ACCEPT_ALL}\n}}\nauthenticate {{\npap\n}}"
    );
    let answer = Site::new(modules, &sections).compare(|client, _| {
        client.auth("Event-Timestamp = 1699000000, Filter-Id = \"2023-11-14T22:13:20\"")
    });
    assert_eq!(
        answer.attributes[0],
        r#"Reply-Message = "2023-11-03T08:26:40""#
    );
    assert_eq!(answer.attributes[2], r#"Reply-Message = "1700000000""#);
}

const POOL: &str = "pool {\nstart = 0\nmin = 0\nmax = 2\nspare = 1\n}";

/// The request line, the headers that matter, and the body, which is parsed if it is JSON.
fn calls_of(web: &Web) -> Vec<(Vec<String>, Value)> {
    let summary = |call: Call| {
        let mut head = call.head.lines();
        let mut lines = Vec::from_iter(head.next().map(String::from));
        for (name, value) in head.filter_map(|line| line.split_once(": ")) {
            let name = name.to_lowercase();
            let has_type = name == "content-type" && !call.body.is_empty();
            if has_type || name == "authorization" || name.starts_with("x-") {
                lines.push(format!("{name}: {value}"));
            }
        }
        lines.sort();
        let mut body = call.body.parse().unwrap_or(Value::from(call.body));
        body.as_object_mut()
            .map(|body| body.remove("Message-Authenticator"));
        (lines, body)
    };
    web.calls().into_iter().map(summary).collect()
}

#[test]
fn web_services_get_the_same_calls() {
    let (port, other_port) = (Port::reserve(), Port::reserve());
    let (web, other) = (Web::start(&port, None), Web::start(&other_port, None));
    let rest = format!(
        r#"rest {{
        authorize {{
            uri = "http://127.0.0.1:{port}/user/%{{User-Name}}/ap/%{{Called-Station-Id}}/end"
            method = post
            body = json
        }}
        authenticate {{
            uri = "http://127.0.0.1:{port}/check"
            body = json
            auth = basic
        }}
        post-auth {{
            uri = "http://127.0.0.1:{other_port}/log"
            method = put
            body = json
            data = '{{"name": "%{{User-Name}}", "password": "%{{User-Password}}", "port": %{{NAS-Port}}, "result": "%{{reply:Packet-Type}}"}}'
            auth = basic
            username = "radius"
            password = "of the service"
        }}
        preacct {{
            uri = "http://127.0.0.1:{port}/seen"
            method = post
            body = post
            data = "name=%{{urlquote:%{{User-Name}}}}&kind=%{{Acct-Status-Type}}"
        }}
        accounting {{
            uri = "http://127.0.0.1:{port}/usage"
            method = post
            body = post
        }}
        {POOL}
    }}"#
    );
    let token = "t".repeat(400);
    let sections = format!(
        "authorize {{\nupdate control {{\n&REST-HTTP-Header += \"Authorization: Bearer {token}\"\n\
         &Auth-Type := rest\n}}\nrest\n}}\nauthenticate {{\nrest\n}}\npost-auth {{\nrest\n}}\n\
         preacct {{\nrest\n}}\naccounting {{\nrest\n}}"
    );
    let (answers, calls, logged) = Site::new(&rest, &sections).compare(|client, _| {
        let name = r#"User-Name = "a\", \"b&c=d", NAS-Port = 7"#;
        let answers = [
            client.auth(&format!("{name}, User-Password = pw, Tunnel-Type:1 = VLAN")),
            client.acct(&format!(
                "{name}, Acct-Status-Type = Start, Class = 0x01, Class = 0x02"
            )),
        ];
        (
            answers.map(|answer| answer.code),
            calls_of(&web),
            calls_of(&other),
        )
    });
    assert_eq!(answers, ["Access-Accept", "Accounting-Response"]);
    assert_eq!(calls.len(), 4);
    let body =
        json!({ "name": "a\", \"b&c=d", "password": "pw", "port": 7, "result": "Access-Accept" });
    assert_eq!(logged[0].1, body);
}

#[test]
fn a_web_service_is_understood_in_the_same_way() {
    let port = Port::reserve();
    let web = Web::start(&port, None);
    let rest = format!(
        "rest {{\nauthorize {{\nuri = \"http://127.0.0.1:{port}/\"\n}}\nauthenticate {{\n}}\n{POOL}\n}}"
    );
    let sections = format!(
        "authorize {{\n{}update reply {{\n&Filter-Id := \"%{{reply:REST-HTTP-Status-Code}} %{{reply:REST-HTTP-Body}}\"\n}}\n\
         {ACCEPT_ALL}\n}}\nauthenticate {{\npap\n}}",
        telling_the_code("rest")
    );
    let class = r#"{"Class": "a"}"#;
    let answers = Site::new(&rest, &sections).compare(|client, _| {
        [
            (200, "text/plain", "hello"),
            (200, "application/json; charset=utf-8", class),
            (200, "text/html", class),
            (200, "application/x-www-form-urlencoded", "reply:Class=a%20b&Session-Timeout=5"),
            (201, "application/json", r#"{"id": 4}"#),
            (400, "application/json", class),
            (403, "application/json", class),
            (404, "application/json", class),
        ]
        .map(|(status, kind, body)| {
            let length = body.len();
            web.answer_raw(format!(
                "HTTP/1.1 {status} X\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\r\n{body}"
            ));
            let mut answer = client.auth("User-Name = ann");
 answer.attributes.sort();
 answer
        })
    });
    let reply = [r#"Filter-Id = "200 hello""#, r#"Reply-Message = "updated""#];
    answers[0].assert_is("Access-Accept", &reply);
}

#[test]
fn copies_of_a_record_leave_it_to_be_proxied() {
    let homes = ["proxied", "copied", "replicated"].map(Home::accepting);
    let tables = homes.iter().map(|home| {
        let (name, port) = (&home.name, home.address().port());
        format!("home_server {name} {{\ntype = acct\nipaddr = 127.0.0.1\nport = {port}\nsecret = {HOME_SECRET}\n}}\n")
    });
    let realms = ["proxied", "copied", "replicated"].map(|name| {
        format!("home_server_pool {name} {{\nhome_server = {name}\n}}\nrealm {name} {{\nacct_pool = {name}\nnostrip\n}}\n")
    });
    let reader = r#"server copy {
        listen {
            type = detail
            filename = "${logdir}/queue-*"
            load_factor = 100
            poll_interval = 1
        }
        accounting {
            update control {
                &Proxy-To-Realm := "copied"
            }
            ok
        }
    }"#;
    let servers = format!(
        "{}{}{reader}\n",
        tables.collect::<String>(),
        realms.concat()
    );
    let modules = "realm suffix {\nformat = suffix\ndelimiter = \"@\"\n}\nreplicate {\n}\n\
                   detail queue {\nfilename = ${logdir}/queue-%Y%m%d\nlocking = yes\n}";
    let sections = "preacct {\nsuffix\n}\naccounting {\nqueue\n\
                    update control {\n&Replicate-To-Realm := replicated\n}\nreplicate\n}";
    Site::with_servers(modules, sections, &servers).compare(|client, _| {
        let earlier = homes.each_ref().map(|home| home.requests().len());
        let answer = client
            .acct("User-Name = \"ann@proxied\", Acct-Status-Type = Start, Acct-Session-Id = one");
        assert_eq!(answer.code, "Accounting-Response");
        for (home, earlier) in homes.iter().zip(earlier) {
            wait_until(&home.name, || home.requests().len() > earlier);
            assert_eq!(home.requests()[earlier].text(USER_NAME), "ann@proxied");
        }
    });
}

#[test]
fn a_policy_names_a_pool_or_a_home_server_without_a_realm() {
    let homes = ["first", "second"].map(Home::accepting);
    let tables = homes.each_ref().map(|home| {
        let (name, port) = (&home.name, home.address().port());
        format!("home_server {name} {{\ntype = auth\nipaddr = 127.0.0.1\nport = {port}\nsecret = {HOME_SECRET}\n}}\n")
    });
    let servers = tables.concat()
        + "home_server_pool pool {\nhome_server = first\n}\nrealm unused {\nauth_pool = pool\n}\n";
    let sections = r#"authorize {
        if (&User-Name == "ann") {
            update control {
                &Home-Server-Pool := "pool"
            }
        }
        else {
            update control {
                &Home-Server-Name := "second"
            }
        }
    }
    authenticate {
        pap
    }"#;
    let [ann, ben] = Site::with_servers("", sections, &servers).compare(|client, _| {
        ["ann", "ben"].map(|name| client.auth(&format!("User-Name = {name}, User-Password = pw")))
    });
    ann.assert_is("Access-Accept", &[r#"Reply-Message = "first""#]);
    ben.assert_is("Access-Accept", &[r#"Reply-Message = "second""#]);
}
