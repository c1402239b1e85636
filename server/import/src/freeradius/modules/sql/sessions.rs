//! The sql module's work in a `session` section, which is counting for Simultaneous-Use.

use radgate_pipeline::Section;

use super::instance::{Database, keep_outer_name, query_with};
use super::queries::{normalized, without_spaces};
use crate::findings::Impact;
use crate::freeradius::modules::builder::{Conversion, Instance, InstanceBuilder};

pub(in crate::freeradius::modules) fn convert(builder: &InstanceBuilder) -> Conversion {
    let (mut builder, block) = (builder.with_suffix("sessions"), builder.block);
    let missing = |impact, instead: &str| {
        let instead = instead.into();
        Conversion::from(Instance::Missing { impact, instead })
    };
    let Some(count) = block.first_of(&["simul_count_query"]) else {
        let instead = "it has no `simul_count_query`, and so counted nothing";
        return missing(Impact::NotNeeded, instead);
    };
    let Some(database) = Database::new(block) else {
        return match block.text("driver").as_deref() {
            None | Some("rlm_sql_null") => {
                missing(Impact::LeftOut, "its driver reaches no database")
            }
            _ => missing(Impact::Blocking, Database::INSTEAD),
        };
    };
    let mut verify = block.first_of(&["simul_verify_query"]);
    // The stock query for SQLite has this mistake.
    let by_group = "whereusername='%{sql-group}'";
    if let Some(query) =
        verify.take_if(|query| without_spaces(&normalized(query)).contains(by_group))
    {
        builder.report(
            Impact::Replaced,
            &query.place,
            "this query takes the group for the user, so it found no session and nobody was refused",
            "it is left out, and Simultaneous-Use is now enforced by `simul_count_query`",
        );
    }
    for (key, query) in [("count_query", Some(count)), ("verify_query", verify)] {
        if let Some(query) = query
            && let Some(text) = query_with(&builder, &database, &normalized(query), query, &[])
        {
            builder.put(key, text);
        }
    }
    let mut logs = builder.context.root.inner_named("log");
    if let Some(message) = logs.find_map(|log| log.setting("msg_denied")) {
        builder.put("message", message.text().replace('%', "%%"));
    }
    builder.report(
        Impact::Replaced,
        &count.place,
        "no NAS is asked whether a session lives, as `checkrad` did for a client with a `nas_type`, and a count that fails refuses the login",
        format!(
            "if your NASes send interims, set `stale_after` in `[modules.{}]`",
            builder.name
        ),
    );
    keep_outer_name(&mut builder);
    database.finish(builder, "sqlsessions", &[Section::PostAuth])
}
