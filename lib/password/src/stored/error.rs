/// Why a password cannot be checked. No message quotes the stored value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("no password is stored for this user")]
    Missing,
    #[error("the stored password is empty")]
    Empty,
    #[error("the stored password is marked as locked")]
    Locked,
    #[error(
        "CHAP needs the password in clear text, but this user's is stored as {0}; \
         store a Cleartext-Password, or have the device use PAP"
    )]
    NotForChap(&'static str),
    #[error(
        "MS-CHAP needs the password in clear text or as an NT hash, but this user's is stored as \
         {0}; store an NT-Password, or have the device use PAP, EAP-TTLS with PAP or EAP-TLS"
    )]
    NotForMsChap(&'static str),
    #[error("the stored password is not valid as {0}")]
    Malformed(&'static str),
    #[error("Password-With-Header starts with a {{header}} that is not known")]
    UnknownHeader,
    #[error("Crypt-Password is none of DES, $1$, $2b$, $5$, $6$, $y$ and $argon2id$")]
    UnknownScheme,
    #[error("the stored hash asks for more than the limit of {limit} for {what}")]
    TooCostly { what: &'static str, limit: u64 },
}

impl Unusable {
    /// Whether the stored value is at fault. Otherwise it is valid, and does not allow this login.
    pub fn is_invalid_value(&self) -> bool {
        match self {
            Self::Missing
            | Self::Empty
            | Self::Locked
            | Self::NotForChap(_)
            | Self::NotForMsChap(_) => false,
            Self::Malformed(_)
            | Self::UnknownHeader
            | Self::UnknownScheme
            | Self::TooCostly { .. } => true,
        }
    }
}

/// Refuses a hash that would occupy a thread for too long, or need too much memory.
pub(super) fn limit_cost(asked: u64, limit: u64, what: &'static str) -> Result<(), Unusable> {
    if asked > limit {
        return Err(Unusable::TooCostly { what, limit });
    }
    Ok(())
}
