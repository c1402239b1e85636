//! The columns of the `nas` table that restrict a client.

use super::store::Store;
use crate::clients::{assert_unknown, with_partner_site};
use crate::support::*;

fn start(store: &Store) -> Server {
    let config = with_partner_site(store.config()).toml(LENIENT).toml(
        "server = { require_message_authenticator = false, limit_proxy_state = false }
         clients.nas.address = '127.0.0.0/8'
         modules.sql.read_clients = true
         sections = { authorize = ['files', 'pap'], post-auth = [], post-auth-reject = [] }",
    );
    config.start()
}

fn rows_restrict_their_clients(store: &Store) {
    store.query(&format!(
        "ALTER TABLE nas ADD require_ma varchar(8) DEFAULT 'auto';
         ALTER TABLE nas ADD limit_proxy_state varchar(8);
         INSERT INTO nas (nasname, shortname, secret, server, require_ma, limit_proxy_state) VALUES
             ('127.0.0.2', 'partner', '{SECRET}', 'partner', 'auto', NULL),
             ('127.0.0.3', 'strict', '{SECRET}', 'default', 'yes', 'no'),
             ('127.0.0.4', 'limited', '{SECRET}', NULL, 'no', 'Yes'),
             ('127.0.0.5', 'lost', '{SECRET}', 'nowhere', 'no', 'no'),
             ('127.0.0.6', 'vague', '{SECRET}', '', 'maybe', 'no')"
    ));
    let server = start(store);
    let [partner, strict, limited] =
        ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|it| server.nas_at(it));
    partner.expect(&partner.pap("alice", "wholesale", &[]), ACCEPT);
    partner.expect(&partner.unsigned_alice(&[]), REJECT);
    strict.expect_silence(&strict.unsigned_alice(&[]));
    strict.expect(&strict.alice(&[]), ACCEPT);
    limited.expect_silence(&limited.unsigned_alice(&[attr(PROXY_STATE, "x")]));
    limited.expect(&limited.unsigned_alice(&[]), ACCEPT);
    // The client `nas` covers these two, and has their secret.
    for source in ["127.0.0.5", "127.0.0.6"] {
        assert_unknown(&server, &server.nas_at(source), source);
    }
    server.wait_for_log("`lost` is left out: there is no site `nowhere`");
    server.wait_for_log("`vague` is left out: its `require_ma`");
}

#[test]
fn on_sqlite() {
    rows_restrict_their_clients(&Store::sqlite());
}

#[test]
fn on_postgres() {
    rows_restrict_their_clients(&Store::postgres());
}

#[test]
fn on_mariadb() {
    rows_restrict_their_clients(&Store::mariadb());
}

#[test]
fn a_table_needs_none_of_those_columns() {
    let store = Store::sqlite();
    store.query("ALTER TABLE nas DROP server");
    store.insert("nas", &[["127.0.0.2", "plain", "secret-of-the-plain"]]);
    let server = start(&store);
    let nas = Nas::new(
        "127.0.0.2",
        server.config.auth.address(),
        "secret-of-the-plain",
    );
    nas.expect(&nas.alice(&[]), ACCEPT);
}
