//! sqlippool. Its queries are always carried over, because they differ from version to version, and
//! a FreeRADIUS that shares the table goes on using them.

use radgate_pipeline::Section;

use super::instance::{Database, query_with};
use super::queries::{normalized, without_spaces};
use crate::findings::Impact;
use crate::freeradius::modules::builder::{Conversion, InstanceBuilder};
use crate::freeradius::tree::{Block, Setting};

const QUERIES: [&str; 11] = [
    "allocate_clear",
    "allocate_existing",
    "allocate_requested",
    "allocate_find",
    "allocate_update",
    "pool_check",
    "start_update",
    "alive_update",
    "stop_clear",
    "on_clear",
    "off_clear",
];
const STAGES: [&str; 6] = ["allocate", "start", "alive", "stop", "on", "off"];
const TRANSACTION_WORDS: [&str; 8] = [
    "",
    "begin",
    "beginwork",
    "begintransaction",
    "beginexclusive",
    "beginimmediate",
    "starttransaction",
    "commit",
];

pub(in crate::freeradius::modules) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let Some(database) = Database::of(&builder) else {
        return builder.leave_out(Impact::Blocking, Database::INSTEAD);
    };
    let text = |key| setting(block, key).map(Setting::text);
    let given = |key| text(key).filter(|text| !text.is_empty());
    let table = given("ippool_table").unwrap_or_else(|| "radippool".into());
    if table != "radippool" {
        builder.put("table", table);
    }
    let pool_name = given("pool_name").unwrap_or_else(|| "Pool-Name".into());
    // Older versions have a pool's name here, which only `%P` reads.
    let is_attribute = builder.context.dictionary.by_name(&pool_name).is_some();
    if pool_name != "Pool-Name" && is_attribute {
        builder.put("pool_name", pool_name.as_str());
    }
    let ipv6 = block
        .enabled(&["ipv6"])
        .map(|_| "Framed-IPv6-Prefix".into());
    let attribute = given("attribute_name").or(ipv6);
    if let Some(attribute) = attribute.filter(|name| name != "Framed-IP-Address") {
        builder.put("attribute", attribute);
    }
    let requested = given("req_attribute_name");
    if let Some(name) = requested.filter(|_| given("allocate_requested").is_some()) {
        builder.put("requested_attribute", name);
    }
    builder.put_boolean(
        "allow_duplicates",
        block.boolean(&["allow_duplicates"]),
        false,
    );
    let lease = setting(block, "lease_duration");
    let lease = builder.reader.number(lease, 1..=10 * 366 * 86_400);
    let lease = lease.unwrap_or(86_400);
    if lease != 3600 {
        builder.put("lease", format!("{lease}s"));
    }
    if text("allocate_begin").is_some_and(|begin| begin.trim().is_empty()) {
        builder.put("transaction", false);
    }
    report_odd_transactions(&builder);

    let lease = lease.to_string();
    let letters = [('I', "%I"), ('J', &*lease), ('P', &*pool_name)];
    let mut all_queries = String::new();
    for key in QUERIES {
        let query = setting(block, key)
            .and_then(|query| query_with(&builder, &database, &normalized(query), query, &letters));
        let query = query.unwrap_or_default();
        all_queries += &without_spaces(&query);
        builder.put_at(&["queries", key], query);
    }
    // A stored procedure hides the columns, but the accounting queries show them.
    let has_stock_columns = ["expiry_time", "pool_key", "username", "callingstationid"]
        .iter()
        .all(|column| all_queries.contains(column));
    if !has_stock_columns {
        builder.put("queries.fill", "");
    }
    put_static_table(&mut builder, &database, has_stock_columns);
    if let Some(messages) = block.block("messages") {
        messages.mark_all_read();
        if builder.context.usage.mentions("Module-Success-Message") {
            let what = "the pool sets no Module-Success-Message";
            let instead = "log reply:Framed-IP-Address and control:Pool-Name";
            builder.report(Impact::LeftOut, &messages.place, what, instead);
        }
    }
    // These matter only through the queries that they are substituted into.
    for key in ["dialect", "pool_key", "skip_locked", "default_pool"] {
        setting(block, key);
    }
    setting(block, "allocate_clear_timeout");
    database.finish(
        builder,
        "sqlippool",
        &[Section::PostAuth, Section::Accounting],
    )
}

/// FreeRADIUS 2 has hyphens in the names.
fn setting<'a>(block: &'a Block, key: &str) -> Option<&'a Setting> {
    block.setting(key).or(block.setting(&key.replace('_', "-")))
}

fn report_odd_transactions(builder: &InstanceBuilder) {
    for stage in STAGES {
        setting(builder.block, &format!("{stage}_rollback"));
        for end in ["begin", "commit"] {
            let key = format!("{stage}_{end}");
            if let Some(query) = setting(builder.block, &key)
                && !TRANSACTION_WORDS.contains(&&*without_spaces(&query.text()))
            {
                builder.report(
                    Impact::Blocking,
                    &query.place,
                    format!("`{key}` does more than mark a transaction, and is not run"),
                    "put what it does into a stored procedure, and call that from the pool's query",
                );
            }
        }
    }
}

fn put_static_table(builder: &mut InstanceBuilder, database: &Database, has_stock_columns: bool) {
    let table = database.block.text("authreply_table").unwrap_or_default();
    let query = database.block.text("authorize_reply_query");
    let stock = format!("attribute,value,opfrom{}where", table.to_lowercase());
    let usage = &builder.context.usage;
    let has_replies = query.is_some_and(|query| without_spaces(&query).contains(&stock))
        && usage.section_calls("authorize", &database.block.label());
    if !has_replies || !has_stock_columns {
        return builder.put("static_table", "");
    }
    builder.report(
        Impact::Replaced,
        &builder.block.place,
        format!("an address that `{table}` gives to a user is never leased to another"),
        format!("give a large `{table}` an index on `value`, or set `static_table = \"\"`"),
    );
    if table != "radreply" {
        builder.put("static_table", table);
    }
}
