//! Logins and enable requests (RFC 8907 section 5.4).

use radgate_radius::{Pair, PairList, known};
use radgate_tacacs::{Method, Prompt, Reply, Start};

use super::attributes;
use super::context::{Decided, TacacsContext, with_message};
use crate::telemetry::counters::Kind;

/// RFC 8907 section 5.4.2.1.
const MAX_NAME_PROMPTS: u8 = 3;
/// What a RADIUS attribute holds, and so what every module expects at most.
const MAX_TYPED_LENGTH: usize = 253;

/// A login that is under way.
pub(super) struct Login {
    attributes: PairList,
    can_prompt: bool,
    /// The level that an enable request asks for.
    wanted_level: Option<u8>,
    name_prompts: u8,
}

/// A reply, and the login again if the reply asks for more.
pub(super) type Step = (Reply, Option<Login>);

impl Login {
    pub(super) async fn start(start: Start<'_>, context: &TacacsContext) -> Step {
        let Some(method) = start.method else {
            return (Reply::error(), None);
        };
        let mut login = Self {
            attributes: attributes::of_caller(&start.caller),
            can_prompt: method == Method::Ascii,
            wanted_level: start.is_enable.then_some(start.caller.privilege_level),
            name_prompts: 0,
        };
        let service = if start.is_enable { "enable" } else { "login" };
        login
            .attributes
            .push(Pair::new(known::TACACS_SERVICE, service));
        if login.can_prompt {
            return login.ask_next();
        }
        match attributes::of_credentials(method, start.data) {
            Some(credentials) if !start.caller.user.is_empty() => {
                login.check(credentials, context).await
            }
            _ => (
                Reply::fail("The name or the credentials are malformed"),
                None,
            ),
        }
    }

    pub(super) async fn go_on(mut self, typed: &[u8], context: &TacacsContext) -> Step {
        if typed.len() > MAX_TYPED_LENGTH {
            return (Reply::fail("That is too long"), None);
        }
        if self.attributes.has(known::USER_NAME) {
            return self
                .check(vec![Pair::new(known::USER_PASSWORD, typed)], context)
                .await;
        }
        if !typed.is_empty() {
            self.attributes
                .insert(0, Pair::new(known::USER_NAME, typed));
        }
        self.ask_next()
    }

    fn ask_next(mut self) -> Step {
        if self.attributes.has(known::USER_NAME) {
            return (Reply::ask(Prompt::Password, b"Password: "), Some(self));
        }
        self.name_prompts += 1;
        if self.name_prompts > MAX_NAME_PROMPTS {
            return (Reply::fail(""), None);
        }
        (Reply::ask(Prompt::User, b"Username: "), Some(self))
    }

    async fn check(mut self, credentials: Vec<Pair>, context: &TacacsContext) -> Step {
        // A directory would take it for an anonymous bind, and report success.
        let is_empty = |pair: &Pair| {
            pair.id == known::USER_PASSWORD && pair.value.iter().all(|&octet| octet == 0)
        };
        if credentials.iter().any(is_empty) {
            return (Reply::fail("The password is empty"), None);
        }
        let mut attributes = self.attributes.clone();
        attributes.extend(credentials);
        match context.run(Kind::TacacsLogin, attributes).await {
            Decided::Passed(list) => (self.conclude(&list, context).await, None),
            Decided::Challenged(list) if self.can_prompt => {
                self.attributes.remove_all(known::STATE);
                self.attributes.extend(list.find(known::STATE).cloned());
                (
                    with_message(Reply::ask(Prompt::Data, b""), &list),
                    Some(self),
                )
            }
            Decided::Challenged(_) => (Reply::fail("A second factor needs an ASCII login"), None),
            Decided::Refused(list) => (with_message(Reply::fail(""), &list), None),
            Decided::Unknown => (Reply::error(), None),
        }
    }

    /// A device grants the level on a pass, and a right password alone must not make an admin.
    async fn conclude(mut self, accepted: &PairList, context: &TacacsContext) -> Reply {
        if let Some(level) = self.wanted_level {
            self.attributes
                .push(Pair::new(known::TACACS_COMMAND, format!("enable {level}")));
            match context
                .run(Kind::TacacsAuthorization, self.attributes)
                .await
            {
                Decided::Passed(_) => {}
                Decided::Unknown => return Reply::error(),
                Decided::Challenged(list) | Decided::Refused(list) => {
                    return with_message(Reply::fail(""), &list);
                }
            }
        }
        let mut reply = with_message(Reply::pass(), accepted);
        if let Some([_identifier, proof @ ..]) = accepted.value(known::MS_CHAP2_SUCCESS) {
            reply.data = proof.to_vec();
        }
        reply
    }
}
