use std::borrow::Cow;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use radgate_radius::{Authenticator, PacketCode, Pair, PairList, known};

use crate::expansion::Answers;
use crate::identity::IdentityState;
use crate::matching::Captures;
use crate::progress::Progress;
use crate::trace::Trace;
use crate::{Code, Lists, ModuleId};
use radgate_source::Place;

/// One request on its way through the pipeline, whatever transport brought it.
pub struct Request {
    pub kind: RequestKind,
    /// After this nobody is waiting for the reply. A dry run and a spooled record have none.
    pub deadline: Option<Instant>,
    pub code: PacketCode,
    pub identifier: u8,
    pub authenticator: Authenticator,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The name of the client's table.
    pub client_name: String,
    pub client_labels: Option<Arc<ClientLabels>>,
    pub(crate) identity: IdentityState,
    pub(crate) name_as_typed: Option<Vec<u8>>,
    /// The stripped name of another realm's user, which only the home server may go by.
    pub name_for_home: Option<Box<Pair>>,
    /// The stores that hold the user, in the order in which they found them.
    pub found_by: Vec<ModuleId>,
    /// When it arrived. Every test of the time uses this, so a request sees one time throughout.
    pub time: Timestamp,
    pub lists: Lists,
    /// As they arrived. They go back whatever a policy does to the lists (RFC 2865 section 5.33).
    pub proxy_states: PairList,
    /// The code of our reply, once it is decided.
    pub reply_code: Option<PacketCode>,
    /// The code of the home server's reply.
    pub proxy_reply_code: Option<PacketCode>,
    pub captures: Captures,
    /// Why the module that ran last gave its code.
    pub cause: Option<Cause>,
    /// The rule that last set Auth-Type or Response-Packet-Type.
    pub steered_at: Option<Place>,
    /// The Auth-Type that an instance has proposed, and the one that has that instance's name.
    pub(crate) proposal: Option<(u32, u32)>,
    /// Its inner request has been through this site's `post-auth`, and once is enough.
    pub has_run_post_auth: bool,
    /// The module that ran last asks that no other runs in this section.
    pub ends_section: bool,
    pub(crate) has_met_outage: bool,
    pub(crate) progress: Progress,
    /// Present if the request is only being tried out, by `explain`, `test` or `replay`.
    pub dry_run: Option<DryRun>,
    /// In a dry run, the instances whose backends are taken to be down.
    pub modules_down: Vec<ModuleId>,
    pub trace: Option<Box<Trace>>,
    pub(crate) answers: Answers,
}

/// Where a request comes from, which decides what may happen to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RequestKind {
    /// A client sent it, and its code says what it is.
    Received,
    /// It asks whether a command may run, and is no login.
    TacacsAuthorization,
    /// It comes out of a spool, and so must not go into one.
    Redelivery,
    /// Another request carries it, as an EAP tunnel does.
    Inner(Credentials),
}

/// How an inner request shows who it is. Only the flow can name this type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Credentials {
    InRequest,
    /// By a certificate or a resumed session, so no password is asked for.
    InTls,
}

/// What the admin has noted about a client, for rules and policies to read.
pub struct ClientLabels {
    pub tags: Vec<String>,
    pub fields: Vec<(String, String)>,
}

#[derive(Clone, Copy)]
pub struct DryRun {
    /// The check of the password is taken to succeed, if the user has one.
    pub password_is_right: bool,
}

/// A cause in plain words, for the log. It never holds a secret.
#[derive(Clone, Debug)]
pub struct Cause {
    pub text: Cow<'static, str>,
    pub place: Option<Place>,
}

impl Default for Request {
    #[inline]
    fn default() -> Self {
        let nowhere = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        Self {
            kind: RequestKind::Received,
            deadline: None,
            code: PacketCode::ACCESS_REQUEST,
            identifier: 0,
            authenticator: [0; 16],
            source: nowhere,
            destination: nowhere,
            client_name: String::new(),
            client_labels: None,
            identity: IdentityState::Claimed,
            name_as_typed: None,
            name_for_home: None,
            found_by: Vec::new(),
            time: Timestamp::UNIX_EPOCH,
            lists: Lists::default(),
            proxy_states: PairList::new(),
            reply_code: None,
            proxy_reply_code: None,
            captures: Captures::default(),
            cause: None,
            steered_at: None,
            proposal: None,
            has_run_post_auth: false,
            ends_section: false,
            has_met_outage: false,
            progress: Progress::default(),
            dry_run: None,
            modules_down: Vec::new(),
            trace: None,
            answers: Answers::default(),
        }
    }
}

impl Request {
    /// Makes this a new request. It is replaced whole, so that no field can carry anything over to
    /// the next user. Only the memory of its emptied lists is kept.
    #[inline]
    pub fn clear(&mut self) {
        let old = std::mem::take(self);
        self.client_name = old.client_name;
        self.client_name.clear();
        self.found_by = old.found_by;
        self.found_by.clear();
        self.proxy_states = emptied(old.proxy_states);
        self.lists.request = emptied(old.lists.request);
        self.lists.reply = emptied(old.lists.reply);
        self.lists.control = emptied(old.lists.control);
    }

    #[inline]
    pub fn is_tacacs_authorization(&self) -> bool {
        self.kind == RequestKind::TacacsAuthorization
    }

    /// Whether User-Password is empty, or is absent although it is needed. What checks a password
    /// outside radgate may well take an empty one for an anonymous login.
    pub fn lacks_password(&self, is_needed: bool) -> bool {
        let password = self.lists.request.value(known::USER_PASSWORD);
        password.map_or(is_needed, <[u8]>::is_empty)
    }

    /// Whether it holds credentials for PAP, CHAP or MS-CHAP.
    pub fn offers_password(&self) -> bool {
        let passwords = [
            known::USER_PASSWORD,
            known::CHAP_PASSWORD,
            known::MS_CHAP_RESPONSE,
            known::MS_CHAP2_RESPONSE,
        ];
        passwords.iter().any(|id| self.lists.request.has(*id))
    }

    /// Whether another request carries this one, as an EAP tunnel does.
    #[inline]
    pub fn is_inner(&self) -> bool {
        matches!(self.kind, RequestKind::Inner(_))
    }

    /// It is refused because something that it needed was down, and not for a fault of the user's.
    pub fn has_met_outage(&self) -> bool {
        self.has_met_outage
    }

    #[inline]
    pub fn note_found_by(&mut self, store: ModuleId) {
        if !self.found_by.contains(&store) {
            self.found_by.push(store);
        }
    }

    /// Whether the control list holds the user's password in any form.
    #[inline]
    pub fn has_stored_password(&self) -> bool {
        let mut control = self.lists.control.iter();
        control.any(|pair| known::STORED_PASSWORDS.contains(&pair.id))
    }

    /// Sets Auth-Type and gives `code`, unless something has chosen an Auth-Type already.
    #[inline]
    pub fn propose_auth_type(&mut self, auth_type: u32, code: Code) -> Code {
        if self.lists.control.has(known::AUTH_TYPE) {
            return Code::Noop;
        }
        self.lists
            .control
            .push(Pair::integer(known::AUTH_TYPE, auth_type));
        code
    }

    /// The same for a method that several instances may offer, each with its own settings. `own` is
    /// [`crate::Build::auth_type_if_renamed`].
    pub fn propose_method(&mut self, auth_type: u32, own: Option<u32>, code: Code) -> Code {
        if !self.lists.control.has(known::AUTH_TYPE) {
            self.proposal = own.map(|own| (auth_type, own));
        }
        self.propose_auth_type(auth_type, code)
    }

    /// Has the session end within `seconds`. A Session-Timeout of 0 means no limit to most devices.
    pub fn end_session_within(&mut self, seconds: u32) {
        let reply = &mut self.lists.reply;
        let present = reply.integer(known::SESSION_TIMEOUT);
        if present.is_none_or(|present| present == 0 || present > seconds) {
            reply.set(Pair::integer(known::SESSION_TIMEOUT, seconds));
        }
    }

    /// Says why the running module is about to give its code.
    pub fn set_cause(&mut self, text: impl Into<Cow<'static, str>>) {
        self.cause = Some(Cause::new(text, None));
    }

    pub fn set_cause_at(&mut self, place: &Place, text: impl Into<Cow<'static, str>>) {
        self.cause = Some(Cause::new(text, Some(place.clone())));
    }
}

#[inline]
fn emptied(mut list: PairList) -> PairList {
    list.clear();
    list
}

impl ClientLabels {
    pub(crate) fn field(&self, wanted: &str) -> Option<&str> {
        let mut fields = self.fields.iter();
        let (_, value) = fields.find(|(name, _)| name.eq_ignore_ascii_case(wanted))?;
        Some(value)
    }
}

impl Cause {
    pub fn new(text: impl Into<Cow<'static, str>>, place: Option<Place>) -> Self {
        let text = text.into();
        Self { text, place }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)?;
        match &self.place {
            Some(place) => write!(formatter, " ({place})"),
            None => Ok(()),
        }
    }
}
