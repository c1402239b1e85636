use std::borrow::Cow;

use radgate_password::{chap, stored};
use radgate_pipeline::{
    Capabilities, Code, Context, Module, ModuleType, Outcome, Request, Section,
};
use radgate_radius::known::{self, auth_type};

use crate::result::{RIGHT_PASSWORD, WRONG_PASSWORD, code_for};

pub(crate) const TYPE: ModuleType = ModuleType::new("chap", |_, _, _| Some(Box::new(Chap)))
    .with_default_instances(&["chap"])
    .finding_no_users()
    .declaring_reply_items()
    .safe_in_dry_run();

/// Checks CHAP-Password (RFC 2865 section 2.2).
struct Chap;

impl Module for Chap {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match context.section {
            Section::Authorize if request.lists.request.has(known::CHAP_PASSWORD) => {
                request.propose_auth_type(auth_type::CHAP, Code::Ok)
            }
            Section::Authenticate => {
                let (code, cause) = authenticate(request);
                request.set_cause(cause);
                code
            }
            _ => Code::Noop,
        }
        .into()
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            auth_type: Some(auth_type::CHAP),
            ..Capabilities::default()
        }
    }
}

fn authenticate(request: &Request) -> (Code, Cow<'static, str>) {
    let attributes = &request.lists.request;
    let offered = attributes.value(known::CHAP_PASSWORD);
    let Some([identifier, response @ ..]) = offered.filter(|offered| offered.len() == 17) else {
        let cause = "the request has no CHAP-Password of 17 octets";
        return (Code::Invalid, cause.into());
    };
    let password = match stored::cleartext(&request.lists.control) {
        Ok(password) => password,
        Err(error) => return (code_for(&error), error.to_string().into()),
    };
    let challenge = attributes
        .value(known::CHAP_CHALLENGE)
        .unwrap_or(&request.authenticator);
    if chap::verify(*identifier, &password, challenge, response) {
        (Code::Ok, RIGHT_PASSWORD.into())
    } else {
        (Code::Reject, WRONG_PASSWORD.into())
    }
}
