use std::net::SocketAddr;

use radgate_radius::{AttributeId, PacketCode, PairList, known};

use super::{Filter, Route};
use crate::engine::dry_run::written::{answer_challenges, ip_address, named_code};

/// A written request, where it goes, and what its reply should be.
pub(crate) struct Errand {
    /// For messages: the file that it is from, or `-`.
    pub(super) file: String,
    pub(crate) code: PacketCode,
    pub(crate) attributes: PairList,
    pub(crate) route: Route,
    /// Without one, any verified reply will do.
    pub(super) expected: Option<PacketCode>,
    pub(super) filter: Option<Filter>,
}

impl Errand {
    /// As for radclient, the request's own Packet-Type and addresses overrule the command line's.
    pub(crate) fn new(
        file: &str,
        mut attributes: PairList,
        filter: Option<Filter>,
        code: PacketCode,
        server: SocketAddr,
    ) -> Result<Self, String> {
        let code = named_code(&attributes, known::PACKET_TYPE).unwrap_or(code);
        let positive = match code {
            PacketCode::ACCESS_REQUEST => Some(PacketCode::ACCESS_ACCEPT),
            PacketCode::ACCOUNTING_REQUEST => Some(PacketCode::ACCOUNTING_RESPONSE),
            PacketCode::COA_REQUEST => Some(PacketCode::COA_ACK),
            PacketCode::DISCONNECT_REQUEST => Some(PacketCode::DISCONNECT_ACK),
            PacketCode::STATUS_SERVER => None,
            _ => return Err(format!("{code} is not a request")),
        };
        let expected = filter
            .as_ref()
            .and_then(|filter| filter.code)
            .or(named_code(&attributes, known::RESPONSE_PACKET_TYPE))
            .or(positive);

        let address = |ids: [AttributeId; 2]| {
            ids.into_iter()
                .find_map(|id| ip_address(attributes.find(id)?))
        };
        let host = address([known::PACKET_DST_IP_ADDRESS, known::PACKET_DST_IPV6_ADDRESS]);
        let port = match attributes.integer(known::PACKET_DST_PORT) {
            Some(port) => u16::try_from(port).map_err(|_| format!("{port} is not a port"))?,
            None => server.port(),
        };
        let route = Route {
            server: SocketAddr::new(host.unwrap_or(server.ip()), port),
            source: address([known::PACKET_SRC_IP_ADDRESS, known::PACKET_SRC_IPV6_ADDRESS]),
        };

        answer_challenges(&mut attributes);
        attributes.retain(|pair| !pair.id.is_server_side());
        attributes.remove_all(known::MESSAGE_AUTHENTICATOR);
        Ok(Self {
            file: file.to_owned(),
            code,
            attributes,
            route,
            expected,
            filter,
        })
    }
}
