//! Asks a CA's OCSP responder about one certificate, and verifies the answer (RFC 6960).

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use openssl::asn1::Asn1GeneralizedTimeRef;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::ocsp::{
    OcspBasicResponse, OcspCertId, OcspCertStatus, OcspFlag, OcspRequest, OcspResponse,
    OcspResponseStatus,
};
use openssl::stack::Stack;
use openssl::x509::X509Ref;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;
use radgate_pipeline::backend;
use radgate_source::Table;
use reqwest::header::CONTENT_TYPE;
use reqwest::redirect::Policy;
use reqwest::{Client, Url};
use tokio::sync::Semaphore;

use crate::failure::reason;

const MAX_RESPONSE_SIZE: usize = 64 << 10;
/// Each takes a socket.
const MAX_QUERIES: usize = 128;
const CLOCK_SKEW_SECONDS: u32 = 300;
/// For an answer that does not say how long it holds.
const MAX_AGE_SECONDS: u32 = 600;

pub(crate) struct Responder {
    url: Option<Url>,
    timeout: Duration,
    client: Client,
    queries: Semaphore,
}

/// A verified answer that the certificate is not revoked.
pub(crate) struct Good {
    pub(crate) response: Vec<u8>,
    this_update: Timestamp,
    pub(crate) next_update: Option<Timestamp>,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    NoAnswer(String),
    #[error("the certificate is revoked, says OCSP")]
    Revoked,
    #[error("{0}")]
    Refused(String),
}

impl Responder {
    /// Reads `url` and `timeout`. The caller finishes the table.
    pub(crate) fn load(table: &Table) -> Option<Self> {
        let url = table.get("url").map(|setting| {
            let url = http_url(setting.string()?);
            if url.is_none() {
                setting.error("`url` must be an address that starts with http://");
            }
            url
        });
        let timeout = table.period("timeout", Duration::from_secs(3));
        let client = Client::builder()
            .no_proxy()
            .redirect(Policy::none())
            .pool_max_idle_per_host(0)
            .build()
            .map_err(|error| {
                let message = format!("cannot set up an HTTP client: {error}");
                table.loader().error(&table.location(), message);
            });
        Some(Self {
            url: match url {
                Some(given) => Some(given?),
                None => None,
            },
            timeout,
            client: client.ok()?,
            queries: Semaphore::new(MAX_QUERIES),
        })
    }

    pub(crate) fn url_for(&self, leaf: &X509Ref) -> Option<Url> {
        self.url.clone().or_else(|| responder_of(leaf))
    }

    pub(crate) async fn ask(&self, leaf: &X509Ref, issuer: &X509Ref) -> Result<Good, Failure> {
        let request = request(leaf, issuer)?;
        let url = self.url_for(leaf).ok_or_else(|| {
            Failure::NoAnswer(
                "the certificate names no OCSP responder, and `url` is not set".into(),
            )
        })?;
        let origin = url.origin().ascii_serialization();
        let response = tokio::time::timeout(self.timeout, self.post(url, request))
            .await
            .unwrap_or_else(|_| Err(format!("nothing came within {:?}", self.timeout)))
            .map_err(|cause| {
                Failure::NoAnswer(format!(
                    "the OCSP responder {origin} did not answer: {cause}"
                ))
            })?;
        let judged = judge(response, leaf, issuer);
        // Errors that are left in the thread's queue would be taken for those of a handshake.
        drop(ErrorStack::get());
        judged
    }

    async fn post(&self, url: Url, request: Vec<u8>) -> Result<Vec<u8>, String> {
        let _turn = self.queries.acquire().await;
        let post = self
            .client
            .post(url)
            .header(CONTENT_TYPE, "application/ocsp-request");
        let mut response = post.body(request).send().await.map_err(root_cause)?;
        if !response.status().is_success() {
            return Err(format!("HTTP status {}", response.status()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(root_cause)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_RESPONSE_SIZE {
                return Err(format!(
                    "it sent more than the limit of {} KiB",
                    MAX_RESPONSE_SIZE >> 10
                ));
            }
        }
        Ok(body)
    }
}

impl Good {
    pub(crate) fn holds_until(&self) -> Timestamp {
        let max_age = Duration::from_secs(MAX_AGE_SECONDS.into());
        let too_old = self.this_update.checked_add(max_age);
        self.next_update
            .or(too_old.ok())
            .unwrap_or(self.this_update)
    }
}

/// RFC 5019 section 2.1.1: SHA-1 is the one hash that every responder knows certificates by.
fn identifier(leaf: &X509Ref, issuer: &X509Ref) -> Result<OcspCertId, ErrorStack> {
    OcspCertId::from_cert(MessageDigest::sha1(), leaf, issuer)
}

pub(crate) fn request(leaf: &X509Ref, issuer: &X509Ref) -> Result<Vec<u8>, ErrorStack> {
    let mut request = OcspRequest::new()?;
    request.add_id(identifier(leaf, issuer)?)?;
    request.to_der()
}

/// Many responders sign ahead of time and ignore a nonce, so it is the dates that keep an old answer
/// from being replayed (RFC 5019 section 4).
fn judge(der: Vec<u8>, leaf: &X509Ref, issuer: &X509Ref) -> Result<Good, Failure> {
    let refused = |cause: &str| Failure::Refused(cause.to_owned());
    let response = OcspResponse::from_der(&der)
        .map_err(|_| Failure::NoAnswer("the OCSP responder's answer is not OCSP".into()))?;
    if response.status() != OcspResponseStatus::SUCCESSFUL {
        let status = response.status().as_raw();
        return Err(Failure::NoAnswer(format!(
            "the OCSP responder declined, with status {status}"
        )));
    }
    let response = response.basic()?;
    verify_signature(&response, issuer).map_err(|_| {
        refused("the OCSP answer is not signed by the certificate's CA or by its responder")
    })?;
    let identifier = identifier(leaf, issuer)?;
    let answer = response
        .find_status(&identifier)
        .ok_or_else(|| refused("the OCSP answer is about another certificate"))?;
    match answer.status {
        OcspCertStatus::GOOD => {}
        OcspCertStatus::REVOKED => return Err(Failure::Revoked),
        _ => return Err(refused("the OCSP responder does not know the certificate")),
    }
    let max_age = answer.next_update().is_none().then_some(MAX_AGE_SECONDS);
    answer
        .check_validity(CLOCK_SKEW_SECONDS, max_age)
        .map_err(|_| out_of_date())?;
    Ok(Good {
        response: der,
        this_update: timestamp(answer.this_update).unwrap_or_else(Timestamp::now),
        next_update: answer.next_update().and_then(timestamp),
    })
}

pub(crate) fn out_of_date() -> Failure {
    Failure::Refused("the OCSP answer is out of date, or a clock is wrong".into())
}

fn verify_signature(response: &OcspBasicResponse, issuer: &X509Ref) -> Result<(), ErrorStack> {
    let mut store = X509StoreBuilder::new()?;
    store.add_cert(issuer.to_owned())?;
    store.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
    let mut signers = Stack::new()?;
    signers.push(issuer.to_owned())?;
    response.verify(&signers, &store.build(), OcspFlag::NO_EXPLICIT)
}

/// The bindings give this kind of time only as text.
fn timestamp(time: &Asn1GeneralizedTimeRef) -> Option<Timestamp> {
    parse_time(&time.to_string())
}

/// `None` if it has passed.
pub(crate) fn time_until(time: Timestamp) -> Option<Duration> {
    Timestamp::now().duration_until(time).try_into().ok()
}

fn parse_time(text: &str) -> Option<Timestamp> {
    let time = DateTime::strptime("%b %e %T %Y GMT", text).ok()?;
    Offset::UTC.to_timestamp(time).ok()
}

fn responder_of(leaf: &X509Ref) -> Option<Url> {
    leaf.ocsp_responders()
        .ok()?
        .iter()
        .find_map(|url| http_url(url))
}

fn http_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| url.scheme() == "http")
}

fn root_cause(error: reqwest::Error) -> String {
    backend::root_cause(&error.without_url())
}

impl From<ErrorStack> for Failure {
    fn from(error: ErrorStack) -> Self {
        Self::Refused(format!("the OCSP check failed: {}", reason(&error)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_of_one_digit_is_read() {
        assert_eq!(
            parse_time("Jan  2 03:04:05 2030 GMT"),
            "2030-01-02T03:04:05Z".parse().ok()
        );
    }
}
