use std::sync::Arc;

use radgate_pipeline::{
    Build, Capabilities, Code, Context, Module, ModuleType, Outcome, Request, Section, SlowError,
    SlowPool,
};
use radgate_radius::known::{self, auth_type};
use radgate_source::Table;

use crate::stored::{Stored, Unusable};
use crate::{EMPTY, RIGHT, WRONG};

pub(crate) const TYPE: ModuleType = ModuleType::new("pap", build)
    .with_default_instances(&["pap"])
    .safe_in_dry_run();

/// Checks User-Password against the stored password.
struct Pap {
    hashing: Arc<Hashing>,
}

/// Hashes have a queue to themselves, so that a run of guesses holds up no other slow work.
#[derive(Default)]
struct Hashing(SlowPool);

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
            request.set_cause(EMPTY);
            return Code::Reject.into();
        }
        let stored = match Stored::find(&request.lists.control) {
            Ok(stored) if stored.is_slow() => stored.into_owned(),
            quick => {
                let matches = quick.and_then(|stored| stored.matches(offered));
                return conclude(matches, request).into();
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
                Ok(matches) => conclude(matches, request),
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
fn conclude(matches: Result<bool, Unusable>, request: &mut Request) -> Code {
    match matches {
        Ok(true) => {
            request.set_cause(RIGHT);
            Code::Ok
        }
        Ok(false) => {
            request.set_cause(WRONG);
            Code::Reject
        }
        Err(unusable) => {
            request.set_cause(unusable.to_string());
            unusable.code()
        }
    }
}
