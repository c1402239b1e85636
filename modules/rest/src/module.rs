//! The module: one call for each section, and the code that the service's answer comes to.

use std::sync::Arc;

use radgate_pipeline::edit::apply_changes;
use radgate_pipeline::{
    BoxFuture, Build, Capabilities, Check, Code, Context, Module, ModuleId, ModuleStatus,
    ModuleType, Outcome, ReportStatus, Request, Section,
};
use radgate_radius::{Pair, known};
use radgate_source::Table;
use reqwest::StatusCode;
use reqwest::header::HeaderMap;

use crate::answer::Dialect;
use crate::call::Call;
use crate::headers::{self, HeaderError};
use crate::service::{Query, WebService};
use crate::settings::ConnectionSettings;

pub const TYPE: ModuleType = ModuleType::new("rest", build).safe_in_dry_run();

struct Rest {
    id: ModuleId,
    auth_type: u32,
    service: Arc<WebService>,
    calls: Vec<Call>,
    dialect: Dialect,
    needs_password: bool,
}

/// What a call comes to. Each goes with its cause.
enum Verdict {
    Code(Code),
    /// The service is down or broken, and another server may fare better.
    Outage,
    Overload,
}

type VerdictAndCause = (Verdict, String);

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let dialects = [
        ("radgate", Dialect::Radgate),
        ("freeradius", Dialect::FreeRadius),
    ];
    let dialect = table.choice("dialect", &dialects);
    let load = |section: Section| {
        Call::load(
            section,
            dialect,
            &table.get(section.name())?.table()?,
            build,
        )
    };
    let calls = Section::ALL.into_iter().filter_map(load).collect();
    let needs_password = table.boolean("needs_password", true);
    let service = WebService::shared(ConnectionSettings::load(table)?, build.services);
    let service = service.map_err(|error| {
        build
            .loader
            .error(&table.table("tls").location(), error.to_string());
    });
    Some(Box::new(Rest {
        id: build.instances.find(name)?,
        auth_type: build.auth_type_of(name)?,
        service: service.ok()?,
        dialect,
        needs_password,
        calls,
    }))
}

impl Module for Rest {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let Some(call) = self.call_for(context.section) else {
            if context.section == Section::Authorize {
                self.offer_to_authenticate(request);
            }
            return Code::Noop.into();
        };
        let headers = headers::take_from(&mut request.lists.control);
        // What an earlier call left must not pass for this one's answer.
        let of_an_answer = [known::REST_HTTP_STATUS_CODE, known::REST_HTTP_BODY];
        request
            .lists
            .reply
            .retain(|pair| !of_an_answer.contains(&pair.id));
        if context.section == Section::Authenticate && request.lacks_password(self.needs_password) {
            request.set_cause("the password is missing or empty");
            return Code::Reject.into();
        }
        Outcome::wait(async move {
            let Some(permit) = self.service.requests().enter(context, request).await else {
                return Code::Fail;
            };
            let (Ok((verdict, cause)) | Err((verdict, cause))) =
                self.ask(call, headers, context, request).await;
            let cause = format!("{}: {cause}", self.service.origin());
            let code = match verdict {
                Verdict::Code(code) => {
                    request.set_cause(cause);
                    code
                }
                Verdict::Outage => request.note_outage(cause),
                Verdict::Overload => request.shed(cause),
            };
            if context.section == Section::Authorize && matches!(code, Code::Ok | Code::Updated) {
                self.offer_to_authenticate(request);
            }
            if context.section.finds_users() && matches!(code, Code::Ok | Code::Updated) {
                request.note_found_by(self.id);
            }
            permit.finish(request);
            code
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            check: Some(self),
            status: Some(self),
            ..Capabilities::default()
        }
    }
}

impl Check for Rest {
    fn objection_to(&self, section: Section) -> Option<String> {
        let has_work = self.call_for(section).is_some()
            || (section == Section::Authorize && self.call_for(Section::Authenticate).is_some());
        (!has_work).then(|| {
            format!("this rest module has no `{section}` table to say what it should send")
        })
    }

    fn adds_to_reply(&self, section: Section) -> bool {
        matches!(section, Section::Authorize | Section::Authenticate)
            && self.call_for(section).is_some()
    }
}

impl ReportStatus for Rest {
    fn statuses(&self) -> Vec<ModuleStatus> {
        let is_up = self.service.is_up();
        vec![ModuleStatus::Backend { is_up }]
    }

    fn recheck(&self) -> Option<BoxFuture<'_, ()>> {
        (!self.service.is_up()).then(|| Box::pin(self.service.probe()) as _)
    }
}

impl Rest {
    fn call_for(&self, section: Section) -> Option<&Call> {
        self.calls.iter().find(|call| call.section == section)
    }

    fn offer_to_authenticate(&self, request: &mut Request) {
        if self.call_for(Section::Authenticate).is_some()
            && request.lists.request.has(known::USER_PASSWORD)
            && !request.has_stored_password()
        {
            request.propose_auth_type(self.auth_type, Code::Ok);
        }
    }

    async fn ask(
        &self,
        call: &Call,
        headers: Result<HeaderMap, HeaderError>,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<VerdictAndCause, VerdictAndCause> {
        let scope = context.scope(request);
        let target = call
            .target(scope)
            .map_err(|cause| (Verdict::Code(Code::Invalid), cause.to_string()))?;
        let headers = headers
            .and_then(|headers| call.headers(headers, context, request))
            .map_err(|cause| (Verdict::Code(Code::Invalid), cause.to_string()))?;
        if request.dry_run.is_some() && !call.read_only {
            request.note_not_run();
            return Ok((
                Verdict::Code(Code::Ok),
                format!("would send a {}", call.method),
            ));
        }
        let query = Query {
            method: call.method.clone(),
            target: &target,
            headers,
            body: call.body(scope),
            is_idempotent: call.is_idempotent,
        };
        let response = self.service.send(&query).await;
        let response = response.map_err(|cause| (Verdict::Outage, cause.to_string()))?;
        let status = response.status;
        let number = Pair::integer(known::REST_HTTP_STATUS_CODE, status.as_u16().into());
        request.lists.reply.push(number);
        let mut code = self.dialect.code_for(status, context.section);
        let edits = self
            .dialect
            .edits(response, code, call.force_to, context.dictionary())
            .map_err(|cause| (Verdict::Code(Code::Fail), cause.to_string()))?;
        for (name, changes) in edits {
            if code == Code::Ok && !changes.is_empty() {
                code = Code::Updated;
            }
            if let Some(list) = request.lists.get_mut(name) {
                apply_changes(changes, list);
            }
        }
        let advice = if status.is_redirection() {
            "; redirects are not followed, so put the final address into `url` and `path`"
        } else {
            ""
        };
        let verdict = match status {
            // RFC 6585 section 4.
            StatusCode::TOO_MANY_REQUESTS => Verdict::Overload,
            status if status.is_server_error() => Verdict::Outage,
            _ => Verdict::Code(code),
        };
        Ok((verdict, format!("status {status}{advice}")))
    }
}
