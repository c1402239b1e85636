//! Debian's stock configuration with all that a billing system turns on, under FreeRADIUS and then
//! under radgate.

use std::collections::BTreeSet;

use super::stock::{adapt, assert_same, set};
use super::*;
use crate::sql::store::Store;

const SITE: &str = "sites-available/default";
const USERS: &str = "mods-config/files/authorize";

/// A site that listens on the ports of `ports`, with its counters, its pool and its sessions in
/// `store`.
pub(crate) fn billing_site(store: &Store, ports: &Config) -> Config {
    let (from, inner, certificates) = (stock_raddb(), Port::reserve(), Config::new());
    certificates.cert(&["new-ca"]);
    adapt(&from, [&ports.auth, &ports.acct, &inner], &certificates);
    let (dialect, url) = (store.dialect(), store.url());
    let parts: Vec<_> = url.split([':', '@', '/']).collect();
    let [_, _, _, login, password, server, port, database] = parts[..] else {
        panic!("{url} is not that of a server");
    };
    let account = format!(
        "{database}\nserver = {server}\nport = {port}\nlogin = {login}\npassword = \"{password}\""
    );
    for module in ["sql", "sqlcounter", "sqlippool"] {
        let file = format!("mods-enabled/{module}");
        from.write(&file, from.read(&format!("mods-available/{module}")));
        set(&from, &file, &[("dialect", &[dialect])]);
    }
    let driver = format!("rlm_sql_{dialect}");
    let settings: [(&str, &[&str]); 8] = [
        ("driver", &[&driver]),
        ("radius_db", &[&account]),
        ("tls_required", &["no"]),
        ("ca_file", &[]),
        ("ca_path", &[]),
        ("certificate_file", &[]),
        ("private_key_file", &[]),
        ("cipher", &[]),
    ];
    set(&from, "mods-enabled/sql", &settings);
    replace(&from, "radiusd.conf", "instantiate {", "instantiate {\nsql");
    let counters = "\t-sql\nnoresetcounter\nmonthlycounter\nexpire_on_login\n";
    replace(&from, SITE, "\t-sql\n", counters);
    for call in ["sql", "sqlippool", "sql_session_start"] {
        let site = from.read(SITE);
        from.write(
            SITE,
            site.replace(&format!("#\t{call}\n"), &format!("{call}\n")),
        );
    }
    from
}

fn fill(store: &Store) {
    store.empty();
    store.make_pool(&[("homes", "198.51.100.1"), ("homes", "198.51.100.2")]);
    let rows = [
        ["fresh", "Max-All-Session", ":=", "3600"],
        ["spent", "Max-All-Session", ":=", "1000"],
        ["uncounted", "Max-Daily-Session", ":=", "1"],
        ["unused", "Expire-After", ":=", "7200"],
        ["over", "Expire-After", ":=", "7200"],
        ["light", "Max-All-Session-Time", "<", "1001"],
        ["heavy", "Max-All-Session-Time", "<", "1000"],
        ["single", "Simultaneous-Use", ":=", "1"],
        ["double", "Simultaneous-Use", ":=", "2"],
        ["bundle", "Simultaneous-Use", ":=", "1"],
        ["ada", "Pool-Name", ":=", "homes"],
        ["ben", "Pool-Name", ":=", "homes"],
        ["cy", "Pool-Name", ":=", "homes"],
        ["fixed", "Pool-Name", ":=", "homes"],
        ["typo", "Pool-Name", ":=", "hoems"],
        ["quoted", "Tmp-String-0", ":=", "`of %{User-Name}`"],
        ["old", "User-Password", "==", "other"],
        ["a.ppp", "Suffix", "==", ".ppp"],
        ["filed", "Prefix", "==", "fi"],
    ];
    store.insert("radcheck", &rows);
    let passwords = rows.map(|[name, ..]| [name, "Cleartext-Password", ":=", "pw"]);
    store.insert("radcheck", &passwords);
    store.insert(
        "radreply",
        &[
            ["single", "Filter-Id", "=", "gone when refused"],
            ["bundle", "Port-Limit", "=", "2"],
            ["fixed", "Framed-IP-Address", "=", "203.0.113.9"],
            ["quoted", "Filter-Id", "=", "`%{control:Tmp-String-0}`"],
            ["quoted", "Callback-Id", "=", "`%{Calling-Station-Id}`"],
            ["quoted", "Idle-Timeout", "=", "`%{sql:SELECT 6 * 7}`"],
            ["quoted", "Reply-Message", "=", "\"%{User-Name}\""],
        ],
    );
    for name in [
        "fresh",
        "spent",
        "uncounted",
        "over",
        "light",
        "heavy",
        "filed",
    ] {
        store.add_session(name, now() - 9000, 1000);
    }
}

/// Each question with its answer, and what the tables then hold.
fn answers(store: &Store, ports: &Config) -> Vec<String> {
    fill(store);
    let client = ports.radclient(SECRET);
    let session = |name: &str, port: u32, device: u32| {
        format!(
            "User-Name = {name}, NAS-IP-Address = 192.0.2.1, NAS-Port = {port}, \
             Calling-Station-Id = device-{device}, Acct-Session-Id = s{port}"
        )
    };
    let login = |name: &str, port, device| {
        let answer = client.auth(&(session(name, port, device) + ", User-Password = pw"));
        format!(
            "{name} {port}: {} {}",
            answer.code,
            answer.attributes.join(", ")
        )
    };
    let record = |name: &str, port, more: &str| {
        let request = format!("{}, Acct-Status-Type = {more}", session(name, port, port));
        format!("{name} {more}: {}", client.acct(&request).code)
    };
    let mut answers = Vec::new();
    let names = "fresh spent uncounted unused over light heavy quoted old a.ppp filed fixed typo";
    for (name, port) in names.split(' ').zip(100..) {
        answers.push(login(name, port, port));
    }
    let chap = client.auth(&(session("old", 99, 99) + ", CHAP-Password = pw"));
    answers.extend([
        format!("old by CHAP: {}", chap.code),
        login("single", 1, 1),
        login("single", 2, 2),
        record("single", 1, "Start"),
        record("single", 1, "Start, Acct-Delay-Time = 1"),
        record("single", 1, "Stop, Acct-Session-Time = 1"),
        login("single", 2, 2),
        login("double", 3, 3),
        login("double", 4, 4),
        login("double", 5, 5),
        login("bundle", 6, 6),
        login("bundle", 7, 7),
        login("bundle", 8, 6),
        login("ada", 11, 11),
        login("ben", 12, 12),
        login("cy", 13, 13),
        record("ben", 12, "Start, Framed-IP-Address = 198.51.100.2"),
        login("ada", 11, 11),
        record("ada", 11, "Stop, Framed-IP-Address = 198.51.100.1"),
    ]);
    // The clock must have moved on for the queries that were prepared earlier.
    std::thread::sleep(std::time::Duration::from_millis(1600));
    answers.extend([
        login("cy", 13, 13),
        store.query("SELECT framedipaddress, username, pool_key FROM radippool ORDER BY 1"),
        store.query(
            "SELECT username, acctsessionid, CASE WHEN acctstoptime IS NULL THEN 'open' END \
             FROM radacct ORDER BY 1, 2",
        ),
    ]);
    answers
}

/// Makes `edit` to the site first.
fn compare(store: &Store, edit: impl Fn(&Config)) {
    let to = Config::empty();
    let from = billing_site(store, &to);
    let entry = "filed Max-All-Session-Time > 999\n\tFilter-Id := \"over the count\"\n";
    from.write(USERS, format!("{entry}{}", from.read(USERS)));
    edit(&from);
    fill(store);
    import(&from, &to);
    assert_loads(&to);

    let freeradius = run_freeradius(&from);
    let theirs = answers(store, &to);
    drop(freeradius);
    let all = theirs.join("\n");
    for expected in [
        "fresh 100: Access-Accept Session-Timeout = 2600",
        "Your maximum never usage time has been reached",
        "uncounted 102: Access-Accept",
        "over 104: Access-Reject",
        "light 105: Access-Accept",
        "heavy 106: Access-Reject",
        "Filter-Id = \"of quoted\", Callback-Id = \"device-107\", Idle-Timeout = 42",
        "old by CHAP: Access-Accept",
        "over the count",
        "single 2: Access-Reject Reply-Message = \"You are already logged in - access denied\"",
        "access denied (2)",
        "bundle 8: Access-Accept",
        "198.51.100.1|cy|13",
    ] {
        assert_contains(&all, expected);
    }
    let server = to.start();
    assert_same(&theirs, &answers(store, &server.config));
    server.wait_for_log("there is no pool `hoems` in radippool");
}

/// Since 3.2.2, the policy sets no Acct-Status-Type.
fn with_newer_policy(from: &Config) {
    replace(
        from,
        "policy.d/accounting",
        "Acct-Status-Type := Start",
        "Tmp-Integer-0 := 1",
    );
}

/// As the comments in `queries.conf` advise for `sql_session_start`.
fn with_start_as_update(from: &Config, dialect: &str) {
    let file = format!("mods-config/sql/main/{dialect}/queries.conf");
    let text = from.read(&file);
    let (before, start) = text.split_once("\t\tstart {").unwrap();
    let start = start.replacen("\t-query = ", "\tother = ", 1);
    let start = start.replacen("\tquery = ", "\t-query = ", 1);
    let start = start.replacen("\tother = ", "\tquery = ", 1);
    from.write(&file, format!("{before}\t\tstart {{{start}"));
}

/// Loads the stock procedure, and has the pool call it as the comments in `queries.conf` show.
fn with_procedure(from: &Config, store: &Store, call: &str) {
    let directory = format!("mods-config/sql/ippool/{}", store.dialect());
    fill(store);
    store.query(&from.read(&format!("{directory}/procedure.sql")));
    let file = format!("{directory}/queries.conf");
    let queries = format!(
        "allocate_begin = \"\"\nallocate_commit = \"\"\nallocate_existing = \"\"\n\
         allocate_update = \"\"\nallocate_find = \"{call}\"\n"
    );
    let stock = from.read(&file);
    let check =
        "pool_check = \"SELECT id FROM radippool WHERE pool_name = '%{control:Pool-Name}'\"\n";
    let (_, accounting) = stock.split_once("\nstart_update").unwrap();
    from.write(&file, format!("{queries}{check}start_update{accounting}"));
}

fn arguments(called: &str) -> String {
    format!(
        "fr_allocate_previous_or_new_framedipaddress('%{{control:Pool-Name}}', '%{{User-Name}}', \
         '%{{Calling-Station-Id}}', {called} '%{{NAS-IP-Address}}', '${{pool_key}}', ${{lease_duration}})"
    )
}

/// Both servers lease from one table at once.
fn share_a_pool(store: &Store) {
    let (to, ports) = (Config::empty(), Config::empty());
    let addresses: Vec<_> = (1..=60).map(|host| format!("198.51.100.{host}")).collect();
    store.empty();
    store.make_pool(&Vec::from_iter(
        addresses.iter().map(|address| ("homes", &**address)),
    ));
    let rows = [
        ["ada", "Cleartext-Password", ":=", "pw"],
        ["ada", "Pool-Name", ":=", "homes"],
    ];
    store.insert("radcheck", &rows);
    import(&billing_site(store, &to), &to);
    let from = billing_site(store, &ports);
    let (_freeradius, server) = (run_freeradius(&from), to.start());
    let login = |nas: &Nas, port| nas.pap("ada", "pw", &[integer(NAS_PORT, port)]);
    let address = |reply: Packet| {
        let host = reply.one(FRAMED_IP_ADDRESS)[3];
        format!("Framed-IP-Address = 198.51.100.{host}")
    };
    let client = ports.radclient(SECRET);
    let (theirs, ours) = std::thread::scope(|scope| {
        let theirs = scope.spawn(|| {
            let request = |port| format!("User-Name = ada, User-Password = pw, NAS-Port = {port}");
            // FreeRADIUS gives no address if MariaDB picks its transaction to end a deadlock.
            Vec::from_iter((100..130).flat_map(|port| client.auth(&request(port)).attributes))
        });
        let (nas, mut ours) = (server.nas(), Vec::new());
        for first in (0..30).step_by(3) {
            // FreeRADIUS's client is slower, and the two must overlap.
            std::thread::sleep(std::time::Duration::from_millis(100));
            let logins = Vec::from_iter((first..first + 3).map(|port| login(&nas, port)));
            ours.extend(nas.expect_all(&logins, ACCEPT).into_iter().map(address));
        }
        (theirs.join().unwrap(), ours)
    });
    assert!(!theirs.is_empty());
    let distinct = BTreeSet::from_iter(theirs.iter().chain(&ours));
    assert_eq!(distinct.len(), theirs.len() + ours.len());
}

#[test]
fn on_mariadb() {
    let store = Store::mariadb();
    compare(&store, |_| {});
    compare(&store, |from| {
        with_newer_policy(from);
        with_start_as_update(from, "mysql");
        let call = format!("CALL {}", arguments("'%{Called-Station-Id}',"));
        with_procedure(from, &store, &call);
    });
    share_a_pool(&store);
}

#[test]
fn on_postgresql() {
    let store = Store::postgres();
    compare(&store, |_| {});
    compare(&store, |from| {
        with_newer_policy(from);
        // Another column makes the accounting queries the site's own.
        store.query("ALTER TABLE radacct ADD note text");
        let file = "mods-config/sql/main/postgresql/queries.conf";
        replace(from, file, "ConnectInfo_start = ", "note = ");
        with_procedure(from, &store, &format!("SELECT {}", arguments("")));
    });
    share_a_pool(&store);
}
