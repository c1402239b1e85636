//! What `check` says about policies that load. Each lint reports only what is certain, and takes
//! time in proportion to the text.

mod branches;
mod early_return;
mod facts;
mod filters;
mod linter;
mod lists;
mod reply;
mod values;

use radgate_pipeline::{Build, Section, Usage};

pub use self::early_return::{EarlyReturn, early_returns};
use self::linter::Linter;
pub(crate) use self::reply::adds_to_reply;
use crate::definitions::{Definition, Definitions};
use crate::program::Program;

/// `definitions` have compiled to `program` without an error.
pub(crate) fn check(definitions: &Definitions, program: &Program, usage: &Usage, build: &Build) {
    let mut called = vec![false; program.policies.len()];
    for (callee, _) in program.policies.iter().flat_map(|policy| &policy.calls) {
        called[*callee] = true;
    }
    let may_be_migrated = early_return::is_rlm_policy_syntax(definitions, program);
    let edits_request_groups = definitions.all.iter().any(|definition| {
        values::edits_request_groups(&definition.location.source, &definition.body, build)
    });
    for (definition, called) in definitions.all.iter().zip(called) {
        let reach = usage.of(&definition.location.place());
        if reach.is_none() && !called {
            report_unused(definition, build);
        }
        let linter = Linter {
            build,
            source: &definition.location.source,
            sections: reach.map_or(&[], |reach| &reach.sections),
        };
        let reply_from = reach.and_then(|reach| reach.reply_from.as_deref());
        branches::check(linter, &definition.body);
        let reply_is_empty = !called && reach.is_some_and(|reach| !reach.reply_may_be_filled);
        filters::check(linter, &definition.body, reply_is_empty);
        values::check(linter, &definition.body, edits_request_groups);
        lists::check(linter, &definition.body);
        reply::check(linter, &definition.body, reply_from);
        if may_be_migrated {
            early_return::check(linter, &definition.body);
        }
    }
}

fn report_unused(definition: &Definition, build: &Build) {
    let name = &definition.name;
    let help = match Section::from_name(name) {
        Some(section) if section.name() == &**name => {
            format!("it runs only if `{section}` in radiusd.toml lists this policy module")
        }
        Some(section) => format!("the section's policy is `{section}`, in lower case"),
        None => format!("call it with `{name}()`, or remove it"),
    };
    let message = format!("the policy `{name}` is never called");
    build
        .loader
        .lint("unused-policy", &definition.location, message, help);
}
