//! One connection to one server, and the two operations on it.

use std::time::Duration;

use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, LdapError, LdapResult, Scope, SearchOptions};
use native_tls::TlsConnector;
use radgate_radius::text::escaped;
use tokio::task::AbortHandle;
use url::Url;

use crate::access::Access;
use crate::entry::Entry;

/// RFC 4511 appendix A.
pub(crate) mod result_code {
    pub(crate) const SUCCESS: u32 = 0;
    pub(crate) const OPERATIONS_ERROR: u32 = 1;
    pub(crate) const PROTOCOL_ERROR: u32 = 2;
    pub(crate) const TIME_LIMIT_EXCEEDED: u32 = 3;
    pub(crate) const SIZE_LIMIT_EXCEEDED: u32 = 4;
    pub(crate) const STRONGER_AUTH_REQUIRED: u32 = 8;
    pub(crate) const REFERRAL: u32 = 10;
    pub(crate) const CONFIDENTIALITY_REQUIRED: u32 = 13;
    pub(crate) const CONSTRAINT_VIOLATION: u32 = 19;
    pub(crate) const NO_SUCH_OBJECT: u32 = 32;
    pub(crate) const INAPPROPRIATE_AUTHENTICATION: u32 = 48;
    pub(crate) const INVALID_CREDENTIALS: u32 = 49;
    pub(crate) const INSUFFICIENT_ACCESS: u32 = 50;
    pub(crate) const BUSY: u32 = 51;
    pub(crate) const UNAVAILABLE: u32 = 52;
    pub(crate) const UNWILLING_TO_PERFORM: u32 = 53;
    pub(crate) const LOOP_DETECT: u32 = 54;
    pub(crate) const OTHER: u32 = 80;
}

pub(crate) enum Operation {
    Search(Search),
    Bind { dn: String, password: String },
}

pub(crate) struct Search {
    pub(crate) base: String,
    pub(crate) scope: Scope,
    pub(crate) filter: String,
    pub(crate) attributes: Vec<String>,
    /// If more entries match, the answer has this many and the code for an exceeded limit.
    pub(crate) limit: u16,
    /// The configuration names the base, so a server that lacks it is an empty or a broken replica.
    pub(crate) base_must_exist: bool,
}

pub(crate) struct Answer {
    pub(crate) result: LdapResult,
    pub(crate) entries: Vec<Entry>,
}

/// A connection keeps its role, so no search ever runs with a user's rights.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Searching,
    Binding,
}

pub(crate) struct Connection {
    pub(crate) role: Role,
    ldap: Ldap,
    driver: AbortHandle,
}

impl Operation {
    pub(crate) fn role(&self) -> Role {
        match self {
            Self::Search(_) => Role::Searching,
            Self::Bind { .. } => Role::Binding,
        }
    }

    /// What is wrong with a server that gives this result, if another server might do better.
    pub(crate) fn fault_in(&self, result: &LdapResult) -> Option<String> {
        use result_code::*;
        let is_servers_fault = match (self, result.rc) {
            (Self::Search(search), NO_SUCH_OBJECT) if search.base_must_exist => {
                let base = escaped(search.base.as_bytes());
                return Some(format!(
                    "`base_dn` does not exist, or `bind_dn` may not see it: noSuchObject for {base}"
                ));
            }
            (Self::Search(search), REFERRAL | INSUFFICIENT_ACCESS | UNWILLING_TO_PERFORM) => {
                search.base_must_exist
            }
            (Self::Search(_), TIME_LIMIT_EXCEEDED) => true,
            (Self::Bind { .. }, REFERRAL) => true,
            (_, code) => matches!(
                code,
                OPERATIONS_ERROR
                    | PROTOCOL_ERROR
                    | STRONGER_AUTH_REQUIRED
                    | CONFIDENTIALITY_REQUIRED
                    | LOOP_DETECT
                    | OTHER
            ),
        };
        is_servers_fault.then(|| describe(result))
    }
}

impl Connection {
    pub(crate) async fn open(
        url: &Url,
        role: Role,
        access: &Access,
        tls: Option<&TlsConnector>,
    ) -> Result<Self, String> {
        let mut settings = LdapConnSettings::new().set_starttls(access.start_tls);
        if let Some(connector) = tls {
            settings = settings.set_connector(connector.clone());
        }
        let opened = LdapConnAsync::from_url_with_settings(settings, url).await;
        let (stream, ldap) = opened.map_err(describe_error)?;
        let driver = tokio::spawn(stream.drive()).abort_handle();
        let mut connection = Self { role, ldap, driver };
        if let (Role::Searching, Some((dn, password))) = (role, &access.account) {
            let result = connection
                .ldap
                .simple_bind(dn, password)
                .await
                .map_err(describe_error)?;
            if result.rc != result_code::SUCCESS {
                return Err(format!("it refuses `bind_dn`: {}", describe(&result)));
            }
        }
        Ok(connection)
    }

    /// An error means that the connection or the server is of no use, whatever was asked.
    pub(crate) async fn perform(
        &mut self,
        operation: &Operation,
        timeout: Duration,
    ) -> Result<Answer, String> {
        let answer = match operation {
            Operation::Search(search) => self.search(search, timeout).await?,
            Operation::Bind { dn, password } => Answer {
                result: self
                    .ldap
                    .simple_bind(dn, password)
                    .await
                    .map_err(describe_error)?,
                entries: Vec::new(),
            },
        };
        match answer.result.rc {
            result_code::BUSY | result_code::UNAVAILABLE => Err(describe(&answer.result)),
            _ => Ok(answer),
        }
    }

    async fn search(&mut self, search: &Search, timeout: Duration) -> Result<Answer, String> {
        // The server is to stop working on what we have stopped waiting for.
        let seconds = i32::try_from(timeout.as_secs() + 1).unwrap_or(i32::MAX);
        let options = SearchOptions::new()
            .sizelimit(search.limit.into())
            .timelimit(seconds);
        let mut stream = self
            .ldap
            .with_search_options(options)
            .streaming_search(
                &search.base,
                search.scope,
                &search.filter,
                &search.attributes,
            )
            .await
            .map_err(describe_error)?;
        let mut entries = Vec::new();
        while let Some(item) = stream.next().await.map_err(describe_error)? {
            // A search from the root of a domain gets referrals beside its entries.
            if item.is_ref() || item.is_intermediate() {
                continue;
            }
            if entries.len() == usize::from(search.limit) {
                return Err("it sent more entries than were asked for".into());
            }
            entries.push(Entry::parse(item.0).ok_or("it sent a malformed entry")?);
        }
        let result = stream.finish().await;
        Ok(Answer { result, entries })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// A result for the log, with the server's own words made harmless.
pub(crate) fn describe(result: &LdapResult) -> String {
    let text: String = result.to_string().chars().take(200).collect();
    escaped(text.replace('"', "'").as_bytes())
}

fn describe_error(error: LdapError) -> String {
    match error {
        LdapError::Io { source } => source.to_string(),
        LdapError::NativeTLS { source } => format!("TLS failed: {source}"),
        LdapError::LdapResult { result } => format!("it refuses StartTLS: {}", describe(&result)),
        LdapError::OpSend { .. } | LdapError::ResultRecv { .. } | LdapError::EndOfStream => {
            "it closed the connection".into()
        }
        other => other.to_string(),
    }
}
