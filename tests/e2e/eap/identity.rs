//! Whatever is looked up for a user goes by the name that was proved, and not by the outer one.

use super::*;

const VLAN_BY_GROUP: &str = r#"policy post-auth {
    if (LDAP-Group == "blocked") { return reject }
    if (LDAP-Group == "staff" || SQL-Group == "staff") {
        reply = { Tunnel-Private-Group-Id := "10" }
    } else {
        reply = { Tunnel-Private-Group-Id := "77" }
    }
}"#;

fn directory() -> Slapd {
    let ldif = [
        ldap_person("admin", "overseer", "description: 10"),
        ldap_person("bob", "builder", "description: 77"),
        ldap_person("eve", "apple", ""),
        ldap_group("staff", &["admin"]),
        ldap_group("blocked", &["eve"]),
    ];
    Slapd::start(&ldif.concat())
}

/// `outer` and `inner` are what the two `authorize` sections have before `eap`.
fn two_sites(outer: &str, inner: &str) -> Config {
    let config = config().users(format!("{USERS}\neve Cleartext-Password := apple"));
    for name in ["admin", "bob", "eve"] {
        config.cert(&["issue", name]);
    }
    config.policy(VLAN_BY_GROUP).toml(format!(
        "modules.eap.inner_site = 'inner'
         sections = {{ authorize = [{outer} 'eap'], authenticate = ['eap'], post-auth = ['policy'] }}
         sites.inner.authorize = [{inner} 'files', 'eap', 'pap']
         sites.inner.authenticate = ['eap', 'mschap', 'pap']"
    ))
}

fn with_ldap(config: Config, slapd: &Slapd) -> Config {
    config
        .toml(slapd.module())
        .toml("modules.ldap.set_auth_type = false")
}

/// PEAP, TTLS and EAP-TLS.
fn devices(name: &str, password: &str, outer_name: &str) -> [Supplicant; 3] {
    [
        peap(name, password).set("anonymous_identity", outer_name),
        ttls(name, password).set("anonymous_identity", outer_name),
        Supplicant::certified(name).set("identity", outer_name),
    ]
}

#[track_caller]
fn expect_vlan(server: &Server, (name, password): (&str, &str), outer_name: &str, vlan: &str) {
    for (index, device) in devices(name, password, outer_name).iter().enumerate() {
        let vlans = device.log_in(server).assert_accepted().vlans();
        assert_eq!(vlans, [vlan], "{name} as {outer_name}, device {index}");
    }
}

#[track_caller]
fn expect_own_vlans(server: &Server) {
    expect_vlan(server, ("bob", "builder"), "admin", "77");
    expect_vlan(server, ("admin", "overseer"), "anonymous", "10");
    expect_vlan(server, ("admin", "overseer"), "admin", "10");
}

#[test]
fn the_outer_post_auth_has_the_users_groups_wherever_the_directory_is_asked() {
    let slapd = directory();
    for (outer, inner) in [("'ldap',", "'ldap',"), ("", "'ldap',"), ("'ldap',", "")] {
        let server = with_ldap(two_sites(outer, inner), &slapd).start();
        expect_own_vlans(&server);
        for device in devices("eve", "apple", "bob") {
            device.log_in(&server).assert_refused();
        }
    }
}

#[test]
fn sql_groups_and_the_record_of_a_login_are_the_users() {
    let config = two_sites("'sql',", "'sql',").toml(
        "modules.sql.url = 'sqlite:state/users.db'
         sections.post-auth = ['policy', 'sql']",
    );
    let server = config.start();
    login(&server, "nobody", "pw", REJECT);
    let query = |sql| crate::sql::store::sqlite(&server.config.path("state/users.db"), sql);
    query("INSERT INTO radusergroup (username, groupname) VALUES ('admin', 'staff')");
    expect_vlan(&server, ("bob", "builder"), "admin", "77");
    assert_eq!(query("SELECT DISTINCT username FROM radpostauth"), "bob");
    expect_vlan(&server, ("admin", "overseer"), "anonymous", "10");
}

#[test]
fn modules_and_queries_in_the_outer_post_auth_ask_for_the_user() {
    let slapd = directory();
    let server = with_ldap(two_sites("", ""), &slapd)
        .toml("sections.post-auth = ['ldap', 'policy']")
        .start();
    expect_own_vlans(&server);

    let query = "%{ldap:ldap:///dc=example,dc=org?description?sub?(uid=%{User-Name})}";
    let edit = format!("reply = {{ Tunnel-Private-Group-Id := \"{query}\" }}");
    let policy = format!("policy post-auth {{ {edit} }}");
    server.config.write("policy.txt", policy);
    server.reload_with("sections.post-auth = ['policy']");
    expect_own_vlans(&server);

    let vlans =
        "admin\n\tTunnel-Private-Group-Id := 10\nDEFAULT\n\tTunnel-Private-Group-Id := 77\n";
    server.config.write("vlans", vlans);
    server.reload_with(
        "modules.vlans = { type = 'files', filename = 'vlans' }
         sections.post-auth = ['vlans']",
    );
    expect_own_vlans(&server);
}

#[test]
fn a_policy_still_reads_the_outer_name_after_a_module_has_run() {
    let edit = "reply = { Tunnel-Private-Group-Id := \"%{User-Name}\" }";
    let server = two_sites("", "")
        .policy(format!("policy post-auth {{ module files\n {edit} }}"))
        .start();
    expect_vlan(&server, ("bob", "builder"), "1234", "1234");
}

#[test]
fn kept_outer_lists_are_filled_for_the_user() {
    let server = two_sites("'files',", "")
        .users(format!(
            "{USERS}\neve Cleartext-Password := apple, Auth-Type := Reject"
        ))
        .toml(
            "modules.eap = { keep_outer_lists = true, use_tunneled_reply = [], certificate_site = 'empty' }
             sections.post-auth = []
             sites.empty = {}",
        )
        .start();
    expect_vlan(&server, ("bob", "builder"), "admin", "42");
    expect_vlan(&server, ("admin", "overseer"), "anonymous", "99");
    let eve = Supplicant::certified("eve").set("identity", "bob");
    eve.log_in(&server).assert_refused();
}

#[test]
fn a_site_that_admits_only_anonymous_outer_names_admits_their_users() {
    let server = two_sites("'outer',", "")
        .file("outer", "anonymous\nDEFAULT Auth-Type := Reject\n")
        .toml("modules.outer = { type = 'files', filename = 'outer' }")
        .start();
    expect_vlan(&server, ("bob", "builder"), "anonymous", "77");
}

#[test]
fn what_a_store_adds_to_the_outer_request_stays_outside_the_tunnel() {
    let slapd = directory();
    let edit = "reply = { Tunnel-Private-Group-Id := \"%{%{Filter-Id}:-77}\" }";
    let server = with_ldap(two_sites("'ldap',", "'inside',"), &slapd)
        .file("inside.txt", format!("policy authorize {{ {edit} }}"))
        .toml(
            "modules.ldap.attributes.'request:Filter-Id' = 'description'
             modules.inside = { type = 'policy', filename = 'inside.txt' }
             sections.post-auth = []",
        )
        .start();
    let device = ttls("bob", "builder").set("anonymous_identity", "admin");
    assert_eq!(device.log_in(&server).assert_accepted().vlans(), ["77"]);
}

#[test]
fn a_tunnel_that_ends_at_a_home_server_proves_no_name_here() {
    let slapd = directory();
    let home = config().start();
    let proxy = with_ldap(Config::new().policy(VLAN_BY_GROUP), &slapd)
        .toml(format!(
            "home_servers.home = {{ address = '{}', secret = '{SECRET}' }}
             pools.main.servers = ['home']
             realms.NULL.pool = 'main'
             sections = {{ authorize = ['suffix', 'ldap'], post-auth = ['ldap', 'policy'] }}",
            home.config.auth.address()
        ))
        .start();
    let vlans = |device: Supplicant| {
        let device = device.set("anonymous_identity", "admin");
        let dialogue = device.log_in_at(&proxy.config.auth, &home.config);
        dialogue.assert_accepted().vlans()
    };
    assert_eq!(vlans(peap("bob", "builder")), ["77"]);

    home.reload_with("modules.eap.outer_identity = 'anonymous-or-same'");
    proxy.reload_with("realms.NULL.proves_outer_name = true");
    assert_eq!(vlans(peap("admin", "overseer")), ["10"]);
}

#[test]
fn neither_passwd_nor_a_cache_goes_by_the_outer_name_of_a_proxied_tunnel() {
    let home = config().start();
    let proxy = Config::new()
        .file("vlans", "admin:10\n")
        .toml(format!(
            "home_servers.home = {{ address = '{}', secret = '{SECRET}' }}
             pools.main.servers = ['home']
             realms.NULL.pool = 'main'
             sections = {{ authorize = ['suffix'], post-auth = ['passwd', 'cache'] }}
             modules.passwd = {{ filename = 'vlans', format = '*User-Name:=Tunnel-Private-Group-Id' }}
             modules.cache.key = '%{{User-Name}}'
             modules.cache.update = [{{ attribute = 'reply:Tunnel-Private-Group-Id', copy = 'User-Name' }}]",
            home.config.auth.address()
        ))
        .start();
    let device = peap("bob", "builder").set("anonymous_identity", "admin");
    let dialogue = device.log_in_at(&proxy.config.auth, &home.config);
    assert_eq!(dialogue.assert_accepted().vlans(), ["42"]);
}

#[test]
fn no_spelling_of_a_certificates_name_escapes_its_entry() {
    let users = "eve Auth-Type := Reject\nhost/bob\n\tTunnel-Private-Group-Id = 5";
    let server = two_sites("'files',", "")
        .users(users)
        .toml(
            "modules.eap = { keep_outer_lists = true, certificate_site = 'empty' }
             sections.post-auth = []
             sites.empty = {}",
        )
        .start();
    for outer_name in ["EVE", "host/eve", "anonymous"] {
        let eve = Supplicant::certified("eve").set("identity", outer_name);
        assert_contains(&eve.log_in(&server).0, "(Access-Reject)");
    }
    let machine = Supplicant::certified("bob").set("identity", "host/bob");
    assert_eq!(machine.log_in(&server).assert_accepted().vlans(), ["5"]);
}

#[test]
fn an_outer_entry_that_refuses_the_user_holds_without_a_post_auth() {
    let server = two_sites("'outer',", "")
        .file("outer", "bob Auth-Type := Reject\n")
        .toml("modules.outer = { type = 'files', filename = 'outer' }\nsections.post-auth = []")
        .start();
    ttls("bob", "builder").log_in(&server).assert_refused();
    ttls("admin", "overseer").log_in(&server).assert_accepted();
}

#[test]
fn the_nas_is_never_told_to_account_under_someone_elses_name() {
    let server = two_sites("", "").start();
    let named = |device: &Supplicant| {
        let attributes = device.log_in(&server).assert_accepted().final_attributes();
        let mut names = attributes
            .iter()
            .filter(|line| line.contains("(User-Name)"));
        names
            .next()
            .unwrap()
            .split('\'')
            .nth(1)
            .unwrap()
            .replace(r"\\", r"\")
    };
    let borrowing = devices("bob", "builder", "admin@example.org");
    let anonymous = "anonymous@example.org";
    assert_eq!(
        borrowing.each_ref().map(named),
        [anonymous, anonymous, "bob"]
    );
    for own in ["bob@example.org", "anon7", "CORP\\bob"] {
        assert_eq!(named(&devices("bob", "builder", own)[1]), own);
    }
}

#[test]
fn a_proxied_tunnel_keeps_no_control_item_of_the_outer_name() {
    let home = config().start();
    let edit = "reply = { Tunnel-Private-Group-Id := \"%{%{control:Pool-Name}:-77}\" }";
    let proxy = Config::new()
        .users("admin Pool-Name := 10")
        .policy(format!("policy post-auth {{ {edit} }}"))
        .toml(format!(
            "home_servers.home = {{ address = '{}', secret = '{SECRET}' }}
             pools.main.servers = ['home']
             realms.NULL.pool = 'main'
             sections.post-auth = ['policy']",
            home.config.auth.address()
        ))
        .start();
    let device = peap("bob", "builder").set("anonymous_identity", "admin");
    let dialogue = device.log_in_at(&proxy.config.auth, &home.config);
    assert_eq!(dialogue.assert_accepted().vlans(), ["77"]);
}
