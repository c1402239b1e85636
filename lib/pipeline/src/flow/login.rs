use std::slice;

use radgate_radius::known::{self, auth_type, totp_status};
use radgate_radius::{PacketCode, Pair};

use super::eap::{EapUse, ask_for_identity};
use super::{Flow, Reason, Verdict};
use crate::request::Credentials;
use crate::{Code, Entry, Lists, Request, RequestKind, Section};

const REPLIES: [PacketCode; 3] = [
    PacketCode::ACCESS_ACCEPT,
    PacketCode::ACCESS_REJECT,
    PacketCode::ACCESS_CHALLENGE,
];
/// What one Reply-Message holds (RFC 2865 section 5).
const MAX_MESSAGE_LENGTH: usize = 253;

impl<'a> Flow<'a> {
    pub(super) async fn login(self, request: &mut Request) -> Verdict {
        let keeps_state = !request.is_inner() && request.dry_run.is_none();
        let owner = if keeps_state {
            self.pipeline.session_states.restore(request)
        } else {
            None
        };
        let verdict = self.decide(request).await;
        let verdict = self.conclude(verdict, request).await;
        if keeps_state {
            self.pipeline
                .session_states
                .keep(owner, verdict.reply, request);
        }
        verdict
    }

    /// `post-auth`, and all that comes after it.
    pub(super) async fn conclude(self, mut verdict: Verdict, request: &mut Request) -> Verdict {
        request.reply_code = verdict.reply;

        if verdict.reply == Some(PacketCode::ACCESS_ACCEPT) && !request.has_run_post_auth {
            let ending = self.run(Section::PostAuth, request).await;
            if ending.code.stops() && ending.code != Code::Handled {
                verdict = Verdict::reject(Reason::section(Section::PostAuth, ending, request));
            }
            verdict = verdict.unless_shed(request);
        }
        if verdict.reply == Some(PacketCode::ACCESS_REJECT) {
            request.has_met_outage |= verdict.reason.is_transient();
            if let Some(fault) = request.discarding_outage() {
                return Verdict::silence(Reason::Outage(fault.clone()));
            }
            request.reply_code = verdict.reply;
            let reject = Pair::integer(known::POST_AUTH_TYPE, known::POST_AUTH_TYPE_REJECT);
            request.lists.control.set(reject);
            self.offer_reason(&verdict.reason, request);
            self.run(Section::PostAuthReject, request).await;
            self.remove_hidden_attributes(request);
        }
        self.align_eap_reply(&verdict, request);
        verdict
    }

    /// All that comes before `post-auth`.
    pub(super) async fn decide(self, request: &mut Request) -> Verdict {
        request.progress.discards_on_outage |= self.site.discards_on_outage;
        let verdict = self.authorize_and_authenticate(request).await;
        let verdict = self.overridden(verdict, &REPLIES, request);
        if verdict.reply == Some(PacketCode::ACCESS_ACCEPT) {
            if owes_one_time_code(request) {
                let cause = "a one-time code is required, and `totp` has checked none";
                return Verdict::reject(Reason::plain(cause)).unless_shed(request);
            }
            request.note_authenticated();
        }
        verdict.unless_shed(request)
    }

    async fn authorize_and_authenticate(self, request: &mut Request) -> Verdict {
        let eap = EapUse::prepare(request);
        if eap == EapUse::Start && self.listed_authenticator(auth_type::EAP).is_some() {
            return ask_for_identity(request);
        }
        let authorized = self.run(Section::Authorize, request).await;
        if authorized.code.stops() && authorized.code != Code::Handled {
            return Verdict::reject(Reason::section(Section::Authorize, authorized, request));
        }
        let mut chosen = request.lists.control.integer(known::AUTH_TYPE);
        if chosen == Some(auth_type::REJECT) {
            return Verdict::reject_by_auth_type(request);
        }
        if request.kind == RequestKind::Inner(Credentials::InTls)
            && authorized.code != Code::Handled
        {
            return Verdict::accept(Reason::plain("no password is needed"));
        }
        if let Some(route) = self.route(request) {
            return match eap {
                EapUse::Start => ask_for_identity(request),
                // Some home servers drop such a packet, and would then look dead.
                EapUse::Malformed => Verdict::reject(Reason::plain(
                    "its EAP-Message is no EAP packet, so it is not proxied",
                )),
                EapUse::None | EapUse::Round => {
                    let refusal = Some(PacketCode::ACCESS_REJECT);
                    self.forward(route, refusal, request).await
                }
            };
        }
        if authorized.code == Code::Handled {
            return Verdict::reject(Reason::section(Section::Authorize, authorized, request));
        }
        // Outside a tunnel the name is only a claim, and what is stored under it lets nobody in.
        if chosen == Some(auth_type::ACCEPT) && !request.is_inner() && self.speaks_eap(request) {
            chosen = Some(auth_type::EAP);
        }
        if chosen == Some(auth_type::ACCEPT) {
            return Verdict::accept(Reason::steered("Auth-Type is Accept", request));
        }
        let entry = match self.authenticator(chosen, request) {
            Ok(entry) => slice::from_ref(entry),
            Err(reason) => return Verdict::reject(reason),
        };
        if request
            .dry_run
            .is_some_and(|dry_run| dry_run.password_is_right)
            && can_be_right(chosen, request)
        {
            return Verdict::accept(Reason::plain("the password is taken to be right"));
        }
        let ending = self
            .run_entries(Section::Authenticate, entry, request)
            .await;
        let reason = Reason::section(Section::Authenticate, ending, request);
        match ending.code {
            Code::Ok | Code::Updated => {
                // What checked the password may take it only once.
                if !chosen.is_none_or(checks_stored_password) {
                    request.note_spent();
                }
                Verdict::accept(reason)
            }
            _ => Verdict::reject(reason),
        }
    }

    /// The entry of `authenticate` that Auth-Type picks, or else the check of a stored password.
    fn authenticator(self, chosen: Option<u32>, request: &Request) -> Result<&'a Entry, Reason> {
        if let Some((proposed, proposer)) = request.proposal
            && chosen == Some(proposed)
            && let Some(entry) = self.listed_authenticator(proposer)
        {
            return Ok(entry);
        }
        if let Some(chosen) = chosen.filter(|chosen| *chosen != auth_type::LOCAL) {
            return self.listed_authenticator(chosen).ok_or_else(|| {
                let name = self
                    .pipeline
                    .dictionary
                    .describe_value(&Pair::integer(known::AUTH_TYPE, chosen));
                let text = format!("Auth-Type is {name}, but authenticate lists no module for it");
                Reason::steered(text, request)
            });
        }
        if !self.site.authenticates_implicitly {
            return Err(lack_of_password(
                "unknown user or method: no module in authorize set an Auth-Type",
                request,
            ));
        }
        let offered = if request.lists.request.has(known::USER_PASSWORD) {
            auth_type::PAP
        } else if request.lists.request.has(known::CHAP_PASSWORD) {
            auth_type::CHAP
        } else if request.lists.request.has(known::MS_CHAP2_RESPONSE)
            || request.lists.request.has(known::MS_CHAP_RESPONSE)
        {
            auth_type::MS_CHAP
        } else if request.lists.request.has(known::EAP_MESSAGE) {
            return Err(Reason::plain(
                "the request is EAP, and no module in authorize handles that",
            ));
        } else {
            return Err(Reason::plain(
                "the request has no password that a module in authorize can check",
            ));
        };
        self.listed_or_default_authenticator(offered)
            .filter(|_| request.has_stored_password())
            .ok_or_else(|| {
                lack_of_password(
                    "unknown user: authorize found no password and set no Auth-Type",
                    request,
                )
            })
    }

    pub(super) fn listed_authenticator(self, auth_type: u32) -> Option<&'a Entry> {
        self.find_authenticator(self.site.entries(Section::Authenticate), auth_type)
    }

    pub(super) fn listed_or_default_authenticator(self, auth_type: u32) -> Option<&'a Entry> {
        let listed = self.listed_authenticator(auth_type);
        if listed.is_some() || !self.site.authenticates_implicitly {
            return listed;
        }
        self.find_authenticator(&self.pipeline.fallback_authenticators, auth_type)
    }

    fn find_authenticator(self, entries: &'a [Entry], wanted: u32) -> Option<&'a Entry> {
        let by_name = |id| self.pipeline.instance(id).named_auth_type == Some(wanted);
        let by_kind = |id| self.pipeline.instance(id).auth_type == Some(wanted);
        entries
            .iter()
            .find(|entry| entry.has_module(&by_name))
            .or_else(|| entries.iter().find(|entry| entry.has_module(&by_kind)))
    }

    /// For `post-auth-reject` to log or to send. A message that a policy has set stands.
    fn offer_reason(self, reason: &Reason, request: &mut Request) {
        let id = known::MODULE_FAILURE_MESSAGE;
        if self.site.entries(Section::PostAuthReject).is_empty() || request.lists.request.has(id) {
            return;
        }
        let text = reason.display(self.pipeline).to_string();
        let text = &text[..text.floor_char_boundary(MAX_MESSAGE_LENGTH)];
        request.lists.request.push(Pair::new(id, text));
        request.trace_changes(&self.pipeline.dictionary, None);
    }

    /// Keys, tunnel passwords and MS-CHAP's success are for someone who got in.
    fn remove_hidden_attributes(self, request: &mut Request) {
        let dictionary = &self.pipeline.dictionary;
        request.lists.reply.retain(|pair| {
            let attribute = dictionary.by_id(pair.id.as_well_formed());
            pair.id != known::MS_CHAP2_SUCCESS
                && attribute.is_none_or(|attribute| attribute.hiding.is_none())
        });
        request.trace_changes(dictionary, None);
    }
}

/// In a round of EAP, `totp` can only note that a code is due. The debt passes to the inner request.
fn owes_one_time_code(request: &Request) -> bool {
    let status = |lists: &Lists| lists.control.integer(known::TOTP_STATUS);
    match status(&request.lists) {
        Some(totp_status::CHECKED) => false,
        Some(totp_status::OWED) => true,
        _ => request.lists.outer.as_deref().and_then(status) == Some(totp_status::OWED),
    }
}

/// Old tables and `users` files have the stored password under the name of the offered one.
fn lack_of_password(usual: &'static str, request: &Request) -> Reason {
    Reason::plain(if request.has_stored_password() {
        usual
    } else if request.lists.control.has(known::USER_PASSWORD) {
        "the user's password is stored as User-Password, and must be a Cleartext-Password"
    } else if !request.found_by.is_empty() {
        "authorize found the user, but no Cleartext-Password or hash, and set no Auth-Type"
    } else {
        usual
    })
}

/// The standard methods need a stored password. Any other is taken to know the user.
fn can_be_right(chosen: Option<u32>, request: &Request) -> bool {
    !chosen.is_some_and(checks_stored_password) || request.has_stored_password()
}

fn checks_stored_password(method: u32) -> bool {
    matches!(
        method,
        auth_type::PAP | auth_type::CHAP | auth_type::MS_CHAP | auth_type::EAP
    )
}
