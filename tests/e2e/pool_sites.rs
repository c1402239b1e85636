//! A pool's `site`, which answers in place of home servers, and its `proxy_site`.

use std::time::{Duration, Instant};

use crate::clients::with_partner_site;
use crate::support::*;

const PARTNER: &str = "alice@partner.example";

fn to_site(config: Config) -> Config {
    with_partner_site(config).toml(
        "pools.inside.site = 'partner'
         realms.'partner.example'.pool = 'inside'",
    )
}

#[test]
fn the_site_answers_and_its_reply_passes_through_post_auth() {
    let server = to_site(Config::new())
        .replying("outside")
        .toml(
            "server.reject_delay = '200ms'
             modules.detail.filename = 'detail'
             sites.partner.accounting = ['detail']",
        )
        .start();
    let nas = server.nas();
    let reply = nas.expect(
        &nas.pap(PARTNER, "wholesale", &[attr(PROXY_STATE, "hop")]),
        ACCEPT,
    );
    assert_eq!(reply.text(FILTER_ID), "partner");
    assert_eq!(reply.text(REPLY_MESSAGE), "outside");
    assert_eq!(reply.text(PROXY_STATE), "hop");
    nas.expect(&nas.chap(PARTNER, "wholesale"), ACCEPT);
    nas.expect(&nas.pap("alice", "wholesale", &[]), REJECT);

    // The first site has found this password for the stripped name.
    let sent = Instant::now();
    nas.expect(&nas.pap(PARTNER, "wonderland", &[]), REJECT);
    assert!(sent.elapsed() >= Duration::from_millis(200));

    let books = server.acct_nas();
    books.expect(
        &books.record("of-partner", &[attr(USER_NAME, PARTNER)]),
        ACCT_RESPONSE,
    );
    assert_contains(&server.config.read("detail"), "of-partner");

    let request = format!("User-Name = \"{PARTNER}\", User-Password = wholesale");
    let story = server.config.explain(&request);
    assert_contains(&story, "site partner");
    assert_contains(&story, "Access-Accept");
}

#[test]
fn a_request_is_not_proxied_a_second_time() {
    let server = to_site(Config::new())
        .file(
            "partner-users",
            "DEFAULT Auth-Type := Accept, Proxy-To-Realm := \"partner.example\"\n",
        )
        .start();
    login(&server, PARTNER, "any", REJECT);
    server.wait_for_log("cannot be proxied again");
}

#[test]
fn the_site_stands_in_only_once_every_server_is_dead() {
    let home = Home::accepting("one");
    let server = with_partner_site(Config::new())
        .proxy_to(&[&home])
        .policy("policy pre-proxy { proxy-request = { Filter-Id := \"around\" } }")
        .toml(
            "pools.main = { site = 'partner', proxy_site = 'around' }
             sites.around.pre-proxy = ['policy']
             home_servers.one = { response_window = '500ms', zombie_period = '100ms', status_check = 'none' }",
        )
        .start();
    let reply = login(&server, "alice@example.com", "wholesale", ACCEPT);
    assert!(reply.all(FILTER_ID).is_empty());
    assert_eq!(home.requests()[0].text(FILTER_ID), "around");

    home.set_silent(true);
    for _ in 0..2 {
        login(&server, "alice@example.com", "wholesale", REJECT);
    }
    let reply = login(&server, "alice@example.com", "wholesale", ACCEPT);
    assert_eq!(reply.text(FILTER_ID), "partner");
    login(&server, "alice@example.com", "wrong", REJECT);
}

#[test]
fn a_tunnel_that_ends_at_the_site_gains_nothing_by_its_outer_name() {
    let server = to_site(Config::new().with_eap())
        .users("boss Cleartext-Password := unknown, Group-Name := staff\n\tTunnel-Private-Group-Id = 7")
        .policy(
            "policy post-auth {
                 if (control:Group-Name == \"staff\") { reply = { Tunnel-Private-Group-Id := \"8\" } }
             }",
        )
        .toml(
            "sections.post-auth = ['policy']
             sites.partner = { authorize = ['partner-files', 'eap', 'mschap', 'pap'], authenticate = ['eap', 'mschap', 'pap'] }",
        )
        .start();
    let device = |password| {
        Supplicant::new("PEAP", "auth=MSCHAPV2", "alice", password)
            .set("anonymous_identity", "boss@partner.example")
    };
    let dialogue = device("wholesale").log_in(&server);
    assert_eq!(dialogue.assert_accepted().vlans(), [""]);
    server.wait_for_log("inner_user=alice");
    device("wonderland").log_in(&server).assert_refused();

    server.reload_with("realms.'partner.example'.proves_outer_name = true");
    let dialogue = device("wholesale").log_in(&server);
    assert_eq!(dialogue.assert_accepted().vlans(), ["8"]);
}
