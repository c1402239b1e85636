use std::sync::LazyLock;

use jiff::civil::{Date, Time};
use jiff::tz::{Offset, TimeZone};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// The zone in which dates are read and printed: `TZ`, or else the system's.
pub fn local_zone() -> &'static TimeZone {
    static ZONE: LazyLock<TimeZone> =
        LazyLock::new(|| TimeZone::try_system().unwrap_or(TimeZone::UTC));
    &ZONE
}

/// Reads `Jan 2 2030` or `2 Jan 2030`, then optionally a time, then optionally the zone's name as
/// we print it. Returns Unix seconds.
pub(super) fn parse(text: &str, zone: &TimeZone) -> Option<u32> {
    let mut words = text.split([' ', '\t', ',']).filter(|word| !word.is_empty());
    let (first, second) = (words.next()?, words.next()?);
    let (month, day) = match month_number(first) {
        Some(month) => (month, second),
        None => (month_number(second)?, first),
    };
    let date = Date::new(words.next()?.parse().ok()?, month, day.parse().ok()?).ok()?;
    let time = words.next().map_or(Some(Time::midnight()), time_of_day)?;
    let civil = date.to_datetime(time);
    let local = zone.to_ambiguous_timestamp(civil);
    let instant = match words.next() {
        None => local.compatible().ok()?,
        Some("UTC" | "GMT" | "Z") => Offset::UTC.to_timestamp(civil).ok()?,
        // The name also tells apart the two readings of the hour that autumn repeats.
        Some(name) => [local.earlier().ok()?, local.later().ok()?]
            .into_iter()
            .find(|instant| zone.to_offset_info(*instant).abbreviation() == name)?,
    };
    if words.next().is_some() {
        return None;
    }
    instant.as_second().try_into().ok()
}

fn month_number(word: &str) -> Option<i8> {
    let word = word.to_ascii_lowercase();
    let names_it = |month: &&str| word.len() >= 3 && month.starts_with(&word);
    Some(MONTHS.iter().position(names_it)? as i8 + 1)
}

fn time_of_day(word: &str) -> Option<Time> {
    let parts: Option<Vec<i8>> = word.split(':').map(|part| part.parse().ok()).collect();
    match parts?[..] {
        [hour, minute] => Time::new(hour, minute, 0, 0).ok(),
        [hour, minute, second] => Time::new(hour, minute, second, 0).ok(),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_both_orders_in_the_local_zone() {
        let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        for (text, seconds) in [
            ("Jan 2 2030", Some(1_893_538_800)),
            ("2 january 2030 01:00:05", Some(1_893_542_405)),
            ("Jan  2 2030 00:00:00 UTC", Some(1_893_542_400)),
            ("Oct 27 2030 02:30:00 CEST", Some(1_919_291_400)),
            ("Oct 27 2030 02:30:00 CET", Some(1_919_295_000)),
            ("Jan 2 2030 00:00:00 EST", None),
            ("Feb 30 2030", None),
            ("Jan 2 1969", None),
            ("01/02/2030", None),
        ] {
            assert_eq!(parse(text, &berlin), seconds, "{text}");
        }
    }
}
