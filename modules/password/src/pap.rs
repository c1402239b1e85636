use std::sync::Arc;

use radgate_password::stored::{Stored, Unusable};
use radgate_pipeline::{
    Build, Capabilities, Code, Context, Module, ModuleType, Outcome, Request, Section, SlowError,
    SlowPool,
};
use radgate_radius::known::{self, auth_type};
use radgate_source::Table;

use crate::result::{RIGHT_PASSWORD, WRONG_PASSWORD, code_for};

pub(crate) const TYPE: ModuleType = ModuleType::new("pap", build)
    .with_default_instances(&["pap"])
    .finding_no_users()
    .declaring_reply_items()
    .safe_in_dry_run();

/// Checks User-Password against the stored password.
struct Pap {
    hashing: Arc<HashingPool>,
}

/// Hashes have their own pool, so that a burst of guesses delays no other slow work.
#[derive(Default)]
struct HashingPool(SlowPool);

fn build(_: &str, _: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let hashing = build.services.get();
    Some(Box::new(Pap { hashing }))
}

impl Module for Pap {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match context.section {
            Section::Authorize
                if request.lists.request.has(known::USER_PASSWORD)
                    && request.has_stored_password() =>
            {
                request
                    .propose_auth_type(auth_type::PAP, Code::Updated)
                    .into()
            }
            Section::Authenticate => self.authenticate(context, request),
            _ => Code::Noop.into(),
        }
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            auth_type: Some(auth_type::PAP),
            ..Capabilities::default()
        }
    }
}

impl Pap {
    fn authenticate<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let Some(offered) = request.lists.request.value(known::USER_PASSWORD) else {
            request.set_cause("the request has no User-Password");
            return Code::Invalid.into();
        };
        if offered.is_empty() {
            request.set_cause("the password is empty");
            return Code::Reject.into();
        }
        let stored = match Stored::find(&request.lists.control) {
            Ok(stored) if stored.is_slow() => stored.into_owned(),
            quick => {
                let matches = quick.and_then(|stored| stored.matches(offered));
                return finish(matches, request).into();
            }
        };
        let offered = offered.to_vec();
        Outcome::wait(async move {
            let pool = &self.hashing.0;
            let Some(permit) = pool.requests().enter(context, request).await else {
                return Code::Fail;
            };
            let hashed = pool.run(move || stored.matches(&offered)).await;
            permit.finish(request);
            match hashed {
                Ok(matches) => finish(matches, request),
                Err(error @ SlowError::Panicked) => {
                    request.set_cause(format!("the password was not checked: {error}"));
                    Code::Fail
                }
                Err(error) => request.shed(error.to_string()),
            }
        })
    }
}

#[inline]
fn finish(matches: Result<bool, Unusable>, request: &mut Request) -> Code {
    match matches {
        Ok(true) => {
            request.set_cause(RIGHT_PASSWORD);
            Code::Ok
        }
        Ok(false) => {
            request.set_cause(WRONG_PASSWORD);
            Code::Reject
        }
        Err(error) => {
            request.set_cause(error.to_string());
            code_for(&error)
        }
    }
}
