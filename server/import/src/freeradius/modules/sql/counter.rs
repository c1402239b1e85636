//! sqlcounter, and the attributes that FreeRADIUS defines for each one.

use radgate_pipeline::Section;

use super::instance::{Database, keep_outer_name, query_with};
use super::queries::{normalized, without_spaces};
use crate::findings::Impact;
use crate::freeradius::modules::builder::{Conversion, InstanceBuilder};
use crate::freeradius::modules::usage::{CHECK_NAME, COUNTER_NAME, attribute_name};
use crate::freeradius::tree::Setting;

const SECTIONS: [Section; 3] = [
    Section::Authorize,
    Section::PostAuth,
    Section::PostAuthReject,
];

pub(in crate::freeradius::modules) fn convert(builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let name = |aliases| block.first_of(aliases).map(attribute_name);
    let Some(limit) = name(&CHECK_NAME) else {
        return builder.leave_out(Impact::Blocking, "give it a `check_name`, and import again");
    };
    let counter = name(&COUNTER_NAME).filter(|counter| *counter != limit);
    with_meter(builder, |builder| {
        builder.put("limit", limit);
        if let Some(counter) = counter {
            builder.put("counter", counter);
        }
        put_reply(builder);
        keep_outer_name(builder);
    })
}

/// For a counter whose attribute is tested in a file or a policy. FreeRADIUS runs the query at each
/// test. Here an instance without a limit runs it at the start of `authorize`.
pub(in crate::freeradius::modules) fn meter(builder: &InstanceBuilder) -> Conversion {
    let (builder, block) = (builder.with_suffix("usage"), builder.block);
    with_meter(builder, |builder| {
        let counter = block.first_of(&COUNTER_NAME).map(attribute_name);
        builder.put("counter", counter.unwrap_or_default());
        let query = block.text("query").unwrap_or_default().to_lowercase();
        let late = ["stripped-user-name", "realm}", "control:", "reply:", "tmp-"];
        if late.iter().any(|name| query.contains(name)) {
            builder.report(
                Impact::Blocking,
                &block.place,
                "the counter is read at the start of `authorize`, where its query may lack an attribute",
                format!("move `{}` to just before the test of its attribute", builder.name),
            );
        }
    })
}

fn with_meter(mut builder: InstanceBuilder, more: impl FnOnce(&mut InstanceBuilder)) -> Conversion {
    let block = builder.block;
    let Some(database) = Database::of(&builder) else {
        return builder.leave_out(Impact::Blocking, Database::INSTEAD);
    };
    let (Some(query), Some(reset)) = (block.first_of(&["query"]), block.text("reset")) else {
        let instead = "give it a `query` and a `reset`, and import again";
        return builder.leave_out(Impact::Blocking, instead);
    };
    block.ignore(&["dialect"]);
    let key = block.first_of(&["key"]).map(Setting::text);
    let key = key.unwrap_or_else(|| "User-Name".into());
    let key = key.trim_start_matches('&');
    builder.put("key", format!("%{{{key}}}"));
    builder.put("reset", reset.as_str());
    let day = builder
        .reader
        .number(block.first_of(&["reset_day"]), 1..=31);
    if let Some(day) = day.filter(|day| *day != 1) {
        builder.put("reset_day", day);
    }
    let text = normalized(query).replace("%%k", key).replace("%k", key);
    if let Some(counts) = stock_amount(&text, key).filter(|_| database.is_sqlite) {
        builder.put("counts", counts);
        builder.report(
            Impact::Replaced,
            &query.place,
            "the stock query for SQLite misreads the times in `radacct`, so the built-in count takes its place",
            "users who are over their limit are now refused",
        );
    } else {
        let letters = [('b', "%b"), ('e', "%e"), ('r', "%r")];
        let text = query_with(&builder, &database, &text, query, &letters);
        builder.put("query", text.unwrap_or_default());
    }
    more(&mut builder);
    database.finish(builder, "sqlcounter", &SECTIONS)
}

fn put_reply(builder: &mut InstanceBuilder) {
    let Some(setting) = builder.block.first_of(&["reply_name", "reply-name"]) else {
        return;
    };
    let name = attribute_name(setting);
    let attribute = builder.context.dictionary.by_name(&name);
    if attribute.is_some_and(|attribute| !attribute.data_type.is_unsigned()) {
        builder.put("reply", "");
        let what = format!("`{name}` holds no number, so it does not get the amount that is left");
        builder.report(Impact::LeftOut, &setting.place, what, "name one that does");
    } else if name != "Session-Timeout" {
        builder.put("reply", name);
    }
}

/// What one of the stock queries for SQLite is meant to count.
fn stock_amount(query: &str, key: &str) -> Option<&'static str> {
    const START: &str = "strftime('%%s',acctstarttime)";
    let of_user = format!("fromradacctwhereusername='%{{{}}}'", key.to_lowercase());
    let in_period = format!(
        "selectsum(acctsessiontime-greatest((%%b-{START}),0)){of_user}and({START}+acctsessiontime)>%%b"
    );
    let since_first = format!(
        "selectgreatest(strftime('%%s',now())-{START},0)asexpires{of_user}orderbyacctstarttimelimit1"
    );
    match without_spaces(query) {
        text if text == in_period => Some("time"),
        text if text == since_first => Some("elapsed"),
        _ => None,
    }
}
