//! MS-CHAP in RADIUS attributes (RFC 2548).

mod failure;
mod ntlm_auth;

use std::borrow::Cow;

use radgate_password::mschap::{NtResponse, SessionKey, challenge_hash, without_domain};
use radgate_password::stored;
use radgate_pipeline::{
    Build, Capabilities, Check, Code, Context, Module, ModuleType, Outcome, Request, RunDry,
    Section,
};
use radgate_radius::known::{self, auth_type};
use radgate_radius::{AttributeId, Pair, PairList};
use radgate_source::Table;

use self::failure::{Failure, Restriction};
use self::ntlm_auth::{NtlmAuth, NtlmAuthError};
use crate::result::{RIGHT_PASSWORD, WRONG_PASSWORD, code_for};

pub(crate) const TYPE: ModuleType =
    ModuleType::new("mschap", build).with_default_instances(&["mschap"]);

/// RFC 2548 section 2.4.4.
const ENCRYPTION_ALLOWED: u32 = 1;
const ENCRYPTION_REQUIRED: u32 = 2;
/// RFC 2548 section 2.4.5.
const KEYS_OF_40_BITS: u32 = 2;
const KEYS_OF_128_BITS: u32 = 4;

struct MsChap {
    own_auth_type: Option<u32>,
    use_mppe: bool,
    require_encryption: bool,
    require_strong: bool,
    with_ntdomain_hack: bool,
    allow_retry: bool,
    retry_msg: Option<String>,
    ntlm_auth: Option<NtlmAuth>,
}

/// A peer's answer, reduced to what the two versions share.
struct Attempt {
    version: Version,
    identifier: u8,
    challenge: [u8; 8],
    response: NtResponse,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    One,
    Two,
}

#[derive(Debug, thiserror::Error)]
enum AttemptError {
    #[error("the request has no MS-CHAP-Challenge")]
    NoChallenge,
    #[error("the request has no MS-CHAP-Response or MS-CHAP2-Response of 50 octets")]
    NoResponse,
    #[error("the device sent only a LAN Manager response, which is too weak")]
    OnlyLanManager,
    #[error("MS-CHAP-Challenge must have 8 octets in MS-CHAPv1")]
    Version1ChallengeLength,
    #[error("MS-CHAP-Challenge must have 16 octets in MS-CHAPv2")]
    Version2ChallengeLength,
    #[error("MS-CHAPv2 needs a User-Name")]
    NoUserName,
}

struct Refusal<'a> {
    code: Code,
    cause: Cow<'static, str>,
    failure: Failure<'a>,
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    /// What MS-CHAP-Error has room for after its other fields.
    const MAX_MESSAGE_LENGTH: usize = 190;
    let retry_msg = table.get("retry_msg").and_then(|setting| {
        let message = setting.string()?;
        if message.len() > MAX_MESSAGE_LENGTH {
            setting.error(format!(
                "this is longer than the limit of {MAX_MESSAGE_LENGTH} octets"
            ));
        }
        Some(message.to_owned())
    });
    let ntlm_auth = table.get("ntlm_auth");
    Some(Box::new(MsChap {
        own_auth_type: build.auth_type_if_renamed(name),
        ntlm_auth: ntlm_auth.and_then(|setting| NtlmAuth::load(&setting.table()?, build)),
        use_mppe: table.boolean("use_mppe", true),
        require_encryption: table.boolean("require_encryption", false),
        require_strong: table.boolean("require_strong", false),
        with_ntdomain_hack: table.boolean("with_ntdomain_hack", true),
        allow_retry: table.boolean("allow_retry", true),
        retry_msg,
    }))
}

impl Module for MsChap {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match context.section {
            Section::Authorize if is_offered(&request.lists.request) => request
                .propose_method(auth_type::MS_CHAP, self.own_auth_type, Code::Ok)
                .into(),
            Section::Authenticate => self.authenticate(context, request),
            _ => Code::Noop.into(),
        }
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            auth_type: Some(auth_type::MS_CHAP),
            dry_run: Some(self),
            check: Some(self),
            ..Capabilities::default()
        }
    }
}

impl RunDry for MsChap {
    /// A domain counts wrong passwords towards locking the account.
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if context.section == Section::Authenticate && self.domain_for(request).is_some() {
            request.note_not_run();
            request.set_cause("would ask ntlm_auth; the password was not checked");
            return Code::Ok.into();
        }
        self.run(context, request)
    }
}

impl Check for MsChap {
    fn adds_to_reply(&self, section: Section) -> bool {
        section == Section::Authenticate
    }
}

fn is_offered(attributes: &PairList) -> bool {
    attributes.has(known::MS_CHAP_CHALLENGE)
        && (attributes.has(known::MS_CHAP2_RESPONSE) || attributes.has(known::MS_CHAP_RESPONSE))
}

impl MsChap {
    fn authenticate<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let attempt = match self.read_attempt(&request.lists.request) {
            Ok(attempt) => attempt,
            Err(error) => {
                request.set_cause(error.to_string());
                return Code::Invalid.into();
            }
        };
        let Some(domain) = self.domain_for(request) else {
            let verified = self.verify(&attempt, &request.lists.control);
            return self.finish(&attempt, verified, request).into();
        };
        Outcome::wait(async move {
            let Some(permit) = domain.requests().enter(context, request).await else {
                return Code::Fail;
            };
            let scope = context.scope(request);
            let answer = domain
                .verify(&attempt.challenge, &attempt.response, scope)
                .await;
            if let Err(error) = &answer
                && error.is_outage()
            {
                request.note_outage(error.cause());
            }
            permit.finish(request);
            let verified = answer.map_err(|error| self.refusal_by_domain(&error));
            self.finish(&attempt, verified, request)
        })
    }

    /// The domain checks the users for whom we have no password that MS-CHAP can use.
    fn domain_for(&self, request: &Request) -> Option<&NtlmAuth> {
        let control = &request.lists.control;
        let is_wanted = |domain: &&NtlmAuth| match control.integer(known::MS_CHAP_USE_NTLM_AUTH) {
            Some(choice) => choice != 0,
            None => domain.is_always_asked || stored::nt_hash(control).is_err(),
        };
        self.ntlm_auth.as_ref().filter(is_wanted)
    }

    fn finish(
        &self,
        attempt: &Attempt,
        verified: Result<SessionKey, Refusal>,
        request: &mut Request,
    ) -> Code {
        match apply_restriction(verified, &request.lists.control) {
            Ok(key) => {
                self.add_success(attempt, key, &mut request.lists.reply);
                request.set_cause(RIGHT_PASSWORD);
                Code::Ok
            }
            Err(refusal) => {
                let text = match attempt.version {
                    Version::One => refusal.failure.version_1_text(&rand::random()),
                    Version::Two => refusal.failure.version_2_text(&rand::random()),
                };
                request
                    .lists
                    .reply
                    .set(attempt.answer(known::MS_CHAP_ERROR, &text));
                request.set_cause(refusal.cause);
                refusal.code
            }
        }
    }

    /// Both responses are an identifier, flags, 24 octets that differ, and the NT response
    /// (RFC 2548 sections 2.1.3 and 2.3.2).
    fn read_attempt(&self, attributes: &PairList) -> Result<Attempt, AttemptError> {
        let challenge = attributes
            .value(known::MS_CHAP_CHALLENGE)
            .ok_or(AttemptError::NoChallenge)?;
        let (version, value) = match attributes.value(known::MS_CHAP_RESPONSE) {
            Some(value) => (Version::One, Some(value)),
            None => (Version::Two, attributes.value(known::MS_CHAP2_RESPONSE)),
        };
        let (identifier, flags, peer_challenge, response) = value
            .and_then(split_response)
            .ok_or(AttemptError::NoResponse)?;
        let challenge = match version {
            Version::One if flags & 1 == 0 => {
                return Err(AttemptError::OnlyLanManager);
            }
            Version::One => challenge
                .try_into()
                .map_err(|_| AttemptError::Version1ChallengeLength)?,
            Version::Two => {
                let challenge = challenge
                    .try_into()
                    .map_err(|_| AttemptError::Version2ChallengeLength)?;
                challenge_hash(peer_challenge, challenge, self.hashed_name(attributes)?)
            }
        };
        Ok(Attempt {
            version,
            identifier,
            challenge,
            response,
        })
    }

    /// The name as the peer typed it, so never Stripped-User-Name.
    fn hashed_name<'a>(&self, attributes: &'a PairList) -> Result<&'a [u8], AttemptError> {
        let name = attributes
            .value(known::MS_CHAP_USER_NAME)
            .or_else(|| attributes.value(known::USER_NAME))
            .ok_or(AttemptError::NoUserName)?;
        Ok(if self.with_ntdomain_hack {
            without_domain(name)
        } else {
            name
        })
    }

    fn verify(&self, attempt: &Attempt, control: &PairList) -> Result<SessionKey, Refusal<'_>> {
        match stored::nt_hash(control) {
            Ok(hash) => hash
                .verify(&attempt.challenge, &attempt.response)
                .ok_or_else(|| self.refusal(Code::Reject, WRONG_PASSWORD.into())),
            Err(error) => Err(self.refusal(code_for(&error), error.to_string().into())),
        }
    }

    fn refusal(&self, code: Code, cause: Cow<'static, str>) -> Refusal<'_> {
        let mut failure = Failure::wrong_password(self.allow_retry);
        failure.message = self.retry_msg.as_deref().unwrap_or(failure.message);
        Refusal {
            code,
            cause,
            failure,
        }
    }

    fn refusal_by_domain(&self, error: &NtlmAuthError) -> Refusal<'_> {
        let mut refusal = self.refusal(error.code(), error.cause().into());
        if let Some(restriction) = error.restriction() {
            refusal.failure = restriction.failure();
        }
        refusal
    }

    fn add_success(&self, attempt: &Attempt, key: SessionKey, reply: &mut PairList) {
        if attempt.version == Version::Two {
            let proof = key.authenticator_response(&attempt.challenge, &attempt.response);
            reply.set(attempt.answer(known::MS_CHAP2_SUCCESS, &proof));
        }
        if !self.use_mppe {
            return;
        }
        match attempt.version {
            Version::One => reply.set(Pair::new(known::MS_CHAP_MPPE_KEYS, key.version_1_keys())),
            Version::Two => {
                let keys = key.mppe_keys(&attempt.response);
                reply.set(Pair::new(known::MS_MPPE_RECV_KEY, keys.receive));
                reply.set(Pair::new(known::MS_MPPE_SEND_KEY, keys.send));
            }
        }
        let policy = if self.require_encryption {
            ENCRYPTION_REQUIRED
        } else {
            ENCRYPTION_ALLOWED
        };
        let types = if self.require_strong {
            KEYS_OF_128_BITS
        } else {
            KEYS_OF_128_BITS | KEYS_OF_40_BITS
        };
        // A value that a rule has set for this user is kept.
        for (id, value) in [
            (known::MS_MPPE_ENCRYPTION_POLICY, policy),
            (known::MS_MPPE_ENCRYPTION_TYPES, types),
        ] {
            if !reply.has(id) {
                reply.push(Pair::integer(id, value));
            }
        }
    }
}

fn apply_restriction<'a>(
    verified: Result<SessionKey, Refusal<'a>>,
    control: &PairList,
) -> Result<SessionKey, Refusal<'a>> {
    match Restriction::find(control) {
        // A peer that is told of an expired password assumes that the one it sent was right.
        Some(Restriction::PasswordExpired) if verified.is_err() => verified,
        Some(restriction) => Err(Refusal {
            code: restriction.code(),
            cause: restriction.to_string().into(),
            failure: restriction.failure(),
        }),
        None => verified,
    }
}

/// The identifier, the flags, version 2's peer challenge and the NT response.
fn split_response(value: &[u8]) -> Option<(u8, u8, &[u8; 16], NtResponse)> {
    let (&[identifier, flags], rest) = value.split_first_chunk()?;
    let (peer_challenge, rest) = rest.split_first_chunk()?;
    let (_reserved, response) = rest.split_at_checked(8)?;
    Some((identifier, flags, peer_challenge, response.try_into().ok()?))
}

impl Attempt {
    fn answer(&self, id: AttributeId, text: &str) -> Pair {
        Pair::new(id, [&[self.identifier], text.as_bytes()].concat())
    }
}
