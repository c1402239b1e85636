//! One round: find the conversation, let its method answer, and file it again.

use std::time::Instant;

use radgate_pipeline::{Code, Context, Request};
use radgate_radius::{PacketCode, Pair, PairList, known};

use super::conversations::{Conversation, Owner, Progress, State};
use super::password::PasswordMethod;
use super::tunnelled::Tunnelled;
use super::{Eap, Turn, respond_with};
use crate::protocol::{self, IDENTITY, Method, NAK, Response, framing};
use crate::tunnel::{Round, Session, Tunnel};

/// RFC 3579 section 2.4: on 802.11 the EAPOL header comes out of Framed-MTU.
const EAPOL_HEADER: usize = 4;
/// RFC 2865 section 5.12.
const SMALLEST_MTU: usize = 64;

impl Eap {
    /// The flow adds EAP-Success or EAP-Failure, since later steps may still change the outcome.
    pub(super) async fn authenticate(&self, context: Context<'_>, request: &mut Request) -> Code {
        match self.round(context, request).await {
            Ok(code) => code,
            Err(cause) => {
                request.lists.reply.clear();
                request
                    .lists
                    .control
                    .remove_all(known::RESPONSE_PACKET_TYPE);
                request.remark(cause);
                Code::Reject
            }
        }
    }

    async fn round(&self, context: Context<'_>, request: &mut Request) -> Result<Code, String> {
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
            is_inner: request.is_inner(),
        };
        let state = request
            .lists
            .request
            .value(known::STATE)
            .unwrap_or_default()
            .to_vec();
        let found = self.conversations.take(&state, &owner, Instant::now());
        if response.kind == IDENTITY {
            return self.begin(owner, &response, request);
        }
        let mut conversation =
            found.ok_or("the conversation is unknown: it timed out, or began on another server")?;
        conversation.rounds += 1;
        if conversation.rounds > self.settings.max_rounds {
            return Err("the conversation has gone on for more than max_rounds".into());
        }
        if response.identifier != conversation.identifier {
            // RFC 3748 section 4.1: ignore it, and go on waiting for the right one.
            self.file(state.try_into().unwrap_or_default(), conversation);
            respond_with(known::DO_NOT_RESPOND, request);
            request.remark("the device answered another request than our last");
            return Ok(Code::Handled);
        }
        if response.kind == NAK && !conversation.is_committed {
            return self.negotiate(conversation, &response, request);
        }
        match self
            .run_method(&mut conversation, &response, context, request)
            .await?
        {
            Turn::Ask(data) => Ok(self.ask(conversation, &data, request)),
            Turn::Succeed(cause) => {
                let lists = &mut request.lists;
                // RFC 3579 section 3: the accept names the user as the NAS knows them.
                let names_the_user = lists.outer.is_none() || self.settings.keeps_outer_lists;
                if names_the_user && !lists.reply.has(known::USER_NAME) {
                    lists
                        .reply
                        .extend(lists.request.find(known::USER_NAME).cloned());
                }
                request.remark(cause);
                Ok(Code::Ok)
            }
        }
    }

    fn begin(
        &self,
        owner: Owner,
        identity: &Response,
        request: &mut Request,
    ) -> Result<Code, String> {
        if !self
            .conversations
            .has_room(&owner, self.settings.max_conversations, Instant::now())
        {
            return Err("too many conversations are open: see max_conversations".into());
        }
        let method = *self
            .methods(request)
            .first()
            .ok_or("no method is configured")?;
        let (progress, data) = self.start_method(method, identity.identifier, request)?;
        let conversation = Conversation {
            owner,
            user_name: request
                .lists
                .request
                .value(known::USER_NAME)
                .unwrap_or_default()
                .into(),
            identifier: identity.identifier,
            rounds: 1,
            offered: vec![method],
            is_committed: false,
            progress,
        };
        Ok(self.ask(conversation, &data, request))
    }

    /// RFC 3748 section 5.3.1: a Nak lists the methods that the device would rather use.
    fn negotiate(
        &self,
        mut conversation: Conversation,
        nak: &Response,
        request: &mut Request,
    ) -> Result<Code, String> {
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
            return Err(format!(
                "the device wants {}, which is not enabled here",
                wanted.join(" or ")
            ));
        };
        let (progress, data) = self.start_method(method, nak.identifier, request)?;
        conversation.progress = progress;
        conversation.offered.push(method);
        Ok(self.ask(conversation, &data, request))
    }

    fn start_method(
        &self,
        method: Method,
        last_identifier: u8,
        request: &Request,
    ) -> Result<(Progress, Vec<u8>), String> {
        if !method.uses_tls() {
            let (progress, data) = PasswordMethod::start(method, last_identifier.wrapping_add(1));
            return Ok((Progress::Password(progress), data));
        }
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
    ) -> Result<Turn, String> {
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

    /// The challenge holds nothing that `authorize` found, because nobody has been proved yet.
    fn ask(&self, mut conversation: Conversation, data: &[u8], request: &mut Request) -> Code {
        conversation.identifier = conversation.identifier.wrapping_add(1);
        let kind = conversation
            .offered
            .last()
            .map_or(IDENTITY, |method| *method as u8);
        let state: State = rand::random();
        let reply = &mut request.lists.reply;
        reply.clear();
        reply.push(Pair::new(
            known::EAP_MESSAGE,
            protocol::request(conversation.identifier, kind, data),
        ));
        reply.push(Pair::new(known::STATE, state));
        respond_with(PacketCode::ACCESS_CHALLENGE.0.into(), request);
        self.file(state, conversation);
        Code::Handled
    }

    fn file(&self, state: State, conversation: Conversation) {
        self.conversations
            .put(state, conversation, Instant::now() + self.settings.timeout);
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
