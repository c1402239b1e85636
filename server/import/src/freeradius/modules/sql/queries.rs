//! Tells the queries that do what the built-in ones do from those that must be carried over.

use std::sync::LazyLock;

use regex::bytes::Regex;

use crate::findings::Impact;
use crate::freeradius::modules::builder::InstanceBuilder;
use crate::freeradius::raddb::pattern;
use crate::freeradius::tree::{Block, Setting};

/// Our key, FreeRADIUS's, and the columns, table, key and order of the built-in query.
const LOOKUPS: [(&str, &str, [&str; 4]); 5] = [
    (
        "check",
        "authorize_check_query",
        [USER_ITEMS, "radcheck", BY_USER, "id"],
    ),
    (
        "reply",
        "authorize_reply_query",
        [USER_ITEMS, "radreply", BY_USER, "id"],
    ),
    (
        "groups",
        "group_membership_query",
        ["groupname", "radusergroup", BY_USER, "priority"],
    ),
    (
        "group_check",
        "authorize_group_check_query",
        [GROUP_ITEMS, "radgroupcheck", BY_GROUP, "id"],
    ),
    (
        "group_reply",
        "authorize_group_reply_query",
        [GROUP_ITEMS, "radgroupreply", BY_GROUP, "id"],
    ),
];
const USER_ITEMS: &str = "id,username,attribute,value,op";
const GROUP_ITEMS: &str = "id,groupname,attribute,value,op";
const BY_USER: &str = "username='%{sql-user-name}'";
const BY_GROUP: &str = "groupname='%{sql-group}'";

/// Our key, the block of 3.x, and the setting of 2.x.
const RECORDS: [(&str, &str, &str); 5] = [
    ("start", "start", "accounting_start_query"),
    (
        "interim_update",
        "interim-update",
        "accounting_update_query",
    ),
    ("stop", "stop", "accounting_stop_query"),
    ("accounting_on", "accounting-on", "accounting_onoff_query"),
    ("accounting_off", "accounting-off", "accounting_onoff_query"),
];
/// What the built-in writes draw on. A name that ends in a hyphen stands for all that start so.
const SESSION_ATTRIBUTES: [&str; 13] = [
    "acct-",
    "nas-",
    "framed-",
    "sql-user-name",
    "user-name",
    "realm",
    "event-timestamp",
    "connect-info",
    "called-station-id",
    "calling-station-id",
    "service-type",
    "delegated-ipv6-prefix",
    "x-ascend-session-svr-key",
];
const LOGIN_ATTRIBUTES: [&str; 5] = [
    "sql-user-name",
    "user-name",
    "user-password",
    "chap-password",
    "packet-type",
];
/// What the built-in writes fill, and the columns of FreeRADIUS 2 that nothing reads.
const COLUMNS: &str = "acctsessionid acctuniqueid username realm class nasipaddress nasportid \
    nasporttype calledstationid callingstationid connectinfo_start connectinfo_stop acctauthentic \
    servicetype framedprotocol framedipaddress framedipv6address framedipv6prefix framedinterfaceid \
    delegatedipv6prefix acctinputoctets acctoutputoctets acctsessiontime acctstarttime \
    acctupdatetime acctstoptime acctinterval acctterminatecause reloadtime pass reply authdate \
    acctstartdelay acctstopdelay xascendsessionsvrkey";

static WRITTEN_COLUMNS: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"\binto\s+[\w.`]+\s*\(([^)]*)\)"));
static ASSIGNED_COLUMN: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?:\bset\s|,)\s*(\w+)\s*="));
static WRITTEN_TABLE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i)(?:^\s*update|\binto)\s+([\w.`]+)"));
static ATTRIBUTE: LazyLock<Regex> = LazyLock::new(|| pattern(r"%\{(?:\w+:)?(\w[\w-]*)"));
static GROUP: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?i)%\{[\w-]*SQL-Group\}"));

pub(super) fn lookups(builder: &mut InstanceBuilder, reads_clients: bool) {
    let block = builder.block;
    for (ours, theirs, [columns, table, key, order]) in LOOKUPS {
        let path = format!("queries.{ours}");
        let Some(setting) = block.first_of(&[theirs]) else {
            builder.put(&path, "");
            continue;
        };
        let query = normalized(setting);
        if without_spaces(&query) != format!("select{columns}from{table}where{key}orderby{order}") {
            let query = builder.required_expansion(&query, setting);
            builder.put(&path, query.unwrap_or_default());
        }
    }
    if let Some(setting) = block
        .first_of(&["client_query", "nas_query"])
        .filter(|_| reads_clients)
    {
        let query = normalized(setting);
        if without_spaces(&query) != "selectid,nasname,shortname,type,secret,serverfromnas" {
            builder.put("queries.clients", query);
        }
    }
}

/// Says whether the instance stores accounting.
pub(super) fn accounting(builder: &mut InstanceBuilder) -> bool {
    let block = builder.block;
    let section = block.block("accounting");
    let types = section.and_then(|section| section.block("type"));
    let lists = RECORDS.map(|(ours, kind, old_name)| {
        let mut queries = queries_of(types.and_then(|types| types.block(kind)));
        queries.extend(block.first_of(&[old_name]));
        queries.extend(block.first_of(&[&format!("{old_name}_alt")]));
        (ours, queries)
    });
    let at_login = queries_of(types.and_then(|types| types.block("post-auth")));
    block.ignore(&["accounting"]);
    let all: Vec<_> = lists.iter().flat_map(|(_, queries)| queries).collect();
    let Some(first) = all.first() else {
        return false;
    };
    // Such a Start looks for the row of `sql_session_start` by the user and the port.
    let [(_, starts), ..] = &lists;
    let starts_with_update = starts.first().is_some_and(|query| {
        let text = without_spaces(&query.text());
        text.starts_with("update") && text.contains("whereusername")
    });
    let is_built_in =
        |query: &&Setting| is_stock(query, &["radacct", "nasreload"], &SESSION_ATTRIBUTES);
    if all.iter().copied().chain(&at_login).all(is_built_in) && !starts_with_update {
        let mut calls = builder.context.usage.words();
        if at_login.is_empty() && calls.any(|word| word.ends_with(".accounting")) {
            put_writes(builder, "session_start", &[]);
        }
        builder.report(
            Impact::Replaced,
            &first.place,
            "the built-in statements write `radacct`, and need `acctupdatetime` and a unique `acctuniqueid`",
            "add those to a 2.x table; if you changed what the queries do, write yours under `queries`",
        );
        return true;
    }
    for (ours, queries) in lists {
        put_writes(builder, ours, &queries);
    }
    put_writes(builder, "session_start", &at_login);
    true
}

/// Says whether the instance records logins.
pub(super) fn post_auth(builder: &mut InstanceBuilder) -> bool {
    let mut queries = queries_of(builder.block.block("post-auth"));
    queries.extend(builder.block.first_of(&["postauth_query"]));
    builder.block.ignore(&["post-auth"]);
    let Some(first) = queries.first() else {
        return false;
    };
    let what = "passwords are not written to the table of logins";
    builder.reader.findings.not_needed(&first.place, what);
    if !queries
        .iter()
        .all(|query| is_stock(query, &["radpostauth"], &LOGIN_ATTRIBUTES))
    {
        put_writes(builder, "post_auth", &queries);
    }
    true
}

fn queries_of(block: Option<&Block>) -> Vec<&Setting> {
    let mut queries = block
        .map(|block| block.settings("query"))
        .unwrap_or_default();
    queries.retain(|query| !query.text().trim().is_empty());
    queries
}

fn put_writes(builder: &mut InstanceBuilder, ours: &str, queries: &[&Setting]) {
    // In 3.x `%M` is the microseconds, which we lack.
    let translate = |query: &&Setting| {
        builder.expansion(&normalized(query).replace("%S.%M", "%S"), &query.place)
    };
    match queries.iter().map(translate).collect::<Option<Vec<_>>>() {
        Some(translated) => builder.put_at(&["queries", ours], translated),
        None => {
            builder.put_at(&["queries", ours], Vec::<String>::new());
            let what = format!("the `{ours}` queries cannot be expanded, so nothing is written");
            let instead = "write them under `queries`";
            builder.report(Impact::LeftOut, &queries[0].place, what, instead);
        }
    }
}

/// The stock writes differ with each version and database. What they share is their tables, their
/// columns and the attributes that they store.
fn is_stock(query: &Setting, tables: &[&str], stored: &[&str]) -> bool {
    let text = query.text().to_lowercase();
    let names = |pattern: &Regex| -> Vec<String> {
        let found = pattern.captures_iter(text.as_bytes());
        found
            .map(|found| String::from_utf8_lossy(&found[1]).into())
            .collect()
    };
    let is_stored = |name: &String| {
        let covers =
            |known: &&str| name == known || (known.ends_with('-') && name.starts_with(known));
        stored.iter().any(covers)
    };
    let written = names(&WRITTEN_TABLE);
    let columns = [names(&WRITTEN_COLUMNS), names(&ASSIGNED_COLUMN)].concat();
    let mut columns = columns.iter().flat_map(|list| list.split(','));
    !written.is_empty()
        && columns.all(|column| COLUMNS.split(' ').any(|known| known == column.trim()))
        && written.iter().all(|table| tables.contains(&table.as_str()))
        && names(&ATTRIBUTE).iter().all(is_stored)
}

/// On one line, with the group under our name for it.
pub(super) fn normalized(query: &Setting) -> String {
    let (mut result, mut is_quoted) = (String::new(), false);
    for letter in query.text().trim().chars() {
        is_quoted ^= letter == '\'';
        if is_quoted || !matches!(letter, ' ' | '\t') {
            result.push(letter);
        } else if !result.ends_with(' ') {
            result.push(' ');
        }
    }
    let renamed = GROUP.replace_all(result.as_bytes(), &b"%{SQL-Group}"[..]);
    String::from_utf8_lossy(&renamed).into_owned()
}

pub(super) fn without_spaces(query: &str) -> String {
    let words: String = query.split_whitespace().collect();
    words.trim_end_matches(';').to_lowercase()
}
