//! PostgreSQL's results, which come as text, in the form that the other databases give.

use data_encoding::HEXLOWER_PERMISSIVE;
use fallible_iterator::FallibleIterator;
use postgres_protocol::Oid;
use postgres_protocol::message::backend::DataRowBody;

use crate::{Error, Row};

pub(super) const BYTEA: Oid = 17;
pub(super) const BIGINT: Oid = 20;
pub(super) const TEXT: Oid = 25;
const REAL: Oid = 700;
const DOUBLE_PRECISION: Oid = 701;
const TIMESTAMP: Oid = 1114;
const TIMESTAMPTZ: Oid = 1184;

pub(super) fn read_row(body: &DataRowBody, types: &[Oid]) -> Result<Row, Error> {
    let (mut ranges, mut row) = (body.ranges(), Vec::with_capacity(types.len()));
    while let Some(range) = ranges.next()? {
        let text = range.and_then(|range| body.buffer().get(range));
        let text = text.unwrap_or_default();
        row.push(match types.get(row.len()) {
            Some(&BYTEA) => octets(text),
            Some(&(TIMESTAMP | TIMESTAMPTZ)) => in_whole_seconds(text),
            Some(&(REAL | DOUBLE_PRECISION)) => without_exponent(text),
            _ => text.into(),
        });
    }
    Ok(row)
}

/// In either of the forms that `bytea_output` can choose.
fn octets(mut text: &[u8]) -> Vec<u8> {
    if let Some(digits) = text.strip_prefix(b"\\x") {
        return HEXLOWER_PERMISSIVE.decode(digits).unwrap_or_default();
    }
    let mut octets = Vec::with_capacity(text.len());
    loop {
        let (octet, rest) = match text {
            [] => return octets,
            [b'\\', b'\\', rest @ ..] => (b'\\', rest),
            [b'\\', high, middle, low, rest @ ..] => {
                ((high & 3) << 6 | (middle & 7) << 3 | (low & 7), rest)
            }
            [octet, rest @ ..] => (*octet, rest),
        };
        octets.push(octet);
        text = rest;
    }
}

fn without_exponent(text: &[u8]) -> Vec<u8> {
    match str::from_utf8(text).map(str::parse::<f64>) {
        Ok(Ok(number)) if text.contains(&b'e') => number.to_string().into(),
        _ => text.into(),
    }
}

fn in_whole_seconds(time: &[u8]) -> Vec<u8> {
    let Some(point) = time.iter().position(|octet| *octet == b'.') else {
        return time.into();
    };
    let zone = time[point + 1..]
        .iter()
        .skip_while(|octet| octet.is_ascii_digit());
    time[..point].iter().chain(zone).copied().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_bytea_are_read() {
        assert_eq!(octets(br"\x615c00ff"), b"a\\\0\xff");
        assert_eq!(octets(br"a\\\000\377"), b"a\\\0\xff");
    }

    #[test]
    fn a_time_loses_its_fraction_and_keeps_its_zone() {
        let time = in_whole_seconds(b"2030-01-02 03:04:05.678+05:30");
        assert_eq!(time, b"2030-01-02 03:04:05+05:30");
    }
}
