//! Names that MariaDB takes for one account are one account to everything after it.

use super::store::Store;
use crate::support::*;

const STOP: u32 = 2;

#[test]
fn an_accent_gives_no_second_session_no_more_guesses_and_no_way_around_an_entry() {
    let store = Store::mariadb();
    let rows = ["bea", "josé", "eve"].map(|name| [name, "Cleartext-Password", ":=", "pw"]);
    store.insert("radcheck", &rows);
    store.insert("radcheck", &[["bea", "Simultaneous-Use", ":=", "1"]]);
    let server = store
        .config()
        .users("eve Auth-Type := Reject")
        .toml(
            "modules = { sessions = {}, lockout.max_failures = 2 }
             sections.authorize = ['lockout', 'sql', 'files', 'pap']
             sections.post-auth = ['lockout', 'sessions']
             sections.post-auth-reject = ['lockout']
             sections.accounting = ['sessions']",
        )
        .start();
    let (nas, books) = (server.nas(), server.acct_nas());
    let device = |number: u8| attr(CALLING_STATION_ID, format!("02-00-00-00-00-0{number}"));

    nas.expect(&nas.pap("béa", "pw", &[device(1)]), ACCEPT);
    let session = [attr(USER_NAME, "béa"), device(1)];
    books.expect(&books.record("s-1", &session), ACCT_RESPONSE);
    for name in ["bea", "BEA", "beà"] {
        nas.expect(&nas.pap(name, "pw", &[device(2)]), REJECT);
    }
    let stop = [
        attr(ACCT_STATUS_TYPE, STOP.to_be_bytes()),
        attr(ACCT_SESSION_ID, "s-1"),
    ];
    let stop = books.request(ACCT_REQUEST, &[&stop[..], &session].concat());
    books.expect(&stop, ACCT_RESPONSE);
    nas.expect(&nas.pap("bea", "pw", &[device(2)]), ACCEPT);

    login(&server, "jose", "pw", ACCEPT);
    login(&server, "jose", "guess", REJECT);
    login(&server, "jòse", "guess", REJECT);
    login(&server, "josê", "pw", REJECT);
    server.wait_for_log("locked out");

    login(&server, "ève", "pw", REJECT);
}
