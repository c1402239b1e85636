use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A session that accounting has opened and not closed. What is unknown is empty.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Session {
    /// It can stand in a URL as it is.
    pub id: String,
    pub user: String,
    pub station: String,
    /// Framed-IP-Address.
    pub address: String,
    pub client: String,
    pub nas: String,
    pub acct_session_id: String,
    pub started_at: String,
    pub last_seen_at: String,
    pub input_octets: u64,
    pub output_octets: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SessionChange {
    /// In radclient's text form.
    pub attributes: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NasAnswer {
    pub acknowledged: bool,
    /// Such as `Disconnect-ACK`.
    pub code: String,
    /// As `Name = value`.
    pub attributes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Lease {
    pub pool: String,
    pub address: String,
    /// Empty if it is not known.
    pub user: String,
    pub station: String,
    pub expires_at: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Lockout {
    /// It can stand in a URL as it is.
    pub id: String,
    /// Who is locked out. Empty if that is not known.
    pub subject: String,
    pub until: String,
}
