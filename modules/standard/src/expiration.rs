use jiff::Timestamp;
use radgate_pipeline::{Code, Context, Module, ModuleType, Outcome, Request, Section};
use radgate_radius::known;

pub(crate) const TYPE: ModuleType =
    ModuleType::new("expiration", |_, _, _| Some(Box::new(Expiration)))
        .with_default_instances(&["expiration"])
        .safe_in_dry_run()
        .finding_no_users();

/// Ends an account, and any session of it, at control:Expiration.
struct Expiration;

impl Module for Expiration {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        match context.section {
            Section::Authorize | Section::PostAuth | Section::TacacsAuthorize => check(request),
            _ => Code::Noop,
        }
        .into()
    }
}

fn check(request: &mut Request) -> Code {
    let end = match request.lists.control.integer(known::EXPIRATION) {
        None => return Code::Noop,
        // Every date beyond 32 bits is read as this one, and means that the account never ends.
        Some(u32::MAX) => return Code::Ok,
        Some(end) => i64::from(end),
    };
    if let Ok(left @ 1..) = u32::try_from(end - request.time.as_second()) {
        request.end_session_within(left);
        return Code::Ok;
    }
    let end = Timestamp::from_second(end).unwrap_or_default();
    request.set_cause(format!("the account expired at {end}"));
    Code::UserLock
}

#[cfg(test)]
mod tests {
    use radgate_radius::Pair;

    use super::*;

    fn at(now: i64, timeout: Option<u32>) -> (Code, Option<u32>) {
        let mut request = Request::default();
        request.time = Timestamp::from_second(now).unwrap();
        let lists = &mut request.lists;
        lists.control.push(Pair::integer(known::EXPIRATION, 1000));
        lists
            .reply
            .extend(timeout.map(|seconds| Pair::integer(known::SESSION_TIMEOUT, seconds)));
        let code = check(&mut request);
        (code, request.lists.reply.integer(known::SESSION_TIMEOUT))
    }

    #[test]
    fn the_account_ends_on_the_second() {
        assert_eq!(at(999, None), (Code::Ok, Some(1)));
        assert_eq!(at(1000, None), (Code::UserLock, None));
        assert_eq!(at(5000, None), (Code::UserLock, None));
    }

    #[test]
    fn a_session_timeout_is_only_ever_shortened() {
        assert_eq!(at(900, Some(60)), (Code::Ok, Some(60)));
        assert_eq!(at(900, Some(600)), (Code::Ok, Some(100)));
        assert_eq!(at(900, Some(0)), (Code::Ok, Some(100)));
    }
}
