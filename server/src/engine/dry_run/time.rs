//! The time of a dry run, as a person writes it.

use jiff::Timestamp;
use jiff::civil::{DateTime, Time, Weekday};
use radgate_radius::value::{WEEKDAYS, local_zone};

/// Reads `2030-01-07 09:00`, the same with an offset, `09:00` (today), `Sat 09:00` (the coming one)
/// or Unix seconds. Without an offset it is local time.
pub(crate) fn parse_time(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    // A shorter number, such as `0900` or `20300107`, is not meant to be in 1970.
    let seconds = text.parse().ok().filter(|_| text.len() >= 9);
    let from_seconds = || Timestamp::from_second(seconds?).ok();
    let local = || local_zone().to_timestamp(civil_time(text)?).ok();
    let found = from_seconds().or_else(|| text.parse().ok()).or_else(local);
    found.ok_or_else(|| {
        format!("`{text}` is not a time such as `2030-01-07 09:00`, `Sat 09:00` or `09:00`")
    })
}

fn civil_time(text: &str) -> Option<DateTime> {
    let today = local_zone().to_datetime(Timestamp::now()).date();
    let time_of_day = |text: &str| {
        let seconds = radgate_pipeline::matching::parse_time_of_day(text.as_bytes())?;
        Time::midnight()
            .checked_add(std::time::Duration::from_secs(seconds.into()))
            .ok()
    };
    if let Some(time) = time_of_day(text) {
        return Some(today.to_datetime(time));
    }
    let (day, time) = text.split_once(' ').unwrap_or((text, "0:00"));
    let day = day.to_ascii_lowercase();
    let Some(index) = WEEKDAYS
        .iter()
        .position(|name| day.len() >= 2 && name.starts_with(&day))
    else {
        return text.parse().ok();
    };
    let weekday = Weekday::from_monday_zero_offset(index as i8).ok()?;
    let date = today.yesterday().ok()?.nth_weekday(1, weekday).ok()?;
    Some(date.to_datetime(time_of_day(time.trim())?))
}
