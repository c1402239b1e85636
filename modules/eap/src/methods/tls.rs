//! EAP-TLS (RFC 5216, and RFC 9190 for TLS 1.3).

use crate::method::{Kind, MethodType, Start, Started};
use crate::refusal::Refusal;
use crate::tunnel::{self, Conclusion, Keys, LoginEnd, Session, TlsMethod};

pub(super) const TYPE: MethodType = MethodType {
    name: "tls",
    number: 13,
    kind: Kind::Certificate,
    is_default: true,
    derives_keys: true,
    allows_one_time_code: true,
    start,
};

struct Tls;

#[derive(Debug, thiserror::Error)]
#[error("the device sent data, which EAP-TLS has no place for")]
struct UnexpectedData;

fn start(start: Start) -> Result<Started, Refusal> {
    tunnel::start(start, Box::new(Tls))
}

impl TlsMethod for Tls {
    /// RFC 5216 section 3.2: these bits are reserved, and are ignored.
    fn has_version(&self) -> bool {
        false
    }

    fn check_established(&self, session: &mut Session) -> Result<(), Refusal> {
        if !session.read()?.is_empty() {
            return Err(Refusal::of_method(UnexpectedData));
        }
        Ok(())
    }

    fn conclude(&mut self, end: LoginEnd, session: &mut Session) -> Result<Conclusion, Refusal> {
        end.outcome?;
        if !session.is_tls_1_3() {
            return Ok(Conclusion::Success);
        }
        // RFC 9190 section 2.5: one zero octet is the protected indication of success.
        session.write(&[0])?;
        Ok(Conclusion::SuccessWritten)
    }

    /// RFC 5216 section 2.3.
    fn keys(&self, session: &Session) -> Result<Keys, Refusal> {
        session.keys(TYPE.number, "client EAP encryption")
    }
}
