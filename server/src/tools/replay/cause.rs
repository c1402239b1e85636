//! Finds the line that makes two configurations treat a request differently.
//!
//! The two traces are aligned by what their steps say. The search starts at the first step that
//! only one trace has and that bears on the change, and goes back through the conditions that led
//! to it and the edits that those read. Where no file has a line for it, a changed setting does.

use radgate_pipeline::ListName;
use radgate_pipeline::trace::Step;
use radgate_radius::known;

use super::alignment::{Aligned, Alignment};
use super::arrival::Arrivals;
use super::change::{Change, name_in};
use super::comparison::{Cause, ChangedSettings, Comparison, Origin, Side};
use super::recorded::Skip;
use crate::engine::dry_run::DryRunResult;

/// The attributes by which the server and the standard modules decide, stored passwords aside.
const DECIDING: [&str; 9] = [
    "Auth-Type",
    "Response-Packet-Type",
    "Proxy-To-Realm",
    "Expiration",
    "Login-Time",
    "SMB-Account-CTRL",
    "SMB-Account-CTRL-TEXT",
    "User-Name",
    "Stripped-User-Name",
];

pub(super) fn of_discard(arrivals: &Arrivals, settings: &ChangedSettings) -> Cause {
    let sides = [&arrivals.new, &arrivals.old];
    let reason = sides
        .iter()
        .find_map(|arrival| arrival.scenario.as_ref().err());
    let of_client = |key: &[&str]| {
        let mut clients = sides.iter().filter_map(|arrival| arrival.client);
        clients.find_map(|client| settings.under(&[&["clients", &*client.name], key].concat()))
    };
    let found = match reason {
        Some(Skip::NotForUs) => settings.under(&["listen"]),
        Some(Skip::Unsigned) => ["require_message_authenticator", "limit_proxy_state"]
            .into_iter()
            .find_map(|key| of_client(&[key]).or_else(|| settings.under(&["server", key]))),
        Some(Skip::WrongSecret) => of_client(&["secret"]).or_else(|| {
            // The secret is kept outside the file.
            settings.secret_of(&arrivals.new.client?.name)
        }),
        _ => of_client(&["address"]),
    };
    found.or_else(|| of_client(&[])).unwrap_or_else(|| Cause {
        origin: Origin::Unknown,
        text: "the client is not admitted alike".into(),
    })
}

pub(super) fn of_change(
    change: &Change,
    runs: [&DryRunResult; 2],
    comparison: &Comparison,
) -> Cause {
    let alignment = Alignment::new(runs, comparison);
    let start = alignment
        .first_unmatched(|step| bears_on(change, step, runs, &alignment))
        .or_else(|| {
            alignment.first_unmatched(|step| step.event.place.is_some() && change.route.is_none())
        });
    let root = start.map(|start| alignment.root_of(start));
    let settings = &comparison.settings;
    let (section, module) = match root {
        Some(root) => alignment.surroundings(root),
        None => (None, None),
    };
    // A module that only one side runs is there, or missing, because of its section's list.
    let listing = section.filter(|_| module.is_some_and(|module| !module.is_matched));
    if let Some(cause) = listing.and_then(|section| settings.of_section(section.name())) {
        return cause;
    }
    if let Some(step) = root.map(|root| alignment.step(root))
        && let Some(place) = &step.event.place
    {
        return Cause {
            origin: Origin::at(step.side, place),
            text: step.event.to_string(),
        };
    }
    let of_module = |step: &Aligned| match &step.event.step {
        Step::Module(name) => settings.under(&["modules", name]),
        _ => None,
    };
    module
        .and_then(of_module)
        .or_else(|| of_route(runs, comparison))
        .or_else(|| alignment.steps().find_map(of_module))
        .or_else(|| settings.first_of_any_request())
        .unwrap_or_else(|| Cause {
            origin: Origin::Unknown,
            text: runs[1]
                .verdict
                .reason
                .display(&comparison.new.pipeline)
                .to_string(),
        })
}

fn bears_on(
    change: &Change,
    step: &Aligned,
    runs: [&DryRunResult; 2],
    alignment: &Alignment,
) -> bool {
    let event = step.event;
    match &event.step {
        Step::Added(list, pair) | Step::Removed(list, pair) => {
            let name = name_in(pair);
            match list {
                _ if change.is_of_decision() => {
                    let is_password =
                        *list == ListName::Control && alignment.is_changed_secret(name);
                    is_password || DECIDING.contains(&name)
                }
                ListName::Reply | ListName::ProxyReply => change.reply.touches(name),
                ListName::Control => false,
                _ => {
                    change.proxied.touches(name)
                        || (name == "Stripped-User-Name" && change.proxied.touches("User-Name"))
                }
            }
        }
        Step::Note(_) if change.is_of_decision() && event.place.is_some() => {
            let run = runs[usize::from(step.side == Side::New)];
            event.place.as_ref() == run.verdict.reason.place()
        }
        Step::Module(_) => change.is_of_decision() && event.code.is_some_and(|code| code.stops()),
        _ => false,
    }
}

/// A changed realm, pool or home server that the request meets.
fn of_route(runs: [&DryRunResult; 2], comparison: &Comparison) -> Option<Cause> {
    let settings = &comparison.settings;
    let sides = [(runs[1], Side::New), (runs[0], Side::Old)];
    let of_realm = |(run, side): (&DryRunResult, Side)| {
        let lists = &run.request.lists;
        let name = lists
            .control
            .value(known::PROXY_TO_REALM)
            .or(lists.request.value(known::REALM))?;
        let realm = comparison.config(side).pipeline.realms.named(name)?;
        settings.under(&["realms", &realm.name])
    };
    let of_pool = |(run, side): (&DryRunResult, Side)| {
        let pool = &run.forwarded.as_ref()?.pool;
        let mut members = comparison.config(side).homes.members(pool);
        settings.under(&["pools", pool, "servers"]).or_else(|| {
            members.find_map(|home| {
                let under = |key| settings.under(&["home_servers", &home.name, key]);
                ["address", "acct_address", "coa_address"]
                    .into_iter()
                    .find_map(under)
            })
        })
    };
    sides
        .into_iter()
        .find_map(of_realm)
        .or_else(|| sides.into_iter().find_map(of_pool))
}
