use data_encoding::HEXLOWER;

/// What the peer is told when it is refused (RFC 2433 section 8, RFC 2759 section 6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Failure<'a> {
    pub(super) error: u16,
    pub(super) may_retry: bool,
    pub(super) message: &'a str,
}

impl Failure<'_> {
    /// Also for an unknown user, so that the answer does not tell which names exist.
    pub(super) const fn wrong_password(may_retry: bool) -> Self {
        Self {
            error: 691,
            may_retry,
            message: "Authentication rejected",
        }
    }

    /// `challenge` is a fresh one for the next attempt.
    pub(super) fn version_1_text(&self, challenge: &[u8; 8]) -> String {
        format!("{} V=2", self.start(challenge))
    }

    pub(super) fn version_2_text(&self, challenge: &[u8; 16]) -> String {
        format!("{} V=3 M={}", self.start(challenge), self.message)
    }

    fn start(&self, challenge: &[u8]) -> String {
        let retry = u8::from(self.may_retry);
        format!(
            "E={} R={retry} C={}",
            self.error,
            HEXLOWER.encode(challenge)
        )
    }
}
