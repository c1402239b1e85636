//! A policy's `time`, such as `Tue-Thu: 9-17:30, Sun: 10-12`.

use std::ops::RangeInclusive;

use jiff::civil::DateTime;
use radgate_source::Severity;

use super::lists::Purpose;
use crate::json::Node;
use crate::slip::NEVER_MATCHES;

const DAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

#[derive(Default)]
pub(super) struct Hours(Vec<Range>);

struct Range {
    /// From Monday. They do not wrap, so `Sat-Mon` is empty.
    days: RangeInclusive<usize>,
    minutes: RangeInclusive<u16>,
}

impl Hours {
    pub(super) fn load(node: Node, purpose: Purpose) -> Self {
        let text = node.string().unwrap_or_default();
        if text.trim().is_empty() {
            return Self::default();
        }
        let load = |written: &str| {
            let range = Range::parse(written);
            if range.is_none() && !node.report_lookalike(written, Severity::Error) {
                node.error(format!(
                    "`{}` in `time` is not a range such as `Mon-Fri: 9-17:30`, whose hours run \
                     upwards from 0 to 23",
                    written.trim()
                ));
            }
            if range.as_ref().is_some_and(|range| range.days.is_empty()) {
                let message = format!(
                    "`{}` in `time` never holds: days run from `Mon` to `Sun`, and do not wrap",
                    written.trim()
                );
                node.slip(purpose.if_narrowed(), NEVER_MATCHES, message);
            }
            range
        };
        Self(text.split(',').filter_map(load).collect())
    }

    pub(super) fn include(&self, time: DateTime) -> bool {
        let day = time.weekday().to_monday_zero_offset() as usize;
        let minute = time.hour() as u16 * 60 + time.minute() as u16;
        let holds = |range: &Range| range.days.contains(&day) && range.minutes.contains(&minute);
        self.0.is_empty() || self.0.iter().any(holds)
    }
}

impl Range {
    fn parse(written: &str) -> Option<Self> {
        let text = written
            .split_whitespace()
            .collect::<String>()
            .to_lowercase();
        let (days, hours) = text.split_once(':')?;
        let (first, last) = days.split_once('-').unwrap_or((days, days));
        let day = |name| DAYS.iter().position(|known| *known == name);
        let (start, end) = hours.split_once('-')?;
        let range = Self {
            days: day(first)?..=day(last)?,
            minutes: minute_of_day(start)?..=minute_of_day(end)?,
        };
        (!range.minutes.is_empty()).then_some(range)
    }
}

fn minute_of_day(text: &str) -> Option<u16> {
    let number = |digits: &str, most: u16| -> Option<u16> {
        let is_plain = digits.bytes().all(|byte| byte.is_ascii_digit());
        digits
            .parse()
            .ok()
            .filter(|&number| is_plain && number <= most)
    };
    let (hour, minute) = text.split_once(':').unwrap_or((text, "0"));
    Some(number(hour, 23)? * 60 + number(minute, 59)?)
}
