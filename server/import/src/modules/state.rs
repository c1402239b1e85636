//! Simultaneous-Use and address pools.

use radgate_pipeline::Section;

use super::draft::{Draft, Part};
use crate::findings::Weight;
use crate::instance::Instance;

const SECTIONS: [Section; 2] = [Section::PostAuth, Section::Accounting];

/// Takes the place of radutmp, and of the sql module's counting.
pub(super) fn sessions(mut draft: Draft) -> Part {
    let usage = &draft.context.usage;
    let has_store = ["sql", "ldap", "rest"].map(|kind| usage.logins_use_type(kind));
    if !usage.mentions("Simultaneous-Use") && !has_store.contains(&true) {
        return Part::from(Instance::Missing {
            weight: Weight::Replaced,
            instead: "nobody has Simultaneous-Use, and `radgate ctl` lists the sessions".into(),
        });
    }
    draft.name = "sessions".into();
    // As in FreeRADIUS, a session counts although its NAS sends no interims.
    draft.put("stale_after", "168h");
    draft.put("exempt_same_device", false);
    // There a login takes no place until its Start.
    draft.put("start_within", "5s");
    draft.report(
        Weight::Replaced,
        &draft.block.place,
        "the sessions module counts for Simultaneous-Use, and asks no NAS whether a session lives",
        "it learns of open sessions from their next record; if all NASes send interims, lower `stale_after`",
    );
    draft.report(
        Weight::Replaced,
        &draft.block.place,
        "names that differ only in letter case count as one, an accept holds its place for 5 seconds, and the reject has no Reply-Message",
        "`start_within` is that time",
    );
    draft.carry("sessions", &SECTIONS)
}

pub(super) fn ippool(mut draft: Draft) -> Part {
    let block = draft.block;
    let (first, last) = (["range_start", "range-start"], ["range_stop", "range-stop"]);
    let (Some(first), Some(last)) = (block.any(&first), block.any(&last)) else {
        return draft.leave_out(Weight::LeftOut, "make an ippool instance with `ranges`");
    };
    block.pass_over(&["filename", "session-db", "ip_index", "ip-index"]);
    block.pass_over(&["cache_size", "cache-size"]);
    block.pass_over_if("override", "no");
    draft.put("ranges", vec![format!("{}-{}", first.text(), last.text())]);
    let longest = block.any(&["maximum_timeout", "maximum-timeout"]);
    match draft.reader.number(longest, 0..=i64::from(u32::MAX)) {
        None | Some(0) => draft.put("lease", "168h"),
        Some(seconds) => draft.put("lease", format!("{seconds}s")),
    }
    draft.report(
        Weight::LeftOut,
        &block.place,
        "the pool starts without its leases, and also serves logins that have no Pool-Name",
        "move when few sessions are open, and call it under `if (control:Pool-Name)` if that matters",
    );
    draft.carry("ippool", &SECTIONS)
}
