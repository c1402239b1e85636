//! `linelog`, and the modules that prepare a record for it.

use std::os::unix::net::UnixDatagram;

use crate::support::*;

const HOSTILE: &str = "eve\"\nforged";

#[test]
fn text_and_json_hold_users_text_as_text() {
    let server = Config::new()
        .toml(
            r#"sections.accounting = ["text", "json"]
               modules.text = { type = "linelog", filename = "text.log", format = "%{Acct-Status-Type} %{User-Name}" }
               [modules.json]
               type = "linelog"
               filename = "json.log"
               fields = { user = "%{User-Name}", session = "%{Acct-Session-Id}" }"#,
        )
        .start();
    let nas = server.acct_nas();
    nas.expect(
        &nas.record("s1", &[attr(USER_NAME, HOSTILE)]),
        ACCT_RESPONSE,
    );

    assert_eq!(server.config.read("text.log"), "Start eve\\\"\\nforged\n");
    assert_eq!(
        server.config.read("json.log"),
        "{\"user\":\"eve\\\"\\nforged\",\"session\":\"s1\"}\n"
    );
}

#[test]
fn a_file_that_cannot_be_written_stops_accounting_but_no_login() {
    let server = Config::new()
        .file("blocked", "a file where a directory is needed")
        .toml(
            r#"sections.post-auth = ["linelog"]
               sections.accounting = ["linelog"]
               modules.linelog = { filename = "blocked/log", format = "%u" }"#,
        )
        .start();
    let (logins, records) = (server.nas(), server.acct_nas());
    logins.expect(&logins.alice(&[]), ACCEPT);
    records.send(&records.record("s1", &[]));
    assert_contains(&server.wait_for_log("unanswered"), "cannot write");
    records.assert_nothing_received();
}

#[test]
fn syslog_gets_the_line_without_secrets() {
    let config = Config::new().toml(
        r#"sections.post-auth = ["linelog"]
           modules.linelog = { syslog = "local3", severity = "notice", socket = "syslog", format = "%u %{User-Password}" }"#,
    );
    let syslog = UnixDatagram::bind(config.path("syslog")).unwrap();
    syslog.set_read_timeout(Some(TIMEOUT)).unwrap();
    let server = config.start();
    let nas = server.nas();
    nas.expect(&nas.alice(&[]), ACCEPT);

    let mut buffer = [0; 256];
    let length = syslog.recv(&mut buffer).unwrap();
    let message = String::from_utf8_lossy(&buffer[..length]);
    assert!(
        message.starts_with("<157>radgate[") && message.ends_with("]: alice <hidden>"),
        "{message}"
    );
}

#[test]
fn counters_join_their_gigawords_and_absent_ones_stay_absent() {
    let server = Config::new()
        .toml(
            r#"sections.preacct = ["acct_counters64"]
               sections.accounting = ["linelog"]
               modules.linelog = { filename = "log", format = "%{Acct-Input-Octets64}/%{Acct-Output-Octets64}" }"#,
        )
        .start();
    server
        .radclient()
        .acct("Acct-Status-Type = Stop, Acct-Input-Octets = 5, Acct-Input-Gigawords = 2");
    assert_eq!(server.config.read("log"), "8589934597/\n");
}

#[test]
fn the_unique_session_id_is_the_one_freeradius_makes() {
    let key = "%{User-Name},%{Acct-Session-Id},%{%{NAS-IPv6-Address}:-%{NAS-IP-Address}},\
               %{NAS-Identifier},%{NAS-Port-Id},%{NAS-Port}";
    let preacct = format!(
        "preacct {{\nupdate request {{\n&Acct-Unique-Session-Id := \"%{{md5:{key}}}\"\n}}\n}}"
    );
    let freeradius = FreeRadius::start_with("", &preacct);
    let server = Config::new()
        .toml("sections.preacct = ['acct_unique']\nsections.accounting = ['detail']\nmodules.detail.filename = 'detail'")
        .start();
    let record = "Acct-Status-Type = Start, User-Name = ann, Acct-Session-Id = s1, NAS-IP-Address = 192.0.2.1, NAS-Port = 7";
    server.radclient().acct(record);
    freeradius.config.radclient(HOME_SECRET).acct(record);

    let id = |config: &Config| config.records("detail")[0]["Acct-Unique-Session-Id"].clone();
    assert_eq!(id(&server.config), id(&freeradius.config));
}
