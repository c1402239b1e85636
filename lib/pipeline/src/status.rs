use jiff::Timestamp;

/// Something about a module that monitoring should know.
pub enum ModuleStatus {
    /// A service of its own, such as a database.
    Backend {
        is_up: bool,
    },
    /// The store that several modules share.
    SharedState {
        is_up: bool,
    },
    /// What it holds on disk and has yet to deliver.
    Backlog {
        bytes: u64,
    },
    Expiry(Expiry),
}

/// When a certificate or a CRL ceases to be valid.
pub struct Expiry {
    /// `certificate`, `ca`, `crl`, or `ocsp` for a stapled response.
    pub kind: &'static str,
    /// For a CRL, its issuer.
    pub subject: String,
    pub time: Timestamp,
}
