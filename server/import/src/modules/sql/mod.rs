//! sql and sqlcounter.

mod queries;
mod quotas;
mod url;

use radgate_pipeline::Section;

pub(super) use self::quotas::counter;
use super::draft::{Draft, Part};
use crate::findings::Weight;

/// What FreeRADIUS writes unencoded if it is not told otherwise.
const SAFE_CHARACTERS: &str =
    "@abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_: /";
/// These matter only through the queries that they are substituted into.
const PARTS_OF_QUERIES: [&str; 16] = [
    "dialect",
    "acct_table1",
    "acct_table2",
    "postauth_table",
    "authcheck_table",
    "authreply_table",
    "groupcheck_table",
    "groupreply_table",
    "usergroup_table",
    "client_table",
    "nas_table",
    "event_timestamp",
    "event_timestamp_epoch",
    "class",
    "group_attribute",
    "column_list",
];

pub(super) fn convert(mut draft: Draft) -> Part {
    let block = draft.block;
    let driver = block.text("driver").unwrap_or_else(|| "null".into());
    let url = match driver.trim_start_matches("rlm_sql_") {
        "null" => return draft.leave_out(Weight::LeftOut, "its driver reaches no database"),
        "sqlite" => url::sqlite(&mut draft),
        "postgresql" => url::postgres(&draft),
        "mysql" => url::mysql(&mut draft),
        _ => {
            return draft.leave_out(
                Weight::Blocking,
                "move the tables to SQLite, PostgreSQL or MySQL",
            );
        }
    };
    draft.put("url", url);
    block.pass_over(&PARTS_OF_QUERIES);
    block.pass_over(&["database", "sqlite", "mysql", "postgresql", "mongo", "pool"]);
    block.pass_over(&[
        "num_sql_socks",
        "connect_failure_retry_delay",
        "lifetime",
        "max_queries",
    ]);
    block.pass_over(&[
        "delete_stale_sessions",
        "deletestalesessions",
        "sqltracefile",
    ]);
    block.pass_over(&["simul_count_query", "simul_verify_query"]);
    block.pass_over_if("sqltrace", "no");
    let timeout = block.any(&["query_timeout"]);
    draft.put_seconds(
        "timeout",
        timeout.filter(|timeout| timeout.text() != "0"),
        5,
    );

    let name = block.any(&["sql_user_name"]);
    let name = name.and_then(|name| draft.vital_expansion(&name.text(), name));
    if let Some(name) = name.filter(|name| name != "%{User-Name}") {
        draft.put("user_name", name);
    }
    draft.put_switch("read_groups", block.switch(&["read_groups"]), true);
    draft.block_on(
        block.any(&["read_profiles"]).filter(|_| block.switch(&["read_profiles"]) == Some(false)),
        "profiles are always read: remove User-Profile and `default_profile` where they must not be",
    );
    if let Some(profile) = block.any(&["default_user_profile"]) {
        draft.put("default_profile", profile.text());
    }
    let safe = block.any(&["safe_characters", "safe-characters"]);
    if block.enabled(&["auto_escape"]).is_none() {
        draft.put(
            "safe_characters",
            safe.map_or(SAFE_CHARACTERS.into(), |safe| safe.text()),
        );
    }
    let reads_clients = block.enabled(&["read_clients", "readclients"]);
    if let Some(setting) = reads_clients {
        draft.put("read_clients", true);
        let what = "the `server` column of the clients' table is not read, nor are host names, and `%{client:...}` gives nothing for these clients";
        let instead = "if rows name a virtual server, give it a `listen` block and import again. Every client \
             may use every listener, so reject those clients by Client-Shortname in the other sites";
        // Beyond the main site and the inner one, a row may well name a stricter one.
        let servers = draft.context.root.inner_named("server");
        let weight = if servers.count() > 2 {
            Weight::Blocking
        } else {
            Weight::LeftOut
        };
        draft.report(weight, &setting.place, what, instead);
    }
    draft.report(
        Weight::Replaced,
        &block.place,
        "the rows are not examined: their values are not expanded, and an unknown attribute or a reply item with `==` fails the login",
        "look for rows with User-Password, Prefix, Suffix, Group or LDAP-Group, and try some users with `radgate explain`",
    );

    let mut sections = vec![Section::Authorize];
    queries::lookups(&mut draft, reads_clients.is_some());
    if queries::accounting(&mut draft) {
        sections.push(Section::Accounting);
    }
    if queries::post_auth(&mut draft) {
        sections.extend([Section::PostAuth, Section::PostAuthReject]);
    }
    quotas::add_all(&mut draft);
    draft.carry("sql", &sections)
}
