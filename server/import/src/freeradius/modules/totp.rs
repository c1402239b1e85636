//! totp.

use radgate_pipeline::Section;

use super::builder::{Conversion, InstanceBuilder};
use crate::findings::Impact;

/// The most steps that our module looks back or ahead.
const MAX_DRIFT: i64 = 10;

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let (block, reader) = (builder.block, builder.reader);
    let number = |key, range| reader.number(block.first_of(&[key]), range);
    builder.put("mode", "attribute");
    let period = number("time_step", 1..=86_400).unwrap_or(30);
    if period != 30 {
        builder.put("period", format!("{period}s"));
    }
    if let Some(digits @ 7..) = number("otp_length", 6..=8) {
        builder.put("digits", digits);
    }
    // The versions that have no settings take only the present code.
    let has_settings = block.inner_settings().next().is_some();
    let interval = number("lookback_interval", 1..=86_400).unwrap_or(30);
    for (ours, theirs, default) in [
        ("drift", "lookback_steps", has_settings.into()),
        ("drift_ahead", "lookforward_steps", 0),
    ] {
        let steps = number(theirs, 0..=1000).unwrap_or(default);
        builder.put(ours, (steps * interval / period).min(MAX_DRIFT));
    }
    builder.report(
        Impact::Replaced,
        &block.place,
        "a one-time code works only once, and a wrong one gives `reject`, where FreeRADIUS 3.2.1 gave `fail`",
        "change any policy that goes on after `fail`; to allow for slow users, raise `drift`",
    );
    builder.finish("totp", &[Section::Authorize, Section::Authenticate])
}
