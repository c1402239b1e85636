use crate::{Header, Kind, Malformed};

const ACTION_LOGIN: u8 = 0x01;
const SERVICE_ENABLE: u8 = 0x02;
const CONTINUE_ABORT: u8 = 0x01;
const LAST_MINOR_VERSION: u8 = 1;
const ACTION_CHANGE_PASSWORD: u8 = 0x02;
const ACTION_SEND_AUTHENTICATION: u8 = 0x04;
/// ASCII, PAP, CHAP, MS-CHAP and MS-CHAPv2.
const LOGIN_TYPES: [u8; 5] = [1, 2, 3, 5, 6];
const LAST_TYPE: u8 = 6;
const LAST_SERVICE: u8 = 9;
const LAST_PRIVILEGE_LEVEL: u8 = 15;
/// RFC 8907 section 6.1.
const METHODS: [u8; 11] = [0, 1, 2, 3, 4, 5, 6, 0x08, 0x10, 0x11, 0x20];

/// The body of a packet from a device.
pub enum Request<'a> {
    Start(Start<'a>),
    Continue(Continue<'a>),
    Authorization(Caller<'a>, Vec<Argument<'a>>),
    /// The record is absent if the flags make no sense.
    Accounting(Option<Record>, Caller<'a>, Vec<Argument<'a>>),
}

/// Who is asking, and from where.
pub struct Caller<'a> {
    pub user: &'a [u8],
    pub port: &'a [u8],
    pub remote_address: &'a [u8],
    pub privilege_level: u8,
}

/// RFC 8907 section 5.1.
pub struct Start<'a> {
    pub caller: Caller<'a>,
    /// Absent for what is not a login, such as a change of password, and for unknown types.
    pub method: Option<Method>,
    pub is_enable: bool,
    pub data: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Ascii,
    Pap,
    Chap,
    MsChap,
    MsChapV2,
}

/// RFC 8907 section 5.3.
pub struct Continue<'a> {
    pub typed: &'a [u8],
    pub is_abort: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record {
    Start,
    Stop,
    Update,
}

/// `name=value`, or `name*value` if it is optional (RFC 8907 section 6.1).
#[derive(Clone, Copy)]
pub struct Argument<'a>(pub &'a [u8]);

struct Reader<'a>(&'a [u8]);

impl<'a> Request<'a> {
    /// `body` is in the clear.
    pub fn parse(header: Header, body: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(body);
        let request = match header.kind {
            Kind::Authentication if header.sequence == 1 => Self::Start(reader.start()?),
            Kind::Authentication => Self::Continue(reader.continuation()?),
            Kind::Authorization => {
                let (caller, arguments) = reader.caller_and_arguments()?;
                Self::Authorization(caller, arguments)
            }
            Kind::Accounting => {
                let [flags] = reader.array()?;
                let (caller, arguments) = reader.caller_and_arguments()?;
                Self::Accounting(Record::from_flags(flags), caller, arguments)
            }
        };
        match reader.0 {
            [] => Ok(request),
            _ => Err(Malformed::Lengths),
        }
    }
}

impl Record {
    /// RFC 8907 section 7.2. The lowest bit is no longer used.
    fn from_flags(flags: u8) -> Option<Self> {
        match flags & 0x0e {
            0x02 => Some(Self::Start),
            0x04 => Some(Self::Stop),
            0x08 | 0x0a => Some(Self::Update),
            _ => None,
        }
    }
}

impl<'a> Argument<'a> {
    /// The value, if the argument has this name.
    pub fn value_of(self, name: &str) -> Option<&'a [u8]> {
        match self.0.strip_prefix(name.as_bytes())? {
            [b'=' | b'*', value @ ..] => Some(value),
            _ => None,
        }
    }
}

impl<'a> Reader<'a> {
    fn start(&mut self) -> Result<Start<'a>, Malformed> {
        let [
            action,
            privilege_level,
            kind,
            service,
            user,
            port,
            address,
            data,
        ] = self.array()?;
        let is_enable = service == SERVICE_ENABLE;
        let method = match kind {
            1 => Some(Method::Ascii),
            2 => Some(Method::Pap),
            3 => Some(Method::Chap),
            5 => Some(Method::MsChap),
            6 => Some(Method::MsChapV2),
            // RFC 8907 section 5.4.2.6: an enable request need not have a type.
            _ => is_enable.then_some(Method::Ascii),
        };
        Ok(Start {
            caller: self.caller([user, port, address], privilege_level)?,
            method: method.filter(|_| action == ACTION_LOGIN),
            is_enable,
            data: self.bytes(data)?,
        })
    }

    fn continuation(&mut self) -> Result<Continue<'a>, Malformed> {
        let typed = u16::from_be_bytes(self.array()?);
        let data = u16::from_be_bytes(self.array()?);
        let [flags] = self.array()?;
        let typed = self.bytes(typed)?;
        self.bytes(data)?;
        let is_abort = flags & CONTINUE_ABORT != 0;
        Ok(Continue { typed, is_abort })
    }

    fn caller_and_arguments(&mut self) -> Result<(Caller<'a>, Vec<Argument<'a>>), Malformed> {
        let [
            _method,
            privilege_level,
            _kind,
            _service,
            user,
            port,
            address,
            count,
        ] = self.array()?;
        let lengths = self.bytes(count)?;
        let caller = self.caller([user, port, address], privilege_level)?;
        let arguments = lengths
            .iter()
            .map(|&length| self.bytes(length).map(Argument));
        Ok((caller, arguments.collect::<Result<_, _>>()?))
    }

    fn caller(&mut self, lengths: [u8; 3], privilege_level: u8) -> Result<Caller<'a>, Malformed> {
        let [user, port, remote_address] = lengths;
        Ok(Caller {
            user: self.bytes(user)?,
            port: self.bytes(port)?,
            remote_address: self.bytes(remote_address)?,
            privilege_level,
        })
    }

    fn bytes(&mut self, length: impl Into<usize>) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length.into()).ok_or(Malformed::Lengths)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().map_err(|_| Malformed::Lengths)
    }
}

/// An enumerated value of a request that is unknown or not implemented. RFC 8907 section 3.6 has a
/// server answer ERROR to it, so that the device can try something else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unsupported {
    #[error("changing a password is not supported")]
    ChangePassword,
    #[error("an outbound login (SENDAUTH) is not supported")]
    SendAuthentication,
    #[error("{field} {value} is not supported")]
    Value { field: &'static str, value: u8 },
}

impl Unsupported {
    /// Whether it is one of the flows of section 5.4.2, which get FAIL where they are not implemented.
    pub fn is_known_flow(self) -> bool {
        matches!(self, Self::ChangePassword | Self::SendAuthentication)
    }
}

/// `body` is in the clear.
pub fn check_options(header: Header, body: &[u8]) -> Result<(), Unsupported> {
    let minor = header.version & 0x0f;
    require(minor <= LAST_MINOR_VERSION, "minor_version", minor)?;
    match (header.kind, body) {
        (Kind::Authentication, &[action, level, kind, service, ..]) if header.sequence == 1 => {
            match action {
                ACTION_CHANGE_PASSWORD => return Err(Unsupported::ChangePassword),
                ACTION_SEND_AUTHENTICATION => return Err(Unsupported::SendAuthentication),
                _ => require(action == ACTION_LOGIN, "action", action)?,
            }
            // Section 5.4.2.6: the type of an enable request is not used.
            let is_known = LOGIN_TYPES.contains(&kind) || service == SERVICE_ENABLE;
            require(is_known, "authen_type", kind)?;
            check_level_and_service(level, service)
        }
        (Kind::Authorization, &[method, level, kind, service, ..]) => {
            require(METHODS.contains(&method), "authen_method", method)?;
            require(kind <= LAST_TYPE, "authen_type", kind)?;
            check_level_and_service(level, service)
        }
        // A record grants nothing, and is worth keeping whatever it says of the user's login.
        _ => Ok(()),
    }
}

fn check_level_and_service(level: u8, service: u8) -> Result<(), Unsupported> {
    require(level <= LAST_PRIVILEGE_LEVEL, "priv_lvl", level)?;
    require(service <= LAST_SERVICE, "authen_service", service)
}

fn require(is_supported: bool, field: &'static str, value: u8) -> Result<(), Unsupported> {
    if is_supported {
        Ok(())
    } else {
        Err(Unsupported::Value { field, value })
    }
}
