//! One spooled request as bytes. This is version 1 of the format, as is the segment around it.

use jiff::Timestamp;
use radgate_pipeline::{Request, RequestKind};
use radgate_radius::known::acct_status::{ACCOUNTING_OFF, ACCOUNTING_ON};
use radgate_radius::{Octets, PacketCode, PairList, known};

#[derive(Clone)]
pub(super) struct Record {
    pub(super) site: String,
    pub(super) client: String,
    pub(super) arrival: Timestamp,
    source: std::net::SocketAddr,
    destination: std::net::SocketAddr,
    pub(super) attributes: PairList,
    /// The control items that decide where it is proxied.
    route: PairList,
}

pub(super) fn encode(request: &Request, site: &str, with_route: bool) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(512);
    bytes.extend(request.time.as_millisecond().to_be_bytes());
    let (source, destination) = (request.source.to_string(), request.destination.to_string());
    for text in [site, &request.client_name, &source, &destination] {
        bytes.extend((text.len() as u32).to_be_bytes());
        bytes.extend_from_slice(text.as_bytes());
    }
    request.lists.request.store(&mut bytes);
    let routing = [known::PROXY_TO_REALM, known::LOAD_BALANCE_KEY];
    let route = request
        .lists
        .control
        .iter()
        .filter(|pair| with_route && routing.contains(&pair.id));
    route.cloned().collect::<PairList>().store(&mut bytes);
    bytes
}

impl Record {
    pub(super) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let arrival = i64::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?);
        let mut text = || {
            let length = u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?);
            str::from_utf8(bytes.split_off(..length as usize)?).ok()
        };
        Some(Self {
            arrival: Timestamp::from_millisecond(arrival).ok()?,
            site: text()?.into(),
            client: text()?.into(),
            source: text()?.parse().ok()?,
            destination: text()?.parse().ok()?,
            attributes: PairList::restore(&mut bytes)?,
            route: PairList::restore(&mut bytes)?,
        })
    }

    /// It keeps its time of arrival, from which the proxy works out Acct-Delay-Time.
    pub(super) fn to_request(&self) -> Request {
        let mut request = Request::default();
        request.code = PacketCode::ACCOUNTING_REQUEST;
        request.source = self.source;
        request.destination = self.destination;
        request.client_name.clone_from(&self.client);
        request.time = self.arrival;
        request.lists.request = self.attributes.clone();
        request.lists.control = self.route.clone();
        request.proxy_states = self.attributes.all(known::PROXY_STATE).cloned().collect();
        request.kind = RequestKind::Redelivery;
        request
    }

    /// Whether it matters which of the two is delivered first.
    pub(super) fn must_keep_order_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.session(), other.session());
        self.source.ip() == other.source.ip()
            && (ours.is_none() || theirs.is_none() || ours == theirs)
    }

    pub(super) fn has_same_route_as(&self, other: &Self) -> bool {
        self.route == other.route && self.user_realm() == other.user_realm()
    }

    /// Behind one pool there may be many realms, of which one can be down.
    fn user_realm(&self) -> Option<Octets> {
        let name = self.attributes.value(known::USER_NAME)?;
        let at = name.iter().rposition(|&byte| byte == b'@')?;
        Some(name[at..].iter().map(u8::to_ascii_lowercase).collect())
    }

    /// `None` for a record that is about the whole NAS.
    fn session(&self) -> Option<&[u8]> {
        let status = self.attributes.integer(known::ACCT_STATUS_TYPE);
        if matches!(status, Some(ACCOUNTING_ON | ACCOUNTING_OFF)) {
            return None;
        }
        self.attributes.value(known::ACCT_SESSION_ID)
    }
}

#[cfg(test)]
mod tests {
    use radgate_radius::Pair;

    use super::*;

    /// Spools on users' disks hold these bytes, so they must decode for ever.
    const VERSION_1: &[u8] = b"\0\0\x01\x8b\xcf\xe5\x68\0\
        \0\0\0\x07default\0\0\0\x03nas\0\0\0\x0e192.0.2.1:1024\0\0\0\x0e192.0.2.9:1813\
        \0\0\0\x01\0\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\xff\0\0\0\0\x03ann\
        \0\0\0\x01\0\0\0\0\0\0\0\x04\x18\0\0\0\0\0\0\0\xff\0\0\0\0\x04home";

    #[test]
    fn version_1_reads_and_writes_as_it_always_has() {
        let request = Record::decode(VERSION_1).unwrap().to_request();
        assert_eq!(request.time.as_second(), 1_700_000_000);
        assert_eq!(request.source.to_string(), "192.0.2.1:1024");
        assert_eq!(
            request.lists.request[..],
            [Pair::new(known::USER_NAME, "ann")]
        );
        assert_eq!(
            request.lists.control[..],
            [Pair::new(known::PROXY_TO_REALM, "home")]
        );
        assert_eq!(encode(&request, "default", true), VERSION_1);
    }

    #[test]
    fn a_short_record_is_refused() {
        for length in 0..VERSION_1.len() {
            assert!(Record::decode(&VERSION_1[..length]).is_none(), "{length}");
        }
    }
}
