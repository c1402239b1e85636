//! One round: find the conversation, let its method answer, and file it again.

use std::time::{Duration, Instant};

use radgate_pipeline::{Code, Context, Request};
use radgate_radius::{PacketCode, Pair, PairList, known, md5};

use super::conversations::{Conversation, Found, LastRound, Owner, Progress, State};
use super::password::PasswordMethod;
use super::tunnelled::Tunnelled;
use super::{Eap, Halt, Turn, respond_with};
use crate::protocol::{self, IDENTITY, Method, NAK, Response, framing};
use crate::tunnel::{Round, Session, Tunnel};

/// RFC 3579 section 2.4: on 802.11 the EAPOL header comes out of Framed-MTU.
const EAPOL_HEADER: usize = 4;
/// RFC 2865 section 5.12.
const SMALLEST_MTU: usize = 64;
/// How long a round may come again after it got an accept, or no reply.
const REPEAT_WITHIN: Duration = Duration::from_secs(15);

impl Eap {
    /// The flow adds EAP-Success or EAP-Failure, since later steps may still change the outcome.
    pub(super) async fn authenticate(&self, context: Context<'_>, request: &mut Request) -> Code {
        match self.round(context, request).await {
            Ok(code) => code,
            Err(Halt::Silent(place)) => {
                respond_with(known::DO_NOT_RESPOND, request);
                request.decided_at = place;
                Code::Handled
            }
            Err(Halt::Refused(cause)) => {
                request.lists.reply.clear();
                request
                    .lists
                    .control
                    .remove_all(known::RESPONSE_PACKET_TYPE);
                request.set_cause(cause);
                Code::Reject
            }
        }
    }

    async fn round(&self, context: Context<'_>, request: &mut Request) -> Result<Code, Halt> {
        let message = request
            .lists
            .request
            .value(known::EAP_MESSAGE)
            .ok_or("the request has no EAP-Message")?
            .to_vec();
        let response = Response::parse(&message).map_err(|error| error.to_string())?;
        let owner = Owner {
            instance: self.name.clone(),
            client: request.client_name.clone(),
            station: request.eap_station().map(Vec::from),
            is_inner: request.is_inner(),
        };
        let state = request.lists.request.value(known::STATE);
        let state = state.and_then(State::parse);
        let found = match state {
            Some(state) => self.conversations.take(state, &owner, Instant::now()),
            None => Found::Unknown,
        };
        if response.kind == IDENTITY {
            if let Found::Waiting(abandoned) = found {
                self.conversations.end(abandoned.state);
            }
            return self.begin(owner, &response, request);
        }
        let (mut conversation, state) = match (found, state) {
            (Found::Waiting(conversation), Some(state)) => (conversation, state),
            (Found::OutOfTurn, _) => return Err(Halt::Silent(None)),
            _ => {
                return Err(
                    "the conversation is unknown: it timed out, or began on another server".into(),
                );
            }
        };
        conversation.rounds += 1;
        if conversation.rounds > self.settings.max_rounds {
            self.conversations.end(state);
            return Err("the conversation has gone on for more than max_rounds".into());
        }
        let digest = md5(&[&message]);
        let last = conversation.last_round.as_ref();
        let is_in_turn = match last.filter(|last| last.state == state) {
            Some(last) if last.response == digest => {
                request.lists.session_state = last.session_state.clone();
                if let Some(challenge) = last.challenge.clone() {
                    return Ok(self.send(conversation, challenge, request));
                }
                true
            }
            Some(_) => false,
            None => response.identifier == conversation.identifier,
        };
        if !is_in_turn {
            // RFC 3748 section 4.1: ignore it, and go on waiting for the right one.
            self.file(conversation, self.settings.timeout);
            request.set_cause("the device answered another request than our last");
            return Err(Halt::Silent(None));
        }
        conversation.owner = owner;
        conversation.last_round = Some(LastRound {
            state,
            response: digest,
            challenge: None,
            session_state: request.lists.session_state.clone(),
        });
        self.advance(conversation, &response, context, request)
            .await
    }

    async fn advance(
        &self,
        mut conversation: Box<Conversation>,
        response: &Response<'_>,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Code, Halt> {
        let turn = if response.kind == NAK && !conversation.is_committed {
            self.negotiate(&mut conversation, response, request)
        } else {
            self.run_method(&mut conversation, response, context, request)
                .await
        };
        match turn {
            Ok(Turn::Ask(data)) => Ok(self.ask(conversation, &data, request)),
            Ok(Turn::Succeed(cause)) => {
                self.succeed(conversation, request);
                request.set_cause(cause);
                Ok(Code::Ok)
            }
            Err(halt) if matches!(halt, Halt::Silent(_)) || request.goes_unanswered() => {
                // If it is not filed, its rounds are ignored until it times out.
                if request.is_repeatable() {
                    self.file(conversation, REPEAT_WITHIN.min(self.settings.timeout));
                }
                Err(halt)
            }
            Err(halt) => {
                self.conversations.end(conversation.state);
                Err(halt)
            }
        }
    }

    fn succeed(&self, conversation: Box<Conversation>, request: &mut Request) {
        // RFC 3579 section 3: the accept names the user as the NAS knows them.
        let names_the_user = !request.is_inner() || self.settings.keeps_outer_lists;
        let lists = &mut request.lists;
        if names_the_user && !lists.reply.has(known::USER_NAME) {
            let name = lists.request.find(known::USER_NAME).cloned();
            lists.reply.extend(name);
        }
        let expiry = Instant::now() + REPEAT_WITHIN;
        let limit = self.settings.max_conversations;
        self.conversations
            .put_succeeded(conversation, expiry, limit);
    }

    fn begin(
        &self,
        owner: Owner,
        identity: &Response,
        request: &mut Request,
    ) -> Result<Code, Halt> {
        if !self
            .conversations
            .has_room(&owner, self.settings.max_conversations, Instant::now())
        {
            return Ok(request.shed("too many conversations are open: see max_conversations"));
        }
        let method = *self
            .methods(request)
            .first()
            .ok_or("no method is configured")?;
        // Turned away here, a device costs nothing and leaves nothing behind.
        if method.uses_tls() && !owner.is_inner && self.handshakes.requests().is_congested() {
            return Ok(request.shed("TLS handshakes are waiting for the processor"));
        }
        let (progress, data) = self.start_method(method, identity.identifier, request)?;
        let conversation = Box::new(Conversation {
            owner,
            user_name: request
                .lists
                .request
                .value(known::USER_NAME)
                .unwrap_or_default()
                .into(),
            identifier: identity.identifier,
            state: State::random(),
            rounds: 1,
            last_round: None,
            offered: vec![method],
            is_committed: false,
            progress,
        });
        Ok(self.ask(conversation, &data, request))
    }

    /// RFC 3748 section 5.3.1: a Nak lists the methods that the device would rather use.
    fn negotiate(
        &self,
        conversation: &mut Conversation,
        nak: &Response,
        request: &Request,
    ) -> Result<Turn, Halt> {
        let is_possible = |method: &&Method| {
            nak.data.contains(&(**method as u8)) && !conversation.offered.contains(method)
        };
        let Some(&method) = self.methods(request).iter().find(is_possible) else {
            let name = |number: &u8| {
                Method::from_number(*number)
                    .map_or(format!("type {number}"), |method| method.to_string())
            };
            let wanted: Vec<_> = nak
                .data
                .iter()
                .filter(|number| **number != 0)
                .take(8)
                .map(name)
                .collect();
            if wanted.is_empty() {
                return Err(
                    "the device refuses our method and names no other; it may lack credentials"
                        .into(),
                );
            }
            let wanted = wanted.join(" or ");
            return Err(format!("the device wants {wanted}, which is not enabled here").into());
        };
        let (progress, data) = self.start_method(method, nak.identifier, request)?;
        conversation.progress = progress;
        conversation.offered.push(method);
        Ok(Turn::Ask(data))
    }

    fn start_method(
        &self,
        method: Method,
        last_identifier: u8,
        request: &Request,
    ) -> Result<(Progress, Vec<u8>), String> {
        let (progress, data) = match method {
            Method::Md5 => PasswordMethod::start_md5(),
            Method::Gtc => PasswordMethod::start_gtc(),
            Method::MsChapV2 => PasswordMethod::start_mschapv2(last_identifier.wrapping_add(1)),
            Method::Tls | Method::Ttls | Method::Peap => return self.start_tunnel(method, request),
        };
        Ok((Progress::Password(progress), data))
    }

    fn start_tunnel(
        &self,
        method: Method,
        request: &Request,
    ) -> Result<(Progress, Vec<u8>), String> {
        let context = self
            .contexts()?
            .get(method, request.is_inner())
            .ok_or("this method cannot run here")?;
        let session =
            Session::new(context).map_err(|error| format!("cannot start TLS: {error}"))?;
        let tunnelled = Tunnelled::new(Tunnel::new(method, session, self.settings.cryptobinding));
        Ok((Progress::Tunnel(Box::new(tunnelled)), framing::START.into()))
    }

    async fn run_method(
        &self,
        conversation: &mut Conversation,
        response: &Response<'_>,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Turn, Halt> {
        if conversation.offered.last().map(|method| *method as u8) != Some(response.kind) {
            return Err("the device answered with another method than the one in use".into());
        }
        conversation.is_committed = true;
        request
            .lists
            .request
            .set(Pair::integer(known::EAP_TYPE, response.kind.into()));
        let name = request
            .lists
            .request
            .value(known::USER_NAME)
            .unwrap_or_default();
        match &mut conversation.progress {
            // Or the password of one user would earn the last round's reply for another.
            Progress::Password(_) if name != conversation.user_name => {
                Err("User-Name changed during the conversation".into())
            }
            Progress::Password(method) => {
                method
                    .receive(response, &self.settings, context, request)
                    .await
            }
            Progress::Tunnel(tunnelled) => {
                let round = Round {
                    identifier: response.identifier,
                    mtu: self.mtu(&request.lists.request),
                };
                tunnelled
                    .receive(response.data, round, self, context, request)
                    .await
            }
        }
    }

    fn ask(&self, mut conversation: Box<Conversation>, data: &[u8], request: &mut Request) -> Code {
        conversation.identifier = conversation.identifier.wrapping_add(1);
        conversation.state = conversation.state.next();
        let kind = conversation
            .offered
            .last()
            .map_or(IDENTITY, |method| *method as u8);
        let challenge = protocol::request(conversation.identifier, kind, data);
        if let Some(last) = &mut conversation.last_round {
            last.challenge = Some(challenge.clone());
            last.session_state = request.lists.session_state.clone();
        }
        self.send(conversation, challenge, request)
    }

    /// The challenge holds nothing that `authorize` found, because nobody has been proved yet.
    fn send(
        &self,
        conversation: Box<Conversation>,
        challenge: Vec<u8>,
        request: &mut Request,
    ) -> Code {
        let reply = &mut request.lists.reply;
        reply.clear();
        reply.push(Pair::new(known::EAP_MESSAGE, challenge));
        reply.push(Pair::new(known::STATE, conversation.state.to_bytes()));
        respond_with(PacketCode::ACCESS_CHALLENGE.0.into(), request);
        self.file(conversation, self.settings.timeout);
        Code::Handled
    }

    fn file(&self, conversation: Box<Conversation>, lifetime: Duration) {
        self.conversations
            .put(conversation, Instant::now() + lifetime);
    }

    fn mtu(&self, attributes: &PairList) -> usize {
        let of_link = attributes
            .integer(known::FRAMED_MTU)
            .map(|mtu| (mtu as usize).max(SMALLEST_MTU) - EAPOL_HEADER);
        of_link
            .unwrap_or(usize::MAX)
            .min(self.settings.fragment_size)
    }
}
