//! What an accounting record says of its time and its session, read once for all who store it.

use radgate_radius::text::append_hex;
use radgate_radius::{PairList, known, md5};

use crate::Request;

/// How far a clock may be off, with the time that a packet spends in retransmissions. RFC 5176
/// section 6.3 has the same window.
const CLOCK_TOLERANCE: i64 = 300;
/// A record that claims to be older is from a clock that was never set.
const MAX_AGE: i64 = 366 * 86_400;
/// FreeRADIUS's policy `insert_acct_class` puts this and 32 hex digits into Class.
const CLASS_PREFIX: &[u8] = b"ai:";

/// Acct-Delay-Time, unless it is absurd: some devices put the date there.
pub fn delay(request: &Request) -> Option<i64> {
    let seconds = request.lists.request.integer(known::ACCT_DELAY_TIME)?;
    Some(seconds.into()).filter(|seconds| *seconds <= MAX_AGE)
}

/// When it happened, in seconds since 1970.
///
/// Event-Timestamp is the same in every copy of a record, so it is preferred. But Acct-Delay-Time
/// says how long the record has been under way (RFC 2866 section 5.2), and a timestamp outside that
/// time is from a wrong clock.
pub fn event_time(request: &Request) -> i64 {
    let (arrival, delay) = (request.time.as_second(), delay(request));
    let earliest = arrival - delay.map_or(MAX_AGE, |delay| delay + CLOCK_TOLERANCE);
    let stamp = request.lists.request.integer(known::EVENT_TIMESTAMP);
    stamp
        .map(i64::from)
        .filter(|stamp| (earliest..=arrival + CLOCK_TOLERANCE).contains(stamp))
        .unwrap_or(arrival - delay.unwrap_or(0))
}

/// The Acct-Unique-Session-Id that FreeRADIUS 3 gives a session whose first Class is its own.
pub fn id_from_class(attributes: &PairList) -> Option<String> {
    let class = attributes.value(known::CLASS)?;
    let mark = class.strip_prefix(CLASS_PREFIX)?.get(..32)?;
    let session = attributes.value(known::ACCT_SESSION_ID).unwrap_or_default();
    let is_hex = mark.iter().all(u8::is_ascii_hexdigit);
    is_hex.then(|| digest(&[mark, b",", session].concat()))
}

/// MD5 in hex, the form of an Acct-Unique-Session-Id.
pub fn digest(octets: &[u8]) -> String {
    let mut hex = Vec::with_capacity(32);
    append_hex(&md5(&[octets]), &mut hex);
    hex.into_iter().map(char::from).collect()
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;
    use radgate_radius::Pair;

    use super::*;

    const ARRIVAL: i64 = 1_800_000_000;

    #[test]
    fn a_timestamp_counts_if_the_delay_allows_it() {
        // Each time is the seconds before the arrival.
        for (stamp, delay, wanted) in [
            (None, None, 0),
            (None, Some(90), 90),
            (None, Some(1_700_000_000), 0),
            (Some(40), Some(0), 40),
            (Some(-40), Some(0), -40),
            (Some(0), Some(9000), 0),
            (Some(9010), Some(9000), 9010),
            (Some(9000), None, 9000),
            (Some(3600), Some(5), 5),
            (Some(-3600), Some(5), 5),
            (Some(-3600), None, 0),
            (Some(ARRIVAL - 7), None, 0),
        ] {
            let mut request = Request::default();
            let attributes = &mut request.lists.request;
            attributes.extend(delay.map(|delay| Pair::integer(known::ACCT_DELAY_TIME, delay)));
            attributes.extend(
                stamp.map(|ago| Pair::integer(known::EVENT_TIMESTAMP, (ARRIVAL - ago) as u32)),
            );
            request.time = Timestamp::from_second(ARRIVAL).unwrap();
            assert_eq!(
                ARRIVAL - event_time(&request),
                wanted,
                "{stamp:?} {delay:?}"
            );
        }
    }
}
