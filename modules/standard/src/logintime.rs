use jiff::civil::DateTime;
use radgate_pipeline::matching::Schedule;
use radgate_pipeline::{Build, Code, Context, Module, ModuleType, Outcome, Request, Section};
use radgate_radius::known;
use radgate_radius::value::local_zone;
use radgate_source::Table;

pub(crate) const TYPE: ModuleType = ModuleType::new("logintime", build)
    .with_default_instances(&["logintime"])
    .safe_in_dry_run()
    .finding_no_users();

/// Keeps logins and their sessions within control:Login-Time.
struct LoginTime {
    /// Some devices ignore a shorter Session-Timeout, which would leave the session without one.
    minimum_timeout: u32,
}

fn build(_: &str, table: &Table, _: &Build) -> Option<Box<dyn Module>> {
    let minimum_timeout = table.integer("minimum_timeout", 1..=86_400, 60) as u32;
    Some(Box::new(LoginTime { minimum_timeout }))
}

impl Module for LoginTime {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let applies = matches!(
            context.section,
            Section::Authorize | Section::PostAuth | Section::TacacsAuthorize
        );
        let times = request.lists.control.value(known::LOGIN_TIME);
        match times.filter(|_| applies).map(Schedule::parse) {
            None => Code::Noop,
            Some(Ok(schedule)) => {
                let now = local_zone().to_datetime(request.time);
                self.check(&schedule, now, request)
            }
            Some(Err(error)) => {
                request.set_cause(format!("Login-Time cannot be read: {error}"));
                Code::Fail
            }
        }
        .into()
    }
}

impl LoginTime {
    fn check(&self, schedule: &Schedule, now: DateTime, request: &mut Request) -> Code {
        match schedule.seconds_left(now) {
            None => Code::Ok,
            Some(0) => {
                request.set_cause("this is outside the user's Login-Time");
                Code::UserLock
            }
            Some(left) if left < self.minimum_timeout => {
                request.set_cause("less than minimum_timeout is left of the user's Login-Time");
                Code::UserLock
            }
            Some(left) => {
                request.end_session_within(left);
                Code::Updated
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_monday(times: &str, hour: i8, minute: i8, second: i8) -> (Code, Option<u32>) {
        let now = jiff::civil::date(2030, 1, 7).at(hour, minute, second, 0);
        let schedule = Schedule::parse(times.as_bytes()).unwrap();
        let mut request = Request::default();
        let module = LoginTime {
            minimum_timeout: 60,
        };
        let code = module.check(&schedule, now, &mut request);
        (code, request.lists.reply.integer(known::SESSION_TIMEOUT))
    }

    #[test]
    fn a_session_ends_with_its_span() {
        assert_eq!(
            on_monday("Wk0800-1759", 17, 0, 0),
            (Code::Updated, Some(3600))
        );
        assert_eq!(
            on_monday("Wk0800-1759", 17, 59, 0),
            (Code::Updated, Some(60))
        );
        assert_eq!(on_monday("Any", 17, 0, 0), (Code::Ok, None));
    }

    #[test]
    fn a_login_outside_the_span_or_at_its_very_end_is_refused() {
        assert_eq!(on_monday("Wk0800-1759", 7, 59, 59), (Code::UserLock, None));
        assert_eq!(on_monday("Wk0800-1759", 17, 59, 1), (Code::UserLock, None));
    }
}
