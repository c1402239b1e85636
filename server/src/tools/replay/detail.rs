//! A record of a detail file, which another server may have written: with its own dictionaries, and
//! in its own time zone.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use radgate_radius::value::local_zone;
use radgate_radius::{Attribute, DataType, Dictionary};

/// What summer time can put between a date and the record that holds it.
const SUMMER_TIME_SECONDS: u32 = 3600;

pub(super) struct DetailRecord {
    pub(super) time: Timestamp,
    /// In radclient's text form. A line that is no item is a comment, so each keeps its number.
    pub(super) items: Vec<u8>,
    pub(super) unknown_names: Vec<String>,
}

impl DetailRecord {
    /// `None` if the text is no detail record.
    pub(super) fn read(text: &[u8], dictionaries: [&Dictionary; 2]) -> Option<Self> {
        let mut lines = text.split(|&byte| byte == b'\n');
        let header = lines.next().filter(|line| !line.contains(&b'='))?;
        let wall_clock = DateTime::strptime("%a %b %e %H:%M:%S %Y", header.trim_ascii()).ok();
        let stamped = lines.clone().filter_map(timestamp_in).next_back();
        let offset = wall_clock.zip(stamped).and_then(offset_between);
        let mut record = Self {
            time: stamped.or_else(|| local_zone().to_timestamp(wall_clock?).ok())?,
            items: Vec::with_capacity(text.len()),
            unknown_names: Vec::new(),
        };
        record.items.extend_from_slice(b"#\n");
        for line in lines {
            record.add_line(line.trim_ascii(), offset, dictionaries);
            record.items.push(b'\n');
        }
        Some(record)
    }

    fn add_line(&mut self, line: &[u8], offset: Option<Offset>, dictionaries: [&Dictionary; 2]) {
        let Some((name, value)) = split_item(line) else {
            return self.items.extend_from_slice(line);
        };
        if ["Timestamp", "Donestamp", "Request-Authenticator"].contains(&name) {
            return self.items.push(b'#');
        }
        let Some(attribute) = dictionaries.iter().find_map(|known| known.by_name(name)) else {
            self.unknown_names.push(name.to_owned());
            return self.items.push(b'#');
        };
        match offset.and_then(|offset| date_at_offset(&attribute, value, offset)) {
            Some(seconds) => self.items.extend(format!("{name} = {seconds}").bytes()),
            None => self.items.extend_from_slice(line),
        }
    }
}

/// The name without its tag, and the value.
fn split_item(line: &[u8]) -> Option<(&str, &[u8])> {
    let equals = line.windows(3).position(|three| three == b" = ")?;
    let name = str::from_utf8(&line[..equals]).ok()?.split(':').next()?;
    let is_in_name = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
    let is_name = !name.is_empty() && name.chars().all(is_in_name);
    is_name.then_some((name, &line[equals + 3..]))
}

fn timestamp_in(line: &[u8]) -> Option<Timestamp> {
    let item = line.trim_ascii();
    // FreeRADIUS's reader overwrites `Time` with `Done`.
    let seconds = item
        .strip_prefix(b"Timestamp = ")
        .or_else(|| item.strip_prefix(b"Donestamp = "))?;
    Timestamp::from_second(str::from_utf8(seconds).ok()?.parse().ok()?).ok()
}

/// The header and the Timestamp are the same moment, and so tell the writer's offset from UTC.
fn offset_between((wall_clock, time): (DateTime, Timestamp)) -> Option<Offset> {
    let ahead = wall_clock.duration_since(Offset::UTC.to_datetime(time));
    let seconds = i32::try_from(ahead.as_secs()).ok()?;
    let is_of_a_zone = seconds % (15 * 60) == 0 && seconds.unsigned_abs() <= 14 * 3600;
    Offset::from_seconds(seconds).ok().filter(|_| is_of_a_zone)
}

/// A date in Unix seconds, if its zone's name is unknown here, or meant another zone to the writer,
/// as `CST` does in China.
fn date_at_offset(attribute: &Attribute, value: &[u8], offset: Offset) -> Option<u32> {
    if attribute.data_type != DataType::Date {
        return None;
    }
    let date = str::from_utf8(value).ok()?.trim_matches('"');
    let (wall_clock, zone) = date.rsplit_once(' ')?;
    if ["UTC", "GMT"].contains(&zone) || !zone.chars().all(char::is_alphabetic) {
        return None;
    }
    let wall_clock = DateTime::strptime("%b %e %Y %H:%M:%S", wall_clock).ok()?;
    let by_offset = u32::try_from(offset.to_timestamp(wall_clock).ok()?.as_second()).ok()?;
    let by_name = attribute.parse(date.as_bytes(), 0).ok();
    let by_name = by_name.and_then(|octets| Some(u32::from_be_bytes(*octets.first_chunk()?)));
    let agrees = by_name.is_some_and(|by_name| by_name.abs_diff(by_offset) <= SUMMER_TIME_SECONDS);
    (!agrees).then_some(by_offset)
}

#[cfg(test)]
mod tests {
    use radgate_radius::{PairList, known};

    use super::*;

    #[test]
    fn a_date_is_read_in_the_zone_of_whoever_wrote_it() {
        let dictionary = Dictionary::built_in();
        for (wall_clock, zone) in [
            ("12:00:00", "EEST"),
            ("14:30:00", "IST"),
            ("17:00:00", "CST"),
            ("13:00:00", "+04"),
        ] {
            let text = format!(
                "Mon Jul  1 {wall_clock} 2030\n\
                 \tEvent-Timestamp = \"Jul  1 2030 {wall_clock} {zone}\"\n\
                 \tTimestamp = 1909126800\n"
            );
            let record = DetailRecord::read(text.as_bytes(), [&dictionary; 2]).unwrap();
            let mut pairs = PairList::new();
            dictionary.parse_pairs(&record.items, &mut pairs).unwrap();
            let seconds = pairs.integer(known::EVENT_TIMESTAMP);
            assert_eq!(seconds, Some(1_909_126_800), "{zone}");
        }
    }
}
