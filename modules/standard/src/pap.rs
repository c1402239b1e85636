use radgate_pipeline::{Code, Context, Module, ModuleType, Outcome, Request, Section};
use radgate_radius::known::{self, auth_type};
use radgate_radius::same_octets;

pub(crate) const TYPE: ModuleType =
    ModuleType::new("pap", |_, _, _| Some(Box::new(Pap))).with_default_instances(&["pap"]);

/// Checks User-Password against the stored password.
struct Pap;

impl Module for Pap {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let lists = &request.lists;
        match context.section {
            Section::Authorize
                if lists.request.has(known::USER_PASSWORD)
                    && lists.control.has(known::CLEARTEXT_PASSWORD) =>
            {
                request.propose_auth_type(auth_type::PAP, Code::Updated)
            }
            Section::Authenticate => authenticate(request),
            _ => Code::Noop,
        }
        .into()
    }

    fn auth_type(&self) -> Option<u32> {
        Some(auth_type::PAP)
    }
}

fn authenticate(request: &mut Request) -> Code {
    let offered = request.lists.request.value(known::USER_PASSWORD);
    let (code, remark) = match (
        offered,
        request.lists.control.value(known::CLEARTEXT_PASSWORD),
    ) {
        (None, _) => (Code::Invalid, "the request has no User-Password"),
        (Some([]), _) => (Code::Reject, "the password is empty"),
        (_, None) => (Code::Reject, "no password is stored for this user"),
        (Some(offered), Some(stored)) if same_octets(offered, stored) => {
            (Code::Ok, "right password")
        }
        _ => (Code::Reject, "wrong password"),
    };
    request.remark(remark);
    code
}
