//! Dates as people, billing systems and other servers write them. What has two readings is refused.

use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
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
pub const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];
/// Far beyond what an attribute holds, and far from the end of the calendar, where a zone's offset
/// could overflow.
const LAST_YEAR: i16 = 9000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DateError {
    Unreadable,
    DayOrMonth,
    ShortYear,
    NoSuchDay,
    NoSuchTime,
    WrongWeekday,
    UnknownZone,
    OutOfRange,
}

/// The parts of a date, which may come in any order, since each has a shape of its own.
#[derive(Default)]
struct Parts<'a> {
    weekday: Option<i8>,
    year: Option<i16>,
    month: Option<i8>,
    day: Option<i8>,
    /// Hour, minute and second.
    time: Option<[i8; 3]>,
    is_afternoon: Option<bool>,
    /// Such as `+0100`.
    offset: Option<&'a str>,
    zone: Option<&'a str>,
}

/// The zone in which dates are read and printed: `TZ`, or else the system's.
pub fn local_zone() -> &'static TimeZone {
    static ZONE: LazyLock<TimeZone> =
        LazyLock::new(|| TimeZone::try_system().unwrap_or(TimeZone::UTC));
    &ZONE
}

/// Returns Unix seconds. A date that names no zone is in `local`.
pub(super) fn parse(text: &str, local: &TimeZone) -> Result<i64, DateError> {
    let mut parts = Parts::default();
    for word in text.split([' ', '\t', ',']).filter(|word| !word.is_empty()) {
        parts.add_word(word)?;
    }
    let civil = parts.civil()?;
    let instant = match parts.offset.or(parts.zone) {
        None => local.to_timestamp(civil).ok(),
        Some(name) => instant_in(name, civil, local),
    };
    Ok(instant.ok_or(DateError::UnknownZone)?.as_second())
}

impl DateError {
    pub(super) fn expectation(self) -> &'static str {
        match self {
            Self::Unreadable => {
                "Unix seconds, or a date such as `Jan 2 2030 15:04:05` or `2030-01-02 15:04:05`"
            }
            Self::DayOrMonth => {
                "the month's name, or the year first as in `2030-01-02`, \
                 since day and month could be either way round"
            }
            Self::ShortYear => "a year of four digits",
            Self::NoSuchDay => "a day that the calendar has",
            Self::NoSuchTime => "a time from 00:00:00 to 24:00:00, or from 1 to 12 with AM or PM",
            Self::WrongWeekday => "the weekday on which that date falls",
            Self::UnknownZone => {
                "an offset such as `+0530` or a zone such as `Asia/Kolkata`, \
                 since this zone's name is unknown or has several meanings"
            }
            Self::OutOfRange => "a date from 1970 to February 2106, which is all that 32 bits hold",
        }
    }
}

impl<'a> Parts<'a> {
    fn add_word(&mut self, word: &'a str) -> Result<(), DateError> {
        let starts_with_digit = word.starts_with(|c: char| c.is_ascii_digit());
        if starts_with_digit && let Some(colon) = word.find(':') {
            // ISO 8601 joins the date and the time with a `T`.
            let Some(joint) = word[..colon].rfind(['T', 't']) else {
                return self.add_time(word);
            };
            self.add_joined_date(&word[..joint])?;
            return self.add_time(&word[joint + 1..]);
        }
        let bare = word.trim_end_matches('.');
        let first = bare.split(['-', '/', '.']).next().unwrap_or_default();
        if first != bare && (starts_with_digit || position_in(&MONTHS, first).is_some()) {
            self.add_joined_date(bare)
        } else if starts_with_digit {
            self.add_number(bare)
        } else if let Some(month) = position_in(&MONTHS, bare) {
            fill(&mut self.month, month)
        } else if let Some(weekday) = position_in(&WEEKDAYS, bare) {
            fill(&mut self.weekday, weekday)
        } else {
            self.add_time_suffix(word)
        }
    }

    /// A year, or a day such as `2` or `2nd`.
    fn add_number(&mut self, word: &str) -> Result<(), DateError> {
        if let Some(year) = digits(word, 4..=4) {
            return fill(&mut self.year, year);
        }
        let lowercase = word.to_ascii_lowercase();
        let mut endings = ["st", "nd", "rd", "th"].into_iter();
        let number = endings.find_map(|ending| lowercase.strip_suffix(ending));
        let day = digits(number.unwrap_or(word), 1..=2).ok_or(DateError::Unreadable)?;
        fill(&mut self.day, day).map_err(|_| match self.month {
            Some(_) => DateError::ShortYear,
            None => DateError::DayOrMonth,
        })
    }

    /// `2030-01-02` or `2-Jan-2030`, also with slashes or dots.
    fn add_joined_date(&mut self, word: &str) -> Result<(), DateError> {
        let pieces: Vec<_> = word.split(['-', '/', '.']).collect();
        let [first, second, third] = pieces[..] else {
            return Err(DateError::Unreadable);
        };
        if let Some(month) = pieces.iter().find_map(|piece| position_in(&MONTHS, piece)) {
            fill(&mut self.month, month)?;
            return pieces
                .into_iter()
                .filter(|piece| position_in(&MONTHS, piece).is_none())
                .try_for_each(|piece| self.add_number(piece));
        }
        let month = digits(second, 1..=2).ok_or(DateError::Unreadable)?;
        let year = digits(first, 4..=4).ok_or(DateError::DayOrMonth)?;
        fill(&mut self.year, year)?;
        fill(&mut self.month, month)?;
        self.add_number(third)
    }

    /// `H:MM[:SS[.fraction]]`, and whatever is joined to its end.
    fn add_time(&mut self, word: &'a str) -> Result<(), DateError> {
        let is_in_time = |c: char| c.is_ascii_digit() || c == ':' || c == '.';
        let suffix = word.trim_start_matches(is_in_time);
        let clock = &word[..word.len() - suffix.len()];
        let (whole, fraction) = clock.split_once('.').unwrap_or((clock, ""));
        let numbers: Option<Vec<i8>> = whole.split(':').map(|part| digits(part, 1..=2)).collect();
        let time = match numbers.as_deref() {
            Some(&[hour, minute]) if fraction.is_empty() => [hour, minute, 0],
            Some(&[hour, minute, second]) if !fraction.contains([':', '.']) => {
                [hour, minute, second]
            }
            _ => return Err(DateError::Unreadable),
        };
        fill(&mut self.time, time)?;
        if suffix.is_empty() {
            return Ok(());
        }
        self.add_time_suffix(suffix)
    }

    /// AM, PM or a zone.
    fn add_time_suffix(&mut self, word: &'a str) -> Result<(), DateError> {
        match word.to_ascii_lowercase().as_str() {
            "am" | "a.m." => fill(&mut self.is_afternoon, false),
            "pm" | "p.m." => fill(&mut self.is_afternoon, true),
            _ if word.starts_with(['+', '-']) => fill(&mut self.offset, word),
            _ => fill(&mut self.zone, word.trim_matches(['(', ')'])),
        }
    }

    fn civil(&self) -> Result<DateTime, DateError> {
        let (Some(year), Some(month), Some(day)) = (self.year, self.month, self.day) else {
            return Err(DateError::Unreadable);
        };
        let date = Date::new(year, month, day).map_err(|_| DateError::NoSuchDay)?;
        let weekday = date.weekday().to_monday_one_offset();
        if self.weekday.is_some_and(|written| written != weekday) {
            return Err(DateError::WrongWeekday);
        }
        if year > LAST_YEAR {
            return Ok(jiff::civil::date(LAST_YEAR, 1, 1).into());
        }
        let [hour, minute, second] = self.time.unwrap_or_default();
        let hour = match (self.is_afternoon, hour) {
            (None, _) => hour,
            (Some(is_afternoon), 1..=12) => hour % 12 + 12 * i8::from(is_afternoon),
            (Some(_), _) => return Err(DateError::NoSuchTime),
        };
        if [hour, minute, second] == [24, 0, 0] {
            let next = date.tomorrow().map_err(|_| DateError::NoSuchDay)?;
            return Ok(next.into());
        }
        // Unix time has no leap seconds.
        let second = if second == 60 { 59 } else { second };
        let time = Time::new(hour, minute, second, 0).map_err(|_| DateError::NoSuchTime)?;
        Ok(date.to_datetime(time))
    }
}

fn fill<T>(part: &mut Option<T>, value: T) -> Result<(), DateError> {
    match part.replace(value) {
        None => Ok(()),
        Some(_) => Err(DateError::Unreadable),
    }
}

/// The position, from 1, of the name that `word` spells with at least three letters.
fn position_in(names: &[&str], word: &str) -> Option<i8> {
    let word = word.to_ascii_lowercase();
    let names_it = |name: &&str| word.len() >= 3 && name.starts_with(&word);
    Some(names.iter().position(names_it)? as i8 + 1)
}

pub(super) fn digits<T: std::str::FromStr>(
    text: &str,
    count: std::ops::RangeInclusive<usize>,
) -> Option<T> {
    let fits = count.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| fits)
}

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
fn instant_in(name: &str, civil: DateTime, local: &TimeZone) -> Option<Timestamp> {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn in_berlin(text: &str) -> Result<String, DateError> {
        let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let seconds = parse(text, &berlin)?;
        Ok(jiff::Timestamp::from_second(seconds).unwrap().to_string())
    }

    #[test]
    fn every_spelling_of_one_day_starts_at_local_midnight() {
        for text in [
            "Jan 2 2030",
            "2 january 2030",
            "2030 Jan 2",
            "2030 2 JAN",
            "January 2nd, 2030",
            "Wed, 02 Jan. 2030",
            "2-Jan-2030",
            "Jan/02/2030",
            "2030-01-02",
            "2030/1/2",
            "1 Jan 2030 24:00:00",
            " Jan 2 2030 12:00 AM ",
        ] {
            assert_eq!(in_berlin(text).unwrap(), "2030-01-01T23:00:00Z", "{text}");
        }
    }

    #[test]
    fn a_time_and_a_zone_are_obeyed() {
        for (text, utc) in [
            ("Jan 2 15:04:05 2030", "2030-01-02T14:04:05Z"),
            ("Wed Jan  2 15:04:05 UTC 2030", "2030-01-02T15:04:05Z"),
            ("2 Jan 2030 11:59 PM", "2030-01-02T22:59:00Z"),
            ("2 Jan 2030 12:30pm", "2030-01-02T11:30:00Z"),
            ("2030-01-02T15:04:05.250Z", "2030-01-02T15:04:05Z"),
            ("2030-01-02 15:04:05+02", "2030-01-02T13:04:05Z"),
            ("2030-01-02T15:04:05-03:30", "2030-01-02T18:34:05Z"),
            ("2 Jan 2030 15:04:05 +0545", "2030-01-02T09:19:05Z"),
            ("2 Jan 2030 15:04:05 GMT+0100", "2030-01-02T14:04:05Z"),
            ("2 Jan 2030 15:04:05 +0530 (IST)", "2030-01-02T09:34:05Z"),
            ("30 Jun 2030 23:59:60 UTC", "2030-06-30T23:59:59Z"),
            ("Jul  1 2030 12:00:00 EEST", "2030-07-01T09:00:00Z"),
            ("Jan 2 2030 00:00:00 EST", "2030-01-02T05:00:00Z"),
            ("Oct 27 2030 02:30:00 CEST", "2030-10-27T00:30:00Z"),
            ("Oct 27 2030 02:30:00 CET", "2030-10-27T01:30:00Z"),
        ] {
            assert_eq!(in_berlin(text).unwrap(), utc, "{text}");
        }
    }

    #[test]
    fn the_local_meaning_of_a_zones_name_comes_first() {
        let china = TimeZone::posix("CST-8").unwrap();
        assert_eq!(parse("Jan 1 1970 08:00:00 CST", &china), Ok(0));
    }

    #[test]
    fn nothing_is_guessed() {
        for (text, error) in [
            ("01/02/2030", DateError::DayOrMonth),
            ("24.12.2030", DateError::DayOrMonth),
            ("01 02 2030", DateError::DayOrMonth),
            ("2 Jan 30", DateError::ShortYear),
            ("02-Jan-30", DateError::ShortYear),
            ("Feb 30 2030", DateError::NoSuchDay),
            ("0000-00-00 00:00:00", DateError::NoSuchDay),
            ("2 Jan 2030 24:01", DateError::NoSuchTime),
            ("2 Jan 2030 13:00 PM", DateError::NoSuchTime),
            ("2 Jan 2030 PM", DateError::NoSuchTime),
            ("Mon 2 Jan 2030", DateError::WrongWeekday),
            ("2 Jan 2030 12:00 IST", DateError::UnknownZone),
            ("2 Jan 2030 12:00 +2500", DateError::UnknownZone),
            ("Jan 2030", DateError::Unreadable),
            ("Jan Feb 2 2030", DateError::Unreadable),
            ("never", DateError::Unreadable),
        ] {
            assert_eq!(in_berlin(text), Err(error), "{text}");
        }
    }
}
