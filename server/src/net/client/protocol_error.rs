use std::fmt;

use radgate_radius::{Pair, PairList, known};

use super::BUILT_IN;

// Values of Error-Cause, from RFC 5176 section 3.5.
pub(crate) const UNSUPPORTED_EXTENSION: u32 = 406;
const REQUEST_NOT_ROUTABLE: u32 = 502;
const OTHER_PROXY_PROCESSING_ERROR: u32 = 505;
const RESOURCES_UNAVAILABLE: u32 = 506;

/// The next hop's word that it cannot handle a request (RFC 7930 section 4).
#[derive(Clone, Copy, Debug)]
pub(crate) struct ProtocolError {
    cause: Option<u32>,
}

impl ProtocolError {
    pub(crate) fn of(attributes: &PairList) -> Self {
        let cause = attributes.integer(known::ERROR_CAUSE);
        Self { cause }
    }

    pub(crate) fn is_overload(self) -> bool {
        self.cause == Some(RESOURCES_UNAVAILABLE)
    }

    /// Whether the cause lies in that server and not in the request, so that another may do better.
    pub(crate) fn is_worth_another_server(self) -> bool {
        matches!(
            self.cause,
            None | Some(
                UNSUPPORTED_EXTENSION
                    | REQUEST_NOT_ROUTABLE
                    | OTHER_PROXY_PROCESSING_ERROR
                    | RESOURCES_UNAVAILABLE
            )
        )
    }
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Protocol-Error")?;
        match self.cause {
            Some(cause) => {
                let cause = BUILT_IN.describe(&Pair::integer(known::ERROR_CAUSE, cause));
                write!(formatter, " ({cause})")
            }
            None => Ok(()),
        }
    }
}
