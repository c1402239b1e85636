//! The period that a quota or a counter covers, in local time.

use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use radgate_source::Table;

use crate::database::Error;

const MAX_UNITS: i64 = 1000;
const NAMES: [(&str, Period); 5] = [
    ("never", Period::Forever),
    ("hourly", Period::Hours(1)),
    ("daily", Period::Days(1)),
    ("weekly", Period::Weeks(1)),
    ("monthly", Period::Months(1)),
];

/// Several units are the present one and those just before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Period {
    Forever,
    Hours(i64),
    Days(i64),
    /// A week starts on Sunday.
    Weeks(i64),
    Months(i64),
}

/// In seconds since 1970. Both are 0 for [`Period::Forever`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bounds {
    pub(crate) start: i64,
    /// When nothing that has been used so far counts any more.
    pub(crate) end: i64,
}

impl Period {
    /// Reads `reset`.
    pub(crate) fn load(table: &Table) -> Self {
        let Some(setting) = table.get("reset") else {
            return Self::Forever;
        };
        let Some(text) = setting.string().map(str::trim) else {
            return Self::Forever;
        };
        if !text.starts_with(|first: char| first.is_ascii_digit()) {
            return setting.choice(&NAMES).unwrap_or(Self::Forever);
        }
        Self::of_units(text).unwrap_or_else(|| {
            setting.error(format!(
                "`reset` must be a number from 1 to {MAX_UNITS} and one of h, d, w and m, such as \"30d\""
            ));
            Self::Forever
        })
    }

    fn of_units(text: &str) -> Option<Self> {
        let unit = text.trim_start_matches(|digit: char| digit.is_ascii_digit());
        let count = text.strip_suffix(unit)?.parse().ok()?;
        match unit {
            _ if !(1..=MAX_UNITS).contains(&count) => None,
            "h" => Some(Self::Hours(count)),
            "d" | "" => Some(Self::Days(count)),
            "w" => Some(Self::Weeks(count)),
            "m" => Some(Self::Months(count)),
            _ => None,
        }
    }

    /// A month starts on `first_day`, or on its last day if it is shorter than that.
    pub(crate) fn around(
        self,
        now: Timestamp,
        first_day: i8,
        zone: &TimeZone,
    ) -> Result<Bounds, Error> {
        self.bounds(now, first_day, zone)
            .map_err(|error| Error::refused(error.to_string()))
    }

    fn bounds(self, now: Timestamp, first_day: i8, zone: &TimeZone) -> Result<Bounds, jiff::Error> {
        let local = zone.to_datetime(now);
        let today = local.date();
        let (first, next) = match self {
            Self::Forever => return Ok(Bounds::default()),
            Self::Hours(count) => {
                let past = 60 * i64::from(local.minute()) + i64::from(local.second());
                let hour = now.as_second() - past;
                return Ok(Bounds {
                    start: hour - 3600 * (count - 1),
                    end: hour + 3600 * count,
                });
            }
            Self::Days(count) => (
                today.checked_sub((count - 1).days())?,
                today.checked_add(count.days())?,
            ),
            Self::Weeks(count) => {
                let sunday = today.checked_sub(today.weekday().to_sunday_zero_offset().days())?;
                (
                    sunday.checked_sub((count - 1).weeks())?,
                    sunday.checked_add(count.weeks())?,
                )
            }
            Self::Months(count) => {
                let start_of = |months: i64| -> Result<Date, jiff::Error> {
                    let month = today.first_of_month().checked_add(months.months())?;
                    let day = first_day.min(month.days_in_month());
                    month.with().day(day).build()
                };
                let present = if start_of(0)? <= today { 0 } else { -1 };
                (start_of(present - count + 1)?, start_of(present + count)?)
            }
        };
        let midnight = |day: Date| zone.to_timestamp(day.to_datetime(Time::midnight()));
        Ok(Bounds {
            start: midnight(first)?.as_second(),
            end: midnight(next)?.as_second(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_holds_the_present_unit_and_those_before_it() {
        for (reset, first_day, start, end) in [
            ("1h", 1, "2027-03-10T16", "2027-03-10T17"),
            ("10h", 1, "2027-03-10T07", "2027-03-11T02"),
            ("12", 1, "2027-02-27T00", "2027-03-22T00"),
            ("2w", 1, "2027-02-28T00", "2027-03-21T00"),
            ("3m", 1, "2027-01-01T00", "2027-06-01T00"),
            ("1m", 10, "2027-03-10T00", "2027-04-10T00"),
            ("1m", 11, "2027-02-11T00", "2027-03-11T00"),
            ("1m", 31, "2027-02-28T00", "2027-03-31T00"),
        ] {
            let time = |hour| format!("{hour}:00Z").parse::<Timestamp>().unwrap();
            let now = time("2027-03-10T16") + 15.minutes();
            let period = Period::of_units(reset).unwrap();
            let wanted = Bounds {
                start: time(start).as_second(),
                end: time(end).as_second(),
            };
            let bounds = period.around(now, first_day, &TimeZone::UTC).unwrap();
            assert_eq!(bounds, wanted, "{reset} from day {first_day}");
        }
    }

    #[test]
    fn a_count_needs_a_known_unit_and_a_sensible_size() {
        for text in ["0d", "1001d", "3y", "2dd", "99999999999999999999h"] {
            assert_eq!(Period::of_units(text), None, "{text}");
        }
    }
}
