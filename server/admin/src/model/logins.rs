use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// A login or a TACACS+ authorization that has ended. What is unknown is empty.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Login {
    pub id: u64,
    pub time: String,
    /// `accept`, `reject` or `no-reply`; or `challenge`, for a traced login that has not ended.
    pub result: String,
    pub reason: String,
    pub user: String,
    /// The name inside an EAP tunnel.
    pub inner_user: String,
    /// Such as `PAP`, `PEAP` or `TACACS+ authorization`.
    pub method: String,
    pub client: String,
    pub source: String,
    pub nas: String,
    /// Calling-Station-Id.
    pub station: String,
    pub command: String,
    pub traced: bool,
    /// Only when one traced login is asked for.
    pub story: Option<RenderedTrace>,
}

/// What happened to a request, with secrets hidden.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Story)]
pub struct RenderedTrace {
    /// Attributes, as `Name = value`.
    pub request: Vec<String>,
    pub steps: Vec<Step>,
    pub reply: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Step {
    /// How many sections, modules and policies enclose it.
    pub depth: usize,
    pub text: String,
    /// `FILE:LINE`.
    pub place: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct LoginFilter {
    /// Part of a user's name, or of a MAC address in any spelling.
    pub q: Option<String>,
    /// `accept`, `reject`, `challenge` or `no-reply`.
    pub result: Option<String>,
    /// A client's name.
    pub client: Option<String>,
    pub cursor: Option<String>,
    /// 50 by default, and 500 at most.
    pub limit: Option<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTrace {
    /// A user's name, or a MAC address in any spelling.
    pub subject: String,
    /// 5 by default, and 60 at most.
    pub minutes: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Trace {
    pub id: u64,
    pub subject: String,
    pub until: String,
    /// How many requests it has traced.
    pub requests: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Question {
    /// In radclient's text form. No password is checked: it is taken to be right.
    pub request: String,
    pub client: Option<String>,
    pub site: Option<String>,
    /// Such as `Sat 09:00`.
    pub time: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    /// The reply's code, such as `Access-Accept`, or `No reply`.
    pub result: String,
    pub reason: String,
    pub story: RenderedTrace,
}
