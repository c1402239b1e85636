//! What the report says of settings that are not converted, and where it says that things went.

use std::collections::BTreeSet;

use regex::Regex;

use super::*;

const UNKNOWN: &str = "the import does not know what it does";

/// The entry that has `part`, with its indented lines, and the heading that it stands under.
#[track_caller]
fn entry(to: &Config, part: &str) -> (String, String) {
    let report = to.read("IMPORT.md");
    let found = report.split("\n## ").find_map(|section| {
        let entry = section.split("\n- ").find(|entry| entry.contains(part))?;
        Some((section.lines().next()?.to_owned(), entry.to_owned()))
    });
    found.unwrap_or_else(|| panic!("no entry has {part}:\n{report}"))
}

/// The line of the new directory that the entry with `part` points at.
#[track_caller]
fn new_line(to: &Config, part: &str) -> String {
    let (_, entry) = entry(to, part);
    let (_, places) = entry.split_once("Now at `").expect(&entry);
    let (file, line) = places.split('`').next().unwrap().rsplit_once(':').unwrap();
    let index = line.parse::<usize>().unwrap() - 1;
    format!(
        "{file}: {}",
        to.read(file).lines().nth(index).unwrap().trim()
    )
}

#[test]
fn a_key_is_judged_by_its_block_and_value_and_an_unknown_one_blocks() {
    let to = Config::empty();
    let more = "listen { type = auth, ipaddr = 127.0.0.1, port = 1, colour = red, recv_buff = 9
                    limit { max_pps = 5, idle_timeout = 3 }
                }
                security { dh_file = x }
                unlang { group_stop_return = yes, policy_stop_return = no }
                log { msg_denied = busy }
                mine { used = 12, spare = 2 }
                max_request_time = ${mine.used}
                stranger { a = b }";
    import(&small(&to, more), &to);
    for (part, heading, reason) in [
        ("`colour` in `listen`", "Unresolved", UNKNOWN),
        ("`dh_file` in `security`", "Unresolved", UNKNOWN),
        ("`stranger`", "Unresolved", UNKNOWN),
        ("`group_stop_return`", "Unresolved", "the whole section"),
        ("`max_pps` in `limit`", "Left out", "overloaded"),
        ("`msg_denied` in `log`", "Left out", "Reply-Message"),
        ("`policy_stop_return`", "Not needed", "switched off"),
        ("`recv_buff` in `listen`", "Not needed", "sockets"),
        ("`idle_timeout` in `limit`", "Not needed", "its own bounds"),
        ("`spare` in `mine`", "Not needed", "a variable"),
    ] {
        let (title, text) = entry(&to, part);
        assert_eq!(title, heading, "{text}");
        assert_contains(&text, reason);
    }
    to.assert_refused(&["colour"]);
}

#[test]
fn a_difference_is_named_with_its_old_line_and_its_new_one() {
    let to = Config::empty();
    let more = "client far { ipaddr = 127.0.0.2, secret = s, src_ipaddr = 127.0.0.1 }
                policy {
                    capped { update reply { &Session-Timeout <= 60 } }
                    uncalled { update reply { &Idle-Timeout >= 60 } }
                }
                server other {
                    listen { type = auth, ipaddr = 127.0.0.1, port = 1 }
                    authorize {
                        capped
                        nothing_of_the_kind
                    }
                }
                listen { type = control }";
    let from = small(&to, more)
        .file("users", "$INCLUDE parts/\n\nbob No-Such-Attribute == 1\n")
        .file("parts/a", "")
        .file("parts/b", "");
    import(&from, &to);
    for (part, expected) in [
        ("`more.conf:1`: `src_ipaddr`", "radiusd.toml: [clients.far]"),
        (
            "`more.conf:3`: `<=`",
            "policy.d/capped.txt: # From more.conf:3",
        ),
        (
            "`more.conf:10`:",
            "sites/other.txt: # Not imported from more.conf:10",
        ),
        ("`users:3`:", "users: bob No-Such-Attribute"),
        ("this file moves", "radiusd.toml: filename = "),
        ("NS-MTA-MD5", "radiusd.toml: auth"),
    ] {
        assert_contains(&new_line(&to, part), expected);
    }
    let (_, of_control) = entry(&to, "type `control`");
    assert_contains(&of_control, "Nothing in this directory");
    assert!(!to.read("IMPORT.md").contains("`more.conf:4`: `<=`"));
}

/// The text with the settings and blocks in its comments made real, up to any `authorize` section.
/// Each block gains the key `made_up`. With `is_flipped`, `yes` and `no` change places.
fn uncommented(text: &str, is_flipped: bool) -> String {
    let pattern = |text| Regex::new(text).unwrap();
    let setting = pattern(r#"^([a-z][\w-]*)\s*=\s*("[^"]*"|'[^']*'|[^\s"']+)\s*(#.*)?$"#);
    let opening = pattern(r"^[a-z][\w-]*( [\w.-]+)? \{$");
    let (mut result, mut open_in_comments) = (String::new(), 0);
    let (settings, sections) = text.split_at(text.find("\nauthorize {").unwrap_or(text.len()));
    for line in settings.lines() {
        let is_comment = line.trim_start().starts_with('#');
        let bare = line.trim_start_matches(['#', ' ', '\t']).trim_end();
        if let Some(found) = setting.captures(bare) {
            let value = match (&found[1], &found[2]) {
                // No name is looked up.
                (key, _) if is_comment && key.ends_with("addr") => "127.0.0.1",
                (_, value) if is_comment && value.contains(['$', '\\']) => "x",
                (_, "yes") if is_flipped => "no",
                (_, "no") if is_flipped => "yes",
                (_, value) => value,
            };
            result += &format!("{} = {value}", &found[1]);
        } else if opening.is_match(bare) {
            open_in_comments += usize::from(is_comment);
            result += &format!("{bare}\nmade_up = 1");
        } else if is_comment && bare == "}" && open_in_comments > 0 {
            open_in_comments -= 1;
            result += bare;
        } else {
            result += line;
        }
        result.push('\n');
    }
    result + sections
}

#[test]
fn every_key_of_the_stock_files_is_known_even_in_comments() {
    let modules = "always attr_filter detail detail.log eap echo exec expiration files inner-eap \
                   ippool ldap linelog logintime mschap ntlm_auth pap preprocess realm rest sql \
                   cache passwd totp sqlcounter sqlippool perl python3";
    let unknown = Regex::new(&format!(
        "`([^`]+)`(?: in `([^`]+)`)? is not carried over.\n  - {UNKNOWN}"
    ))
    .unwrap();
    let instance = Regex::new(r"(?m)^(?:\w+ )?([\w.-]+) \{").unwrap();
    let mut examined = BTreeSet::new();
    for (is_flipped, driver) in [(false, "mysql"), (true, "postgresql"), (false, "sqlite")] {
        let (from, to) = (stock_raddb(), Config::empty());
        let mut calls = String::new();
        for name in modules.split(' ') {
            let text = from.read(&format!("mods-available/{name}"));
            calls.extend(
                instance
                    .captures_iter(&text)
                    .map(|found| format!("{}\n", &found[1])),
            );
            let text = text.replace("rlm_sql_null", &format!("rlm_sql_{driver}"));
            from.write(
                &format!("mods-enabled/{name}"),
                uncommented(&text, is_flipped),
            );
        }
        for (source, target) in [
            ("radiusd.conf", "radiusd.conf"),
            ("clients.conf", "clients.conf"),
            ("proxy.conf", "proxy.conf"),
            ("sites-available/default", "sites-enabled/default"),
            ("sites-available/tls", "sites-enabled/tls"),
        ] {
            from.write(target, uncommented(&from.read(source), is_flipped));
        }
        let site = format!(
            "server all {{\nlisten {{\ntype = auth\nipaddr = 127.0.0.1\nport = 1\n}}\nauthorize {{\n{calls}}}\n}}\n"
        );
        from.write("sites-enabled/all", site);
        import(&from, &to);

        let mut missed = Vec::new();
        for found in unknown.captures_iter(&to.read("IMPORT.md")) {
            let outer = found.get(2).map_or("", |outer| outer.as_str());
            match &found[1] {
                "made_up" => drop(examined.insert(outer.to_owned())),
                key => missed.push(format!("{outer}.{key}")),
            }
        }
        // The comments there quote blocks that belong elsewhere.
        let examples = ["listen.tls", "proxy.home_server", "sql.sql"];
        missed.retain(|key| !examples.contains(&key.as_str()) && !key.ends_with(".update"));
        assert_eq!(missed, [""; 0], "with {driver}");
    }
    // These blocks were converted, and not left out whole.
    let blocks = "log security listen limit tls proxy home_server home_server_pool realm eap \
                  tls-config peap ttls gtc ldap user options mschap detail files sql rest ippool";
    let skipped = Vec::from_iter(blocks.split(' ').filter(|block| !examined.contains(*block)));
    assert_eq!(skipped, [""; 0]);
}
