use jiff::civil::DateTime;
use radgate_radius::value::WEEKDAYS;

const MINUTES_PER_DAY: usize = 24 * 60;
const MINUTES_PER_WEEK: usize = 7 * MINUTES_PER_DAY;

/// Times of the week, as Current-Time and Login-Time write them: `Wk0800-1800,Sa`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// The first minute, counted from Monday 00:00, and the number of minutes.
    spans: Vec<(usize, usize)>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected days and an optional HHMM-HHMM, such as `Wk0800-1800,Sa`")]
pub struct ScheduleError;

impl Schedule {
    pub fn parse(text: &[u8]) -> Result<Self, ScheduleError> {
        let text = String::from_utf8_lossy(text).to_ascii_lowercase();
        let written = text.split([',', '|']).map(str::trim);
        let mut written = written.filter(|span| !span.is_empty()).peekable();
        written.peek().ok_or(ScheduleError)?;
        let mut spans = Vec::new();
        for span in written {
            let digits_start = span
                .find(|c: char| c.is_ascii_digit())
                .unwrap_or(span.len());
            let (days, hours) = span.split_at(digits_start);
            let (first, last) = parse_hours(hours).ok_or(ScheduleError)?;
            for day in parse_days(days.trim_end()).ok_or(ScheduleError)? {
                let midnight = day * MINUTES_PER_DAY;
                if first <= last {
                    spans.push((midnight + first, last - first + 1));
                } else {
                    // As in FreeRADIUS, both ends of the night are on the day that is named.
                    spans.push((midnight, last + 1));
                    spans.push((midnight + first, MINUTES_PER_DAY - first));
                }
            }
        }
        Ok(Self { spans })
    }

    pub fn contains(&self, time: DateTime) -> bool {
        self.minutes_left_in_span(minute_of_week(time)) > 0
    }

    /// How long from `time` the schedule holds without a break, or `None` if it always does.
    pub fn seconds_left(&self, time: DateTime) -> Option<u32> {
        let mut minutes = 0;
        while let more @ 1.. = self.minutes_left_in_span(minute_of_week(time) + minutes) {
            minutes += more;
            if minutes >= MINUTES_PER_WEEK {
                return None;
            }
        }
        Some((minutes as u32 * 60).saturating_sub(time.second() as u32))
    }

    fn minutes_left_in_span(&self, minute: usize) -> usize {
        let left = self.spans.iter().map(|(start, length)| {
            let elapsed = (minute + MINUTES_PER_WEEK - start) % MINUTES_PER_WEEK;
            length.saturating_sub(elapsed)
        });
        left.max().unwrap_or(0)
    }
}

/// Reads `H:MM[:SS]` as seconds after midnight.
pub fn parse_time_of_day(text: &[u8]) -> Option<u32> {
    let parts = str::from_utf8(text).ok()?.split(':');
    let numbers: Option<Vec<u32>> = parts.map(two_digits).collect();
    match numbers?[..] {
        [hour @ ..24, minute @ ..60] => Some(hour * 3600 + minute * 60),
        [hour @ ..24, minute @ ..60, second @ ..60] => Some(hour * 3600 + minute * 60 + second),
        [24, 0] | [24, 0, 0] => Some(24 * 3600),
        _ => None,
    }
}

fn two_digits(text: &str) -> Option<u32> {
    let plain = text.len() <= 2 && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| plain)
}

fn minute_of_week(time: DateTime) -> usize {
    let day = time.weekday().to_monday_zero_offset() as usize;
    day * MINUTES_PER_DAY + time.hour() as usize * 60 + time.minute() as usize
}

fn parse_days(mut text: &str) -> Option<Vec<usize>> {
    match text {
        "" | "al" | "all" | "any" => return Some((0..7).collect()),
        "never" => return Some(Vec::new()),
        _ => {}
    }
    let mut days = Vec::new();
    while !text.is_empty() {
        if let Some(rest) = text.strip_prefix("wk") {
            days.extend(0..5);
            text = rest.trim_start();
            continue;
        }
        let (first, rest) = split_day(text)?;
        let (last, rest) = match rest.strip_prefix('-') {
            Some(rest) => split_day(rest.trim_start())?,
            None => (first, rest),
        };
        days.extend((0..=(last + 7 - first) % 7).map(|offset| (first + offset) % 7));
        text = rest;
    }
    Some(days)
}

/// A day is two or more letters of its name. In `SaTu`, the `T` is the next day's.
fn split_day(text: &str) -> Option<(usize, &str)> {
    let day_at = |text: &str| WEEKDAYS.iter().position(|day| text.starts_with(&day[..2]));
    let may_follow = |rest: &&str| {
        !rest.starts_with(char::is_alphabetic) || rest.starts_with("wk") || day_at(rest).is_some()
    };
    let day = day_at(text)?;
    let rest = (2..=WEEKDAYS[day].len())
        .rev()
        .filter(|length| &WEEKDAYS[day][..*length] != "satu")
        .filter_map(|length| text.strip_prefix(&WEEKDAYS[day][..length]))
        .find(may_follow)?;
    Some((day, rest.trim_start()))
}

/// The first minute and the last. As in FreeRADIUS, the minute that ends a span belongs to it, and
/// 2400 is the day's last minute.
fn parse_hours(text: &str) -> Option<(usize, usize)> {
    if text.is_empty() {
        return Some((0, MINUTES_PER_DAY - 1));
    }
    let minute = |text: &str| {
        let (hour, minute) = match text.split_once(':') {
            Some(both) => both,
            None => text.split_at_checked(2)?,
        };
        let hour = two_digits(hour)? as usize;
        let minute = two_digits(minute).filter(|_| minute.len() == 2)? as usize;
        let total = hour * 60 + minute;
        (minute < 60 && total <= MINUTES_PER_DAY).then(|| total.min(MINUTES_PER_DAY - 1))
    };
    let (start, end) = text.split_once('-')?;
    Some((minute(start.trim_end())?, minute(end.trim_start())?))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The 7th of January 2030 is a Monday.
    fn at(day: i8, hour: i8, minute: i8) -> DateTime {
        jiff::civil::date(2030, 1, 7 + day).at(hour, minute, 0, 0)
    }

    fn schedule(text: &str) -> Schedule {
        Schedule::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn spans_hold_on_their_days_and_hours() {
        let office = schedule("Wk0800-1800, Sa");
        assert!(office.contains(at(0, 8, 0)) && office.contains(at(4, 18, 0)));
        assert!(!office.contains(at(0, 7, 59)) && !office.contains(at(4, 18, 1)));
        assert!(office.contains(at(5, 23, 59)) && !office.contains(at(6, 0, 0)));
        assert!(
            schedule("Sa-Mo").contains(at(6, 1, 0)) && !schedule("Never").contains(at(0, 0, 0))
        );
    }

    #[test]
    fn a_span_over_midnight_is_both_ends_of_its_day() {
        let night = schedule("Su2300-0100");
        assert!(night.contains(at(6, 23, 0)) && night.contains(at(6, 0, 30)));
        assert!(!night.contains(at(0, 0, 30)));
        assert_eq!(
            schedule("Al2300-0100").seconds_left(at(6, 23, 0)),
            Some(7260)
        );
    }

    #[test]
    fn adjoining_spans_count_as_one() {
        assert_eq!(
            schedule("Mo,Tu0000-0059").seconds_left(at(0, 23, 0)),
            Some(7200)
        );
        assert_eq!(schedule("Tu").seconds_left(at(0, 23, 0)), Some(0));
        assert_eq!(schedule("Any").seconds_left(at(0, 23, 0)), None);
    }

    #[test]
    fn other_spellings_mean_the_same() {
        for (text, plain) in [
            ("All0000-2400", "Any"),
            ("Al0000-2400,", "Any"),
            ("0800-1800", "Al0800-1800"),
            ("Al8:00-18:00", "Al0800-1800"),
            ("Mon - Friday 08:00 - 18:00", "Wk0800-1800"),
            ("Sat,,Sun", "Sa|Su"),
            ("SaTu", "Sa,Tu"),
            ("TueSa", "Tu,Sa"),
        ] {
            assert_eq!(schedule(text), schedule(plain), "{text}");
        }
    }

    #[test]
    fn mistakes_are_refused() {
        for text in [
            "",
            ",",
            "Xy",
            "Weekdays",
            "Mo8:0-18:00",
            "Mo800-1800",
            "Mo0800",
            "Mo0860-0900",
            "Mo0000-2401",
            "Mo-",
            "Moé",
        ] {
            assert_eq!(
                Schedule::parse(text.as_bytes()),
                Err(ScheduleError),
                "{text}"
            );
        }
    }
}
