//! Does what a tunnel needs: handshakes on the slow pool, and inner requests through the pipeline.

use radgate_pipeline::flow::{InnerEnd, InnerKind, OuterLists, Reason};
use radgate_pipeline::queue::Priority;
use radgate_pipeline::{Context, Request};
use radgate_radius::text::escaped;
use radgate_radius::{PacketCode, Pair, PairList, known};

use super::grant::Grant;
use super::identity::{
    anonymous_in_realm_of, certificate_has_name, certified_facts, certified_name, is_harmless,
    is_honest,
};
use super::resumption::{Proof, account_fingerprint};
use super::{Eap, Halt, Turn, facts_from_nas};
use crate::protocol::{IDENTITY, Method, Response};
use crate::tunnel::{Keys, Need, Round, Tunnel};

/// Room for the outer EAP and TLS headers around an inner packet.
const TUNNEL_OVERHEAD: usize = 100;
const RESUMED: &str = "resumed session";
/// TLS, TTLS, PEAP, FAST and TEAP, which prove a name of their own that a proxy cannot see.
const HIDE_THE_NAME: [u8; 5] = [13, 21, 25, 43, 55];

/// A conversation in one of the TLS methods.
pub(super) struct Tunnelled {
    method: Method,
    /// Away while a round has it, and gone after the last.
    tunnel: Option<Tunnel>,
    /// What a round that got no reply had come to. Its repeat goes on from there.
    postponed: Option<Need>,
    has_begun_handshake: bool,
    keys: Option<Keys>,
    /// Fixed by the first inner request.
    user_name: Option<Vec<u8>>,
    /// The State of the inner login's last challenge.
    inner_state: Option<Pair>,
    grant: Option<Grant>,
}

/// One round's surroundings.
struct Driver<'a> {
    eap: &'a Eap,
    context: Context<'a>,
    method: Method,
    round: Round,
}

impl Driver<'_> {
    /// Why the inner login ended. The log puts our name before it, so it need not say that again.
    fn cause_of(&self, reason: &Reason) -> String {
        let pipeline = self.context.pipeline;
        match reason {
            Reason::Section {
                module: Some(module),
                cause: Some(cause),
                ..
            } if *pipeline.instance(*module).name == *self.eap.name => cause.to_string(),
            _ => reason.display(pipeline).to_string(),
        }
    }
}

impl Tunnelled {
    pub(super) fn new(tunnel: Tunnel) -> Self {
        Self {
            method: tunnel.method,
            tunnel: Some(tunnel),
            postponed: None,
            has_begun_handshake: false,
            keys: None,
            user_name: None,
            inner_state: None,
            grant: None,
        }
    }

    pub(super) async fn receive(
        &mut self,
        data: &[u8],
        round: Round,
        eap: &Eap,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Turn, Halt> {
        let driver = Driver {
            eap,
            context,
            method: self.method,
            round,
        };
        let result = match self.tunnel.take() {
            Some(tunnel) => self.advance(tunnel, data, &driver, request).await,
            None => self.succeed(&driver, request).await,
        };
        if let Some(name) = &self.user_name {
            request
                .lists
                .request
                .set(Pair::new(known::INNER_TUNNEL_USER_NAME, name));
        }
        result
    }

    async fn advance(
        &mut self,
        mut tunnel: Tunnel,
        data: &[u8],
        driver: &Driver<'_>,
        request: &mut Request,
    ) -> Result<Turn, Halt> {
        let round = driver.round;
        let mut need = match self.postponed.take() {
            Some(need) => need,
            None => tunnel.receive(data, round)?,
        };
        let turn = loop {
            let next = match &need {
                Need::Send(data) => break Ok(Turn::Ask(data.clone())),
                Need::SendRefusal(data, cause) => {
                    self.log_refusal(cause, request);
                    break Ok(Turn::Ask(data.clone()));
                }
                Need::Handshake => {
                    let next;
                    (next, tunnel) = self.handshake(tunnel, driver, request).await?;
                    next
                }
                Need::Vouch if tunnel.method == Method::Tls => {
                    self.admit_certificate(&mut tunnel, driver, request).await
                }
                Need::Vouch => self.admit_resumed(&mut tunnel, driver, request).await,
                Need::Login(credentials) => {
                    self.login(credentials.clone(), &mut tunnel, driver, request)
                        .await
                }
                Need::Success => {
                    self.keys = Some(tunnel.keys()?);
                    let turn = self.succeed(driver, request).await?;
                    self.remember(&mut tunnel, driver);
                    return Ok(turn);
                }
            };
            match next {
                Ok(next) => need = next,
                Err(halt) => {
                    self.postponed = Some(need);
                    break Err(halt);
                }
            }
        };
        self.tunnel = Some(tunnel);
        turn
    }

    /// The outer error is for a tunnel that is lost.
    async fn handshake(
        &mut self,
        mut tunnel: Tunnel,
        driver: &Driver<'_>,
        request: &mut Request,
    ) -> Result<(Result<Need, Halt>, Tunnel), String> {
        let (pool, round) = (&driver.eap.handshakes, driver.round);
        let priority = if self.has_begun_handshake || request.is_inner() {
            Priority::Conversation
        } else {
            Priority::New
        };
        let turn = pool.requests().enter_as(priority, driver.context, request);
        let Some(permit) = turn.await else {
            return Ok((Err("no TLS handshake: overload".into()), tunnel));
        };
        self.has_begun_handshake = true;
        let work = pool.run(move || (tunnel.handshake(round).map_err(Halt::from), tunnel));
        let done = work.await;
        permit.finish(request);
        done.map_err(|error| format!("no TLS handshake: {error}"))
    }

    fn log_refusal(&self, cause: &str, request: &Request) {
        let outer_name = request.lists.request.value(known::USER_NAME);
        let user = escaped(outer_name.unwrap_or_default());
        let inner_user = escaped(self.user_name.as_deref().unwrap_or_default());
        let client = request.client_name.as_str();
        tracing::warn!(%user, %inner_user, client, reason = cause, "EAP refusal sent");
    }

    /// Authorizes the holder of a certificate, as things stand now.
    async fn admit_certificate(
        &mut self,
        tunnel: &mut Tunnel,
        driver: &Driver<'_>,
        request: &mut Request,
    ) -> Result<Need, Halt> {
        let ssl = tunnel.session.ssl();
        let cause = if ssl.session_reused() {
            RESUMED
        } else {
            "good certificate"
        };
        let facts = certified_facts(ssl, driver.eap, driver.context, request).await?;
        self.user_name = Some(certified_name(
            &facts,
            &driver.eap.settings.certificate_names,
        )?);
        let end = self
            .run_inner(InnerKind::Certified, facts, driver, request)
            .await?;
        self.conclude(end, Some(cause), tunnel, driver)
    }

    /// The same for the user of a resumed session. Someone who has been removed, or whose password
    /// has changed, must log in anew.
    async fn admit_resumed(
        &mut self,
        tunnel: &mut Tunnel,
        driver: &Driver<'_>,
        request: &mut Request,
    ) -> Result<Need, Halt> {
        let Some(earlier) = driver.eap.completed.find(tunnel.session.ssl()) else {
            return Ok(tunnel.ask_for_credentials(driver.round)?);
        };
        let dictionary = driver.context.dictionary();
        let still_holds =
            |control: &PairList| account_fingerprint(control, dictionary) == Some(earlier.account);
        let session_state = request.lists.session_state.clone();
        self.user_name = Some(earlier.user_name.clone());
        let end = self
            .run_inner(
                InnerKind::Resumed(&still_holds),
                PairList::new(),
                driver,
                request,
            )
            .await?;
        if end.has_lapsed {
            (self.user_name, request.lists.session_state) = (None, session_state);
            return Ok(tunnel.ask_for_credentials(driver.round)?);
        }
        self.conclude(end, Some(RESUMED), tunnel, driver)
    }

    async fn login(
        &mut self,
        mut credentials: PairList,
        tunnel: &mut Tunnel,
        driver: &Driver<'_>,
        request: &mut Request,
    ) -> Result<Need, Halt> {
        let eap_message = credentials.value(known::EAP_MESSAGE).map(Response::parse);
        let eap_message = eap_message.transpose().map_err(|error| error.to_string())?;
        let hides_the_name = eap_message
            .as_ref()
            .is_some_and(|response| HIDE_THE_NAME.contains(&response.kind));
        let claimed = match eap_message {
            None => credentials.value(known::USER_NAME),
            Some(response) if response.kind != IDENTITY => None,
            Some(_) if self.inner_state.is_some() => {
                return Err("the device began a second login inside the tunnel".into());
            }
            Some(identity) => Some(identity.data),
        };
        match (claimed, &self.user_name) {
            (Some(claimed), Some(name)) if claimed != name => {
                return Err("the device changed its name inside the tunnel".into());
            }
            (Some(claimed), None) if (1..=253).contains(&claimed.len()) => {
                self.user_name = Some(claimed.into());
            }
            (_, None) => return Err("the device gave no usable name inside the tunnel".into()),
            (_, Some(_)) => {}
        }
        credentials.remove_all(known::USER_NAME);
        credentials.extend(self.inner_state.clone());
        let end = self
            .run_inner(InnerKind::Login, credentials, driver, request)
            .await?;
        if hides_the_name && matches!(end.verdict.reason, Reason::Home(_)) {
            return Err("an inner method that uses TLS cannot be proxied".into());
        }
        if end.verdict.reply != Some(PacketCode::ACCESS_CHALLENGE) {
            return self.conclude(end, None, tunnel, driver);
        }
        self.inner_state = end.lists.reply.find(known::STATE).cloned();
        Ok(tunnel.challenge(&end.lists.reply, driver.round)?)
    }

    async fn run_inner(
        &self,
        kind: InnerKind<'_>,
        mut more: PairList,
        driver: &Driver<'_>,
        request: &mut Request,
    ) -> Result<InnerEnd, Halt> {
        let Driver {
            eap,
            context,
            method,
            round,
        } = *driver;
        let name = self.user_name.as_deref().unwrap_or_default();
        let outer_name = request
            .lists
            .request
            .value(known::USER_NAME)
            .unwrap_or_default();
        if eap.settings.requires_honest_outer_name
            && !is_honest(outer_name, name)
            && !certificate_has_name(&more, outer_name)
        {
            return Err("the outer name is neither anonymous nor the user's own".into());
        }
        let mut attributes = if eap.settings.copies_request.contains(&method) {
            facts_from_nas(request, context.dictionary())
        } else {
            PairList::new()
        };
        attributes.insert(0, Pair::new(known::USER_NAME, name));
        if more.has(known::EAP_MESSAGE) {
            attributes.set(Pair::integer(
                known::FRAMED_MTU,
                round.mtu.saturating_sub(TUNNEL_OVERHEAD) as u32,
            ));
        }
        attributes.append(&mut more);
        let site = eap.inner_site(method, context);
        let end = context.run_inner(kind, site, attributes, request).await;
        let reason = &end.verdict.reason;
        match end.verdict.reply {
            None if request.goes_unanswered() => Err(driver.cause_of(reason).into()),
            None if !end.has_lapsed => Err(Halt::Silent(reason.place().cloned())),
            _ => Ok(end),
        }
    }

    /// `vouched_by` says what stood in for a password, if anything did.
    fn conclude(
        &mut self,
        end: InnerEnd,
        vouched_by: Option<&str>,
        tunnel: &mut Tunnel,
        driver: &Driver,
    ) -> Result<Need, Halt> {
        // With EAP-TLS inside, the name that counts is the certificate's.
        if let Some(certified) = end.lists.request.value(known::INNER_TUNNEL_USER_NAME) {
            self.user_name = Some(certified.into());
        }
        let cause = driver.cause_of(&end.verdict.reason);
        let proof = vouched_by.map_or_else(|| Proof::of(&end), |_| Proof::Vouched);
        let Some(identity) = end.identity else {
            return Ok(tunnel.conclude(Err(cause), driver.round)?);
        };
        let grant = self.grant.insert(Grant {
            identity,
            proof,
            cause: vouched_by.map_or(cause, String::from),
            lists: end.lists,
        });
        Ok(tunnel.conclude(Ok(&grant.lists.reply), driver.round)?)
    }

    /// Makes the accept. It does so again if the last round is repeated.
    async fn succeed(&self, driver: &Driver<'_>, request: &mut Request) -> Result<Turn, Halt> {
        let Driver {
            eap,
            context,
            method,
            ..
        } = *driver;
        let (Some(grant), Some(keys)) = (&self.grant, &self.keys) else {
            return Err("no inner login has succeeded".into());
        };
        let (settings, dictionary) = (&eap.settings, context.dictionary());
        request.has_run_post_auth =
            eap.inner_site(method, context) == context.site && !settings.keeps_outer_lists;
        let outer_lists = self.use_of_outer_lists(grant, driver, request);
        let adopted = context
            .adopt_identity(&grant.identity, outer_lists, request)
            .await;
        let eap_type = Pair::integer(known::EAP_TYPE, method as u32);
        request.lists.request.set(eap_type);
        adopted.map_err(|reason| driver.cause_of(&reason))?;
        let cause = grant.hand_over(method, keys, settings, &mut request.lists, dictionary);
        if !request.lists.reply.has(known::USER_NAME)
            && let Some(name) = self.name_for_the_nas(grant, request)
        {
            request.lists.reply.push(Pair::new(known::USER_NAME, name));
        }
        Ok(Turn::Succeed(cause))
    }

    fn use_of_outer_lists(&self, grant: &Grant, driver: &Driver, request: &Request) -> OuterLists {
        let outer_name = request.identity().name().whole().unwrap_or_default();
        if self.user_name.as_deref() == Some(outer_name) {
            OuterLists::OfTheUser
        } else if request.has_run_post_auth {
            OuterLists::Unused
        } else if certificate_has_name(&grant.lists.request, outer_name) {
            OuterLists::OfAnAlias
        } else if driver.eap.settings.keeps_outer_lists && self.method == Method::Tls {
            OuterLists::Deciding
        } else {
            OuterLists::Used
        }
    }

    /// The NAS accounts under the name in the accept. If that were an outer name which is somebody
    /// else's, the session would use up that person's quota.
    fn name_for_the_nas(&self, grant: &Grant, request: &Request) -> Option<Vec<u8>> {
        let outer_name = request.lists.request.value(known::USER_NAME)?;
        let proved = self.user_name.as_deref()?;
        if is_harmless(outer_name, proved) || certificate_has_name(&grant.lists.request, outer_name)
        {
            return None;
        }
        Some(match self.method {
            Method::Tls => proved.to_vec(),
            _ => anonymous_in_realm_of(outer_name),
        })
    }

    fn remember(&self, tunnel: &mut Tunnel, driver: &Driver) {
        let Some(grant) = &self.grant else {
            return;
        };
        let account = account_fingerprint(&grant.lists.control, driver.context.dictionary());
        match (grant.proof, &self.user_name, account) {
            (Proof::Vouched, ..) => {}
            (Proof::StoredPassword, Some(name), Some(account)) => {
                driver
                    .eap
                    .completed
                    .note(tunnel.session.ssl(), name.clone(), account);
            }
            _ => return,
        }
        tunnel.session.allow_resumption();
    }
}
