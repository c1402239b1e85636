//! One-time codes (RFC 6238), for users who have control:TOTP-Secret.

use std::sync::Arc;
use std::time::Duration;

use radgate_password::totp::{Algorithm, Scheme, decode_secret};
use radgate_pipeline::{
    Build, Capabilities, Check, Code, Context, Host, Module, ModuleId, ModuleStatus, ModuleType,
    Outcome, ReportStatus, Request, Section, Start, Usage,
};
use radgate_radius::known::{self, auth_type, totp_status};
use radgate_radius::{PacketCode, Pair, PairList};
use radgate_source::Table;
use radgate_state::{Change, Millis, Result, Store, key, millis, unpack};

use crate::identity::{User, is_eap_round, is_only_eap};
use crate::queues::{Queues, code_or_fail};

pub(crate) const TYPE: ModuleType = ModuleType::new("totp", build).safe_in_dry_run();

const STATE_PREFIX: &[u8] = b"totp1:";
/// A used code is remembered this much longer than it is good, for servers whose clocks are behind.
const CLOCK_MARGIN: Millis = 10 * 60 * 1000;

struct Totp {
    id: ModuleId,
    queues: Arc<Queues>,
    store: Arc<Store>,
    scheme: Scheme,
    /// How many steps a token's clock may be behind, and ahead. The scheme allows the larger.
    drift: (i64, i64),
    mode: Mode,
    /// A user without a secret is refused.
    is_required: bool,
    /// Absent if the code is appended to the password.
    challenge: Option<Challenge>,
}

/// How the code arrives.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Append,
    Challenge,
    /// A policy has put it into TOTP-Password.
    Attribute,
}

struct Challenge {
    /// Checks the password before the code is asked for.
    checker: ModuleId,
    prompt: String,
    answer_within: Millis,
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let algorithms = [
        ("sha1", Algorithm::Sha1),
        ("sha256", Algorithm::Sha256),
        ("sha512", Algorithm::Sha512),
    ];
    let modes = [
        ("append", Mode::Append),
        ("challenge", Mode::Challenge),
        ("attribute", Mode::Attribute),
    ];
    let mode = table.choice("mode", &modes);
    let behind = table.integer("drift", 0..=10, 1);
    let ahead = table.integer("drift_ahead", 0..=10, behind);
    let scheme = Scheme {
        algorithm: table.choice("algorithm", &algorithms),
        digits: table.integer("digits", 6..=8, 6) as usize,
        period: table
            .period("period", Duration::from_secs(30))
            .as_secs()
            .max(1) as i64,
        drift: behind.max(ahead) as i64,
    };
    let answer_within = millis(table.period("answer_within", Duration::from_mins(2)));
    let prompt = table.get("prompt").and_then(|prompt| prompt.string());
    let is_required = table.boolean("required", false);
    let checker = table.get("check_with");
    let mut challenge = None;
    if mode == Mode::Challenge {
        let location = checker.map_or(table.location(), |name| name.location());
        let checker = checker.map_or(Some("pap"), |name| name.string())?;
        challenge = Some(Challenge {
            checker: build.module(checker, &location)?,
            prompt: prompt.unwrap_or("Enter your one-time code").into(),
            answer_within,
        });
    }
    let store = Store::configured(build);
    Some(Box::new(Totp {
        id: build.instances.find(name)?,
        queues: build.services.get(),
        store,
        scheme,
        drift: (behind as i64, ahead as i64),
        mode,
        is_required,
        challenge,
    }))
}

impl Module for Totp {
    /// It also serves a dry run, in which the steps that use the store are left out.
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if self.mode == Mode::Attribute {
            return self.check_attribute(context, request);
        }
        let control = &request.lists.control;
        let is_open = context.section == Section::Authorize
            && control.integer(known::AUTH_TYPE) != Some(auth_type::REJECT);
        if !is_open {
            return Code::Noop.into();
        }
        let Some(secret) = control.value(known::TOTP_SECRET) else {
            return self.without_secret(request).into();
        };
        let secret = decode_secret(secret);
        let stays_here = !control.has(known::PROXY_TO_REALM);
        if is_eap_round(request) || (is_only_eap(request) && stays_here) {
            // The request that carries the password is asked for the code, so nothing but EAP may
            // let this one in. The methods that cannot carry a code refuse this user.
            if self.is_required || !stays_here {
                set_status(totp_status::OWED, request);
            }
            let control = &mut request.lists.control;
            control.set(Pair::integer(known::AUTH_TYPE, auth_type::EAP));
            control.retain(|pair| !known::STORED_PASSWORDS.contains(&pair.id));
            return Code::Noop.into();
        }
        let Some(secret) = secret else {
            request.set_cause("the user's TOTP-Secret is not base32");
            return Code::Fail.into();
        };
        if takes_code_as_right(request) {
            return Code::Ok.into();
        }
        let Some(offered) = request.lists.request.value(known::USER_PASSWORD) else {
            return reject(
                "a one-time code is needed, and only PAP can carry one",
                request,
            )
            .into();
        };
        let offered = offered.to_vec();
        Outcome::wait(async move {
            // Few supplicants can show a prompt from inside a tunnel.
            let is_code_only = request.lists.control.integer(known::TOTP_ONLY) == Some(1);
            let challenge = self.challenge.as_ref();
            let challenge = challenge.filter(|_| !request.is_inner() && !is_code_only);
            let key =
                challenge.and_then(|_| challenge_key(context, request, &request.lists.request));
            // The check of the password has a queue of its own, and may take long.
            if let (Some(challenge), None) = (challenge, &key) {
                let result = self.ask(challenge, context, request).await;
                return code_or_fail(result, request);
            }
            let Some(permit) = self.queues.enter(context, request).await else {
                return Code::Fail;
            };
            let result = match key {
                Some(key) => self.check_answer(&key, &secret, &offered, request).await,
                None if is_code_only => self.accept_on_code(&secret, &offered, request).await,
                None => self.check_appended(&secret, &offered, request).await,
            };
            note_if_checked(permit.finish(result, request), request)
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            check: Some(self),
            start: Some(self),
            status: Some(self),
            ..Capabilities::default()
        }
    }
}

impl Check for Totp {
    fn objection_to(&self, section: Section) -> Option<String> {
        let fits = section == Section::Authorize
            || (section == Section::Authenticate && self.mode == Mode::Attribute);
        (!fits).then(|| "one-time codes are checked in authorize".into())
    }

    fn lint(&self, usage: &Usage, build: &Build) {
        // In that mode a policy, which no listing shows, may set the secret.
        if self.mode == Mode::Attribute {
            return;
        }
        let listings = usage.listings_of(self.id).iter();
        for listed in listings.filter(|listed| !listed.follows_a_store) {
            build.loader.lint(
                "code-before-user",
                &listed.location,
                "nothing has found the user's TOTP-Secret at this point, so no code is asked for",
                "list it after the module that holds the secrets",
            );
        }
    }
}

impl Start for Totp {
    fn start(&self, _host: &Arc<dyn Host>) {
        self.store.start();
    }
}

impl ReportStatus for Totp {
    fn statuses(&self) -> Vec<ModuleStatus> {
        vec![self.store.status()]
    }
}

impl Totp {
    fn without_secret(&self, request: &mut Request) -> Code {
        let status = request.lists.control.integer(known::TOTP_STATUS);
        let is_other_spelling = status == Some(totp_status::OTHER_SPELLING);
        if !self.is_required && !is_other_spelling {
            return Code::Noop;
        }
        if is_only_eap(request) {
            // The name may be only a claim, so the verdict waits for the end of the conversation.
            set_status(totp_status::OWED, request);
            return Code::Noop;
        }
        if is_other_spelling {
            return reject(
                "this is another spelling of a user who has a TOTP-Secret",
                request,
            );
        }
        reject(
            "a one-time code is required, and the user has no TOTP-Secret",
            request,
        )
    }

    fn check_attribute<'a>(
        &'a self,
        context: Context<'a>,
        request: &'a mut Request,
    ) -> Outcome<'a> {
        let control = &request.lists.control;
        let secret = match (
            control.value(known::TOTP_KEY),
            control.value(known::TOTP_SECRET),
        ) {
            (Some(key), _) => (!key.is_empty()).then(|| key.to_vec()),
            (None, Some(secret)) => decode_secret(secret),
            (None, None) => return self.without_secret(request).into(),
        };
        let Some(code) = request
            .lists
            .request
            .value(known::TOTP_PASSWORD)
            .map(Vec::from)
        else {
            if self.is_required {
                return reject("the request has no TOTP-Password", request).into();
            }
            return Code::Noop.into();
        };
        let Some(secret) = secret else {
            request.set_cause("the user's TOTP-Secret is not base32, or the TOTP-Key is empty");
            return Code::Fail.into();
        };
        if takes_code_as_right(request) {
            return Code::Ok.into();
        }
        Outcome::wait(async move {
            let Some(permit) = self.queues.enter(context, request).await else {
                return Code::Fail;
            };
            let result = self.use_code(&secret, &code, request).await;
            note_if_checked(permit.finish(result, request), request)
        })
    }

    async fn check_appended(
        &self,
        secret: &[u8],
        offered: &[u8],
        request: &mut Request,
    ) -> Result<Code> {
        let (password, code) = offered.split_at(offered.len().saturating_sub(self.scheme.digits));
        request
            .lists
            .request
            .set(Pair::new(known::USER_PASSWORD, password));
        self.use_code(secret, code, request).await
    }

    async fn ask(
        &self,
        challenge: &Challenge,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Code> {
        if request.lists.control.integer(known::AUTH_TYPE) != Some(auth_type::ACCEPT) {
            let authenticating = Context {
                section: Section::Authenticate,
                ..context
            };
            match authenticating.run_module(challenge.checker, request).await {
                Code::Ok | Code::Updated => {}
                Code::Fail => return Ok(Code::Fail),
                _ => return Ok(Code::Reject),
            }
        }
        // What was found for the user is for the Access-Accept, and will be found again.
        let reply = &mut request.lists.reply;
        reply.clear();
        reply.push(Pair::new(known::REPLY_MESSAGE, &challenge.prompt));
        reply.push(Pair::new(
            known::STATE,
            [STATE_PREFIX, &rand::random::<[u8; 16]>()].concat(),
        ));
        let key = challenge_key(context, request, &request.lists.reply);
        if let Some(key) = key.filter(|_| request.dry_run.is_none()) {
            let now = request.time.as_millisecond();
            let until = now + challenge.answer_within;
            self.store
                .update(&key, now, |_| (Change::write(&[until], until), ()))
                .await?;
        }
        let code = PacketCode::ACCESS_CHALLENGE.0.into();
        request
            .lists
            .control
            .set(Pair::integer(known::RESPONSE_PACKET_TYPE, code));
        request.set_cause("the password is right, and a one-time code is asked for");
        Ok(Code::Handled)
    }

    /// A challenge allows one answer, right or wrong.
    async fn check_answer(
        &self,
        key: &str,
        secret: &[u8],
        code: &[u8],
        request: &mut Request,
    ) -> Result<Code> {
        let now = request.time.as_millisecond();
        let take = |value: &[u8]| match unpack(value)[..] {
            [until] if until > now => (Change::write(&[0], now), true),
            _ => (Change::Keep, false),
        };
        if request.dry_run.is_none() && !self.store.update(key, now, take).await? {
            return Ok(reject(
                "this answers no open challenge for a one-time code",
                request,
            ));
        }
        self.accept_on_code(secret, code, request).await
    }

    async fn accept_on_code(
        &self,
        secret: &[u8],
        code: &[u8],
        request: &mut Request,
    ) -> Result<Code> {
        let verdict = self.use_code(secret, code.trim_ascii(), request).await?;
        if verdict == Code::Ok {
            request
                .lists
                .control
                .set(Pair::integer(known::AUTH_TYPE, auth_type::ACCEPT));
        }
        Ok(verdict)
    }

    /// RFC 6238 section 5.2: a code is accepted once. The record belongs to the secret, so another
    /// spelling of the name gains nothing, and it holds the last step, so older codes are refused too.
    async fn use_code(&self, secret: &[u8], code: &[u8], request: &mut Request) -> Result<Code> {
        let (second, period) = (request.time.as_second(), self.scheme.period);
        let steps = -self.drift.0..=self.drift.1;
        let is_in_time = |start: &i64| steps.contains(&(start / period - second / period));
        let Some(start) = self.scheme.verify(secret, code, second).filter(is_in_time) else {
            return Ok(reject("the one-time code is missing or wrong", request));
        };
        if request.dry_run.is_some() {
            request.set_cause("the one-time code is right, and would be used up");
            return Ok(Code::Ok);
        }
        let good_until = 1000 * (start + (self.scheme.drift + 1) * self.scheme.period);
        let decide = |value: &[u8]| match unpack(value)[..] {
            [used] if used >= start => (Change::Keep, false),
            _ => (Change::write(&[start], good_until + CLOCK_MARGIN), true),
        };
        let now = request.time.as_millisecond();
        if !self
            .store
            .update(&key("totp", &[secret]), now, decide)
            .await?
        {
            return Ok(reject(
                "the one-time code, or a later one, has been used",
                request,
            ));
        }
        Ok(Code::Ok)
    }
}

/// The record of the challenge whose State is in `list`. Under another name there is none.
fn challenge_key(context: Context, request: &Request, list: &PairList) -> Option<String> {
    let nonce = list.value(known::STATE)?.strip_prefix(STATE_PREFIX)?;
    Some(key(
        "challenge",
        &[nonce, &User::logging_in(context, request).name],
    ))
}

/// Whether this is a dry run that does so. It then counts as checked.
fn takes_code_as_right(request: &mut Request) -> bool {
    let is_right = request
        .dry_run
        .is_some_and(|dry_run| dry_run.password_is_right);
    if is_right {
        set_status(totp_status::CHECKED, request);
        request.set_cause("the one-time code is taken to be right");
    }
    is_right
}

fn note_if_checked(code: Code, request: &mut Request) -> Code {
    if code == Code::Ok {
        request.note_unrepeatable();
        set_status(totp_status::CHECKED, request);
    }
    code
}

/// No login is accepted while it, or the request that carries it, still needs a code.
fn set_status(status: u32, request: &mut Request) {
    let control = &mut request.lists.control;
    control.set(Pair::integer(known::TOTP_STATUS, status));
}

fn reject(cause: &'static str, request: &mut Request) -> Code {
    request.set_cause(cause);
    Code::Reject
}
