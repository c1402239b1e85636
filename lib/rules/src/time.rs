use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::fmt::temporal::Pieces;
use radgate_radius::value::local_zone;
use regex::Regex;

/// An instant, and what the wall clock shows then.
#[derive(Clone, Copy, Default)]
pub struct Moment {
    pub(crate) instant: Timestamp,
    pub(crate) clock: DateTime,
}

impl Moment {
    pub fn local(instant: Timestamp) -> Self {
        let clock = local_zone().to_datetime(instant);
        Self { instant, clock }
    }
}

/// jiff alone takes many more forms.
pub(crate) fn parse_rfc3339(text: &str) -> Option<Moment> {
    static FORM: LazyLock<Regex> = LazyLock::new(|| {
        let time = r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d(?:\.\d{1,9})?";
        let offset = r"[Zz]|[+-](?:[01]\d|2[0-3]):\d\d";
        Regex::new(&format!(r"(?-u)^({time})(\d*)({offset})$")).expect("a fixed pattern")
    });
    let (_, [time, beyond_nanoseconds, offset]) = FORM.captures(text)?.extract();
    if !beyond_nanoseconds.is_empty() && !time.contains('.') {
        return None;
    }
    let text = format!("{time}{offset}");
    let pieces = Pieces::parse(&text).ok()?;
    let offset = pieces.to_numeric_offset()?;
    let clock = pieces.date().to_datetime(pieces.time()?);
    // The usual "never" is the last day of 9999, which is a day beyond jiff's last instant.
    let instant = offset.to_timestamp(clock).unwrap_or(Timestamp::MAX);
    Some(Moment { instant, clock })
}
