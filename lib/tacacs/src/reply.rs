use crate::Kind;

/// Leaves room in a body for the other fields.
const MAX_TEXT_LENGTH: usize = 16_384;
const NO_ECHO: u8 = 0x01;

/// The body of a packet for a device (RFC 8907 sections 5.2, 6.2 and 7.2).
#[derive(Default)]
pub struct Reply {
    status: Status,
    /// For the user to read.
    pub message: Vec<u8>,
    pub data: Vec<u8>,
    pub arguments: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Default)]
enum Status {
    Pass,
    Fail,
    #[default]
    Error,
    Ask(Prompt),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prompt {
    User,
    Password,
    /// Anything else, such as a one-time code.
    Data,
}

#[derive(Debug, thiserror::Error)]
#[error("a reply holds at most 255 arguments, of at most 255 octets each")]
pub struct TooLong;

impl Reply {
    pub fn pass() -> Self {
        Self::with(Status::Pass, b"")
    }

    pub fn fail(message: &str) -> Self {
        Self::with(Status::Fail, message.as_bytes())
    }

    /// The device takes this as it would silence, and tries its next server or method.
    pub fn error() -> Self {
        Self::default()
    }

    pub fn ask(prompt: Prompt, message: &[u8]) -> Self {
        Self::with(Status::Ask(prompt), message)
    }

    fn with(status: Status, message: &[u8]) -> Self {
        Self {
            status,
            message: message.to_vec(),
            ..Self::default()
        }
    }

    /// Text that is too long is cut. An argument is not, because that would change its meaning.
    pub fn encode(&self, kind: Kind) -> Result<Vec<u8>, TooLong> {
        let [message, data] =
            [&self.message, &self.data].map(|text| &text[..text.len().min(MAX_TEXT_LENGTH)]);
        let lengths = [message, data]
            .map(|text| (text.len() as u16).to_be_bytes())
            .concat();
        let status = self.status.number(kind);
        Ok(match kind {
            Kind::Authentication => {
                let is_secret = matches!(self.status, Status::Ask(Prompt::Password | Prompt::Data));
                let flags = if is_secret { NO_ECHO } else { 0 };
                [&[status, flags], &lengths[..], message, data].concat()
            }
            Kind::Authorization => {
                let octet = |count| u8::try_from(count).map_err(|_| TooLong);
                let mut body = vec![status, octet(self.arguments.len())?];
                body.extend(lengths);
                for argument in &self.arguments {
                    body.push(octet(argument.len())?);
                }
                [&body, message, data, &self.arguments.concat()].concat()
            }
            Kind::Accounting => [&lengths[..], &[status], message, data].concat(),
        })
    }
}

impl Status {
    fn number(self, kind: Kind) -> u8 {
        match (kind, self) {
            (_, Self::Pass) => 0x01,
            (Kind::Authentication, Self::Fail) => 0x02,
            (Kind::Authentication, Self::Ask(Prompt::Data)) => 0x03,
            (Kind::Authentication, Self::Ask(Prompt::User)) => 0x04,
            (Kind::Authentication, Self::Ask(Prompt::Password)) => 0x05,
            (Kind::Authentication, Self::Error) => 0x07,
            (Kind::Authorization, Self::Fail) => 0x10,
            (Kind::Authorization, _) => 0x11,
            (Kind::Accounting, _) => 0x02,
        }
    }
}
