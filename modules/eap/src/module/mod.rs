//! The `eap` module: one round of a conversation for each Access-Request.

mod contexts;
mod conversations;
mod grant;
mod identity;
mod password;
mod resumption;
mod round;
mod settings;
mod tunnelled;

use std::sync::Arc;

use radgate_pipeline::{
    Build, Capabilities, Check, Code, Context, Host, Module, ModuleStatus, ModuleType, Outcome,
    ReportStatus, Request, RunDry, Section, SiteId, SlowPool, Start,
};
use radgate_radius::known::{self, auth_type};
use radgate_radius::{AttributeId, Dictionary, PacketCode, Pair, PairList};
use radgate_source::{Place, Table};

use self::contexts::Contexts;
use self::conversations::Conversations;
use self::resumption::CompletedLogins;
use self::settings::Settings;
use crate::protocol::{IDENTITY, Method, Response};

pub const EAP: ModuleType = ModuleType::new("eap", build).seeing_outer_name();

struct Eap {
    name: String,
    own_auth_type: Option<u32>,
    settings: Settings,
    contexts: Option<Contexts>,
    completed: CompletedLogins,
    conversations: Arc<Conversations>,
    handshakes: Arc<SlowPool>,
}

/// What a method makes of a response, unless it comes to a [`Halt`].
enum Turn {
    /// Send this as the data of the next request.
    Ask(Vec<u8>),
    Succeed(String),
}

/// Why a round has no next request.
enum Halt {
    /// The login has failed, for this cause.
    Refused(String),
    /// The inner request is not to be answered, by the rule at this place.
    Silent(Option<Place>),
}

impl From<String> for Halt {
    fn from(cause: String) -> Self {
        Self::Refused(cause)
    }
}

impl From<&str> for Halt {
    fn from(cause: &str) -> Self {
        Self::Refused(cause.into())
    }
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let settings = Settings::load(table, build);
    let needs_tls = settings.methods.iter().any(|method| method.uses_tls());
    let tls = if needs_tls {
        table.require("tls")
    } else {
        table.get("tls")
    };
    let contexts = match tls {
        Some(tls) => Some(Contexts::load(&tls.table()?, &settings)?),
        None => None,
    };
    Some(Box::new(Eap {
        name: name.into(),
        own_auth_type: build.auth_type_if_renamed(name),
        completed: CompletedLogins::new(settings.resumption_lifetime),
        settings,
        contexts,
        conversations: build.services.get(),
        handshakes: build.services.get(),
    }))
}

impl Module for Eap {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match context.section {
            Section::Authorize => self.authorize(context, request).into(),
            Section::Authenticate => Outcome::wait(self.authenticate(context, request)),
            _ => Code::Noop.into(),
        }
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            auth_type: Some(auth_type::EAP),
            dry_run: Some(self),
            check: Some(self),
            start: Some(self),
            status: Some(self),
            ..Capabilities::default()
        }
    }
}

impl RunDry for Eap {
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if context.section != Section::Authenticate {
            return self.run(context, request);
        }
        request.lists.reply.clear();
        respond_with(PacketCode::ACCESS_CHALLENGE.0.into(), request);
        request.set_cause("would go on with the EAP conversation");
        Code::Handled.into()
    }
}

impl Check for Eap {
    fn adds_to_reply(&self, section: Section) -> bool {
        section == Section::Authenticate
    }
}

impl Start for Eap {
    fn start(&self, _: &Arc<dyn Host>) {
        if let Some(contexts) = &self.contexts {
            contexts.tls.start();
        }
    }
}

impl ReportStatus for Eap {
    fn statuses(&self) -> Vec<ModuleStatus> {
        let expiries = self
            .contexts
            .iter()
            .flat_map(|contexts| contexts.tls.expiries());
        expiries.map(ModuleStatus::Expiry).collect()
    }
}

impl Eap {
    /// Where the outer lists count, `ok` lets a section stop before it looks up a claimed name.
    fn authorize(&self, context: Context, request: &mut Request) -> Code {
        let Some(message) = request.lists.request.value(known::EAP_MESSAGE) else {
            return Code::Noop;
        };
        let mut code = Code::Updated;
        if self.settings.keeps_outer_lists
            && let Ok(Response { kind, .. }) = Response::parse(message)
        {
            request
                .lists
                .request
                .set(Pair::integer(known::EAP_TYPE, kind.into()));
            let is_tunnel = matches!(Method::from_number(kind), Some(Method::Peap | Method::Ttls));
            if (kind == IDENTITY || is_tunnel) && !context.pipeline.realms.proxies(request) {
                code = Code::Ok;
            }
        }
        request.propose_method(auth_type::EAP, self.own_auth_type, code)
    }

    fn contexts(&self) -> Result<&Contexts, String> {
        self.contexts
            .as_ref()
            .ok_or_else(|| "the module has no `tls` table".into())
    }

    fn inner_site(&self, method: Method, context: Context) -> SiteId {
        let site = match method {
            Method::Tls => self.settings.certificate_site,
            _ => self.settings.inner_site,
        };
        site.unwrap_or(context.site)
    }

    fn methods(&self, request: &Request) -> &[Method] {
        if request.is_inner() {
            &self.settings.inner_methods
        } else {
            &self.settings.methods
        }
    }
}

fn respond_with(packet_type: u32, request: &mut Request) {
    request
        .lists
        .control
        .set(Pair::integer(known::RESPONSE_PACKET_TYPE, packet_type));
    request.decided_at = None;
}

/// What the NAS says of the port and the device, which holds for an inner request too. It leaves out
/// the outer name, all that was derived from it, and anything that could pass for credentials.
fn facts_from_nas(outer: &Request, dictionary: &Dictionary) -> PairList {
    const OUTER_ONLY: [AttributeId; 6] = [
        known::USER_NAME,
        known::STATE,
        known::PROXY_STATE,
        known::MESSAGE_AUTHENTICATOR,
        known::CHAP_CHALLENGE,
        known::MS_CHAP_CHALLENGE,
    ];
    let is_fact = |pair: &&Pair| {
        !pair.id.is_server_side() && !OUTER_ONLY.contains(&pair.id) && !dictionary.is_secret(pair)
    };
    let attributes = outer.attributes_of_nas();
    attributes.iter().filter(is_fact).cloned().collect()
}
