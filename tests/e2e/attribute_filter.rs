//! The attr_filter module.

use crate::support::*;

fn filtering(section: &str, rules: &str, home: &Home) -> Server {
    Config::new()
        .proxy_to(&[home])
        .toml("realms.DEFAULT.pool = 'main'")
        .toml(format!("sections.{section} = ['filter']"))
        .toml("modules.filter = { type = 'attr_filter', filename = 'attrs', key = '%{Realm}' }")
        .file("attrs", rules)
        .start()
}

#[test]
fn a_home_servers_reply_keeps_only_what_its_realm_allows() {
    let rules = "example.com
	Session-Timeout <= 3600,
	Idle-Timeout <= 600,
	Fall-Through = Yes

DEFAULT
	Reply-Message =* ANY,
	Filter-Id := guest
";
    let (hello, hour) = (attr(REPLY_MESSAGE, "hello"), integer(SESSION_TIMEOUT, 3600));
    let offered = vec![
        hello.clone(),
        hour.clone(),
        integer(IDLE_TIMEOUT, 601),
        vsa(EXAMPLE_VENDOR, attr(1, "admin")),
    ];
    let home = Home::scripted("one", move |_| Some((ACCEPT, offered.clone())));
    let server = filtering("post-proxy", rules, &home);
    let nas = server.nas();
    let (guest, hop) = (attr(FILTER_ID, "guest"), attr(PROXY_STATE, "hop"));
    let reply = |name| {
        nas.expect(&nas.pap(name, "pw", std::slice::from_ref(&hop)), ACCEPT)
            .attributes()
    };
    assert_eq!(
        reply("bob@Example.COM"),
        [hello.clone(), hour, guest.clone(), hop.clone()]
    );
    assert_eq!(reply("bob@elsewhere"), [hello, guest, hop.clone()]);
}

#[test]
fn a_relaxed_filter_removes_only_what_it_names() {
    let home = Home::accepting("one");
    let server = filtering(
        "pre-proxy",
        "DEFAULT\n\tRelax-Filter = Yes,\n\tCalling-Station-Id !* ANY\n",
        &home,
    );
    let nas = server.nas();
    let more = [
        attr(CALLING_STATION_ID, "private"),
        attr(NAS_IDENTIFIER, "public"),
    ];
    nas.expect(&nas.pap("bob@example.com", "pw", &more), ACCEPT);
    let seen = home.take();
    assert!(seen.all(CALLING_STATION_ID).is_empty());
    assert_eq!(seen.text(NAS_IDENTIFIER), "public");
}
