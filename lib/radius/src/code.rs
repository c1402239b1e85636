use std::fmt;

/// The first octet of a packet. Unknown codes are kept as they came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PacketCode(pub u8);

const NAMES: [(PacketCode, &str); 14] = [
    (PacketCode::ACCESS_REQUEST, "Access-Request"),
    (PacketCode::ACCESS_ACCEPT, "Access-Accept"),
    (PacketCode::ACCESS_REJECT, "Access-Reject"),
    (PacketCode::ACCOUNTING_REQUEST, "Accounting-Request"),
    (PacketCode::ACCOUNTING_RESPONSE, "Accounting-Response"),
    (PacketCode::ACCESS_CHALLENGE, "Access-Challenge"),
    (PacketCode::STATUS_SERVER, "Status-Server"),
    (PacketCode::DISCONNECT_REQUEST, "Disconnect-Request"),
    (PacketCode::DISCONNECT_ACK, "Disconnect-ACK"),
    (PacketCode::DISCONNECT_NAK, "Disconnect-NAK"),
    (PacketCode::COA_REQUEST, "CoA-Request"),
    (PacketCode::COA_ACK, "CoA-ACK"),
    (PacketCode::COA_NAK, "CoA-NAK"),
    (PacketCode::PROTOCOL_ERROR, "Protocol-Error"),
];

impl PacketCode {
    pub const ACCESS_REQUEST: Self = Self(1);
    pub const ACCESS_ACCEPT: Self = Self(2);
    pub const ACCESS_REJECT: Self = Self(3);
    pub const ACCOUNTING_REQUEST: Self = Self(4);
    pub const ACCOUNTING_RESPONSE: Self = Self(5);
    pub const ACCESS_CHALLENGE: Self = Self(11);
    pub const STATUS_SERVER: Self = Self(12);
    pub const DISCONNECT_REQUEST: Self = Self(40);
    pub const DISCONNECT_ACK: Self = Self(41);
    pub const DISCONNECT_NAK: Self = Self(42);
    pub const COA_REQUEST: Self = Self(43);
    pub const COA_ACK: Self = Self(44);
    pub const COA_NAK: Self = Self(45);
    /// The next hop cannot handle a request (RFC 7930 section 4). It says nothing of the request's
    /// outcome and is never passed on, so [`Self::answers`] does not count it.
    pub const PROTOCOL_ERROR: Self = Self(52);

    pub fn from_name(name: &str) -> Option<Self> {
        NAMES
            .iter()
            .find(|(_, known)| known.eq_ignore_ascii_case(name))
            .map(|(code, _)| *code)
    }

    pub fn name(self) -> Option<&'static str> {
        NAMES
            .iter()
            .find(|(code, _)| *code == self)
            .map(|(_, name)| *name)
    }

    /// Whether the sender picks the Request Authenticator at random. In every other packet it is
    /// a digest (RFC 2866 section 3, RFC 5176 section 2.3).
    pub fn has_random_authenticator(self) -> bool {
        matches!(self, Self::ACCESS_REQUEST | Self::STATUS_SERVER)
    }

    /// CoA-Request and Disconnect-Request (RFC 5176).
    pub fn changes_authorization(self) -> bool {
        matches!(self, Self::COA_REQUEST | Self::DISCONNECT_REQUEST)
    }

    /// Whether a reply with this code may answer `request`.
    pub fn answers(self, request: Self) -> bool {
        match request {
            Self::ACCESS_REQUEST => matches!(
                self,
                Self::ACCESS_ACCEPT | Self::ACCESS_REJECT | Self::ACCESS_CHALLENGE
            ),
            Self::ACCOUNTING_REQUEST => self == Self::ACCOUNTING_RESPONSE,
            // RFC 5997 section 4.1: any valid reply shows that the server is alive.
            Self::STATUS_SERVER => matches!(
                self,
                Self::ACCESS_ACCEPT
                    | Self::ACCESS_REJECT
                    | Self::ACCOUNTING_RESPONSE
                    | Self::COA_ACK
            ),
            Self::DISCONNECT_REQUEST => matches!(self, Self::DISCONNECT_ACK | Self::DISCONNECT_NAK),
            Self::COA_REQUEST => matches!(self, Self::COA_ACK | Self::COA_NAK),
            _ => false,
        }
    }
}

impl fmt::Display for PacketCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => formatter.write_str(name),
            None => write!(formatter, "code {}", self.0),
        }
    }
}
