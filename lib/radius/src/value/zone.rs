//! The zone that a date names.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

use super::date::digits;

/// Minutes east of UTC, with the abbreviations that the time zone database has or had for them.
/// The American ones mean what RFC 5322 section 4.3 says. IST is missing: India, Ireland and Israel
/// share it.
const ABBREVIATIONS: [(i32, &[&str]); 25] = [
    (-660, &["SST"]),
    (-600, &["HST"]),
    (-540, &["AKST", "HDT"]),
    (-480, &["PST", "AKDT"]),
    (-420, &["MST", "PDT"]),
    (-360, &["CST", "MDT"]),
    (-300, &["EST", "CDT", "COT", "PET"]),
    (-240, &["AST", "EDT"]),
    (-210, &["NST"]),
    (-180, &["ADT", "BRT", "ART"]),
    (-150, &["NDT"]),
    (0, &["UTC", "UT", "GMT", "Z", "WET"]),
    (60, &["CET", "MET", "WEST", "BST", "WAT"]),
    (120, &["CEST", "MEST", "EET", "CAT", "SAST"]),
    (180, &["EEST", "MSK", "EAT", "IDT"]),
    (300, &["PKT"]),
    (420, &["WIB", "ICT"]),
    (480, &["AWST", "HKT", "WITA", "SGT", "MYT", "PHT"]),
    (540, &["JST", "KST", "WIT"]),
    (570, &["ACST"]),
    (600, &["AEST", "ChST"]),
    (630, &["ACDT"]),
    (660, &["AEDT"]),
    (720, &["NZST"]),
    (780, &["NZDT"]),
];

/// When the clocks of the zone `name` show `civil`. What `local` calls itself comes first.
pub(super) fn instant_in(name: &str, civil: DateTime, local: &TimeZone) -> Option<Timestamp> {
    // The name also tells apart the two readings of the hour that autumn repeats.
    let readings = local.to_ambiguous_timestamp(civil);
    let has_name = |instant: &Timestamp| {
        let info = local.to_offset_info(*instant);
        info.abbreviation().eq_ignore_ascii_case(name)
    };
    let local_reading = [readings.earlier(), readings.later()]
        .into_iter()
        .flatten()
        .find(has_name);
    if local_reading.is_some() {
        return local_reading;
    }
    if name.contains('/') {
        return TimeZone::get(name).ok()?.to_timestamp(civil).ok();
    }
    let minutes = abbreviated_offset(name).or_else(|| numeric_offset(name))?;
    let offset = Offset::from_seconds(minutes * 60).ok()?;
    offset.to_timestamp(civil).ok()
}

fn abbreviated_offset(name: &str) -> Option<i32> {
    let is_it = |known: &&str| known.eq_ignore_ascii_case(name);
    let found = ABBREVIATIONS
        .iter()
        .find(|(_, names)| names.iter().any(is_it));
    found.map(|(minutes, _)| *minutes)
}

/// `+02`, `+0200` or `+02:00`, perhaps after `UTC` or `GMT`.
fn numeric_offset(text: &str) -> Option<i32> {
    let (base, amount) = text.split_once(['+', '-'])?;
    if !["", "UTC", "GMT"].contains(&base) {
        return None;
    }
    let (hours, minutes) = match amount.split_once(':') {
        Some(both) => both,
        None if amount.len() == 4 => amount.split_at_checked(2)?,
        None => (amount, "00"),
    };
    let (hours, minutes): (i32, i32) = (digits(hours, 1..=2)?, digits(minutes, 2..=2)?);
    let sign = if text.contains('-') { -1 } else { 1 };
    (hours <= 14 && minutes < 60).then_some(sign * (hours * 60 + minutes))
}
