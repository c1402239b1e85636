//! Simultaneous-Use and address pools.

use radgate_pipeline::Section;

use super::builder::{Conversion, Instance, InstanceBuilder};
use crate::findings::Impact;

const SECTIONS: [Section; 2] = [Section::PostAuth, Section::Accounting];

/// Takes the place of radutmp.
pub(super) fn sessions(mut builder: InstanceBuilder) -> Conversion {
    let usage = &builder.context.usage;
    let has_store = ["sql", "ldap", "rest"].map(|kind| usage.logins_use_type(kind));
    if !usage.mentions("Simultaneous-Use") && !has_store.contains(&true) {
        return Conversion::from(Instance::Missing {
            impact: Impact::Replaced,
            instead: "nobody has Simultaneous-Use, and `radgate ctl` lists the sessions".into(),
        });
    }
    builder.name = "sessions".into();
    // As in FreeRADIUS, a session counts although its NAS sends no interims.
    builder.put("stale_after", "168h");
    builder.put("exempt_same_device", false);
    // There a login takes no place until its Start.
    builder.put("start_within", "5s");
    builder.report(
        Impact::Replaced,
        &builder.block.place,
        "the sessions module counts for Simultaneous-Use, and asks no NAS whether a session lives",
        "it learns of open sessions from their next record; if all NASes send interims, lower `stale_after`",
    );
    builder.report(
        Impact::Replaced,
        &builder.block.place,
        "names that differ only in letter case count as one, an accept holds its place for 5 seconds, and the reject has no Reply-Message",
        "`start_within` is that time",
    );
    builder.finish("sessions", &SECTIONS)
}

pub(super) fn ippool(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let (first, last) = (["range_start", "range-start"], ["range_stop", "range-stop"]);
    let (Some(first), Some(last)) = (block.first_of(&first), block.first_of(&last)) else {
        return builder.leave_out(Impact::LeftOut, "make an ippool instance with `ranges`");
    };
    block.ignore(&["filename", "session-db", "ip_index", "ip-index"]);
    block.ignore(&["cache_size", "cache-size"]);
    block.ignore_if("override", "no");
    builder.put("ranges", vec![format!("{}-{}", first.text(), last.text())]);
    let longest = block.first_of(&["maximum_timeout", "maximum-timeout"]);
    match builder.reader.number(longest, 0..=i64::from(u32::MAX)) {
        None | Some(0) => builder.put("lease", "168h"),
        Some(seconds) => builder.put("lease", format!("{seconds}s")),
    }
    builder.report(
        Impact::LeftOut,
        &block.place,
        "the pool starts without its leases, and also serves logins that have no Pool-Name",
        "move when few sessions are open, and call it under `if (control:Pool-Name)` if that matters",
    );
    builder.finish("ippool", &SECTIONS)
}
