//! What is sent to the service in one section.

use percent_encoding::{percent_decode_str, percent_encode};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Build, Context, Request, Scope, Section};
use radgate_source::Table;
use reqwest::Method;
use reqwest::header::{self, HeaderMap, HeaderValue};

use crate::answer::{AnswerFormat, Dialect};
use crate::body::Body;
use crate::data::ESCAPED;
use crate::headers::{Credentials, HeaderError};
use crate::json::Description;

const ANSWER_FORMATS: [(&str, AnswerFormat); 3] = [
    ("json", AnswerFormat::Json),
    ("post", AnswerFormat::Form),
    ("plain", AnswerFormat::Plain),
];
const METHODS: [&str; 5] = ["POST", "GET", "PUT", "PATCH", "DELETE"];

pub(crate) struct Call {
    pub(crate) section: Section,
    pub(crate) method: Method,
    pub(crate) read_only: bool,
    /// Whether it does no harm if the service gets it twice.
    pub(crate) is_idempotent: bool,
    /// How the answer is read, whatever its Content-Type.
    pub(crate) force_to: Option<AnswerFormat>,
    dialect: Dialect,
    path: Template,
    body: Option<Body>,
    credentials: Option<Credentials>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PathError {
    #[error("an expansion in `path` is empty")]
    EmptyExpansion,
    #[error("`path` would have `.` or `..` as a segment")]
    DotSegment,
}

impl Call {
    pub(crate) fn load(
        section: Section,
        dialect: Dialect,
        table: &Table,
        build: &Build,
    ) -> Option<Self> {
        let method: Method = table
            .choice("method", &METHODS.map(|name| (name, name)))
            .parse()
            .ok()?;
        let path = build.template(table, "path", "");
        if let Some(setting) = table.get("path")
            && setting
                .as_str()
                .is_some_and(|path| !path.starts_with(['/', '?']))
        {
            setting.error("`path` must begin with `/` or `?`");
        }
        let body = Body::load(table, takes_a_body(&method), build);
        if method == Method::GET
            && body.is_some()
            && let Some(setting) = table.get("body").or(table.get("data"))
        {
            build
                .loader
                .error(&setting.key_location(), "a GET has no body");
        }
        let credentials = Credentials::load(table, build);
        let force_to = table.get("force_to");
        let force_to = force_to.and_then(|format| format.choice(&ANSWER_FORMATS));
        let only_asks = method == Method::GET && section != Section::Authenticate;
        let read_only = table.boolean("read_only", only_asks);
        let is_idempotent = table.boolean("idempotent", read_only || method.is_idempotent());
        table.finish();
        Some(Self {
            section,
            method,
            read_only,
            is_idempotent,
            force_to,
            dialect,
            path: path?,
            body,
            credentials,
        })
    }

    /// The path and the query. No escape keeps `..` or an empty segment from naming another
    /// resource, so those are refused. A service written for FreeRADIUS expects empty segments.
    pub(crate) fn target(&self, scope: Scope) -> Result<String, PathError> {
        let mut target = String::new();
        for piece in self.path.pieces(scope) {
            if !piece.substituted {
                target.push_str(&String::from_utf8_lossy(&piece.text));
            } else if piece.text.is_empty()
                && !target.contains('?')
                && self.dialect == Dialect::Radgate
            {
                return Err(PathError::EmptyExpansion);
            } else {
                target.extend(percent_encode(&piece.text, ESCAPED));
            }
        }
        let path = target.split('?').next().unwrap_or_default();
        // Some servers decode `%2F` before they resolve dots.
        let decoded = percent_decode_str(path).decode_utf8_lossy();
        if decoded
            .split(['/', '\\'])
            .any(|segment| matches!(segment, "." | ".."))
        {
            return Err(PathError::DotSegment);
        }
        Ok(target)
    }

    pub(crate) fn body(&self, scope: Scope) -> Option<String> {
        let is_freeradius = self.dialect == Dialect::FreeRadius;
        let description = Description {
            with_secrets: is_freeradius || self.section == Section::Authenticate,
            with_tags: !is_freeradius,
        };
        Some(self.body.as_ref()?.text(scope, description))
    }

    /// `of_policy` take the place of the call's own.
    pub(crate) fn headers(
        &self,
        of_policy: HeaderMap,
        context: Context,
        request: &Request,
    ) -> Result<HeaderMap, HeaderError> {
        let mut headers = HeaderMap::new();
        if let Some(body) = &self.body {
            headers.insert(header::CONTENT_TYPE, body.media_type.clone());
        } else if takes_a_body(&self.method) {
            // RFC 9110 section 8.6. Some servers refuse a POST without it.
            headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        if let Some(credentials) = &self.credentials {
            let value = credentials.header(context.scope(request))?;
            headers.insert(header::AUTHORIZATION, value);
        }
        if self.dialect == Dialect::FreeRadius {
            let section = self.section.variant_of().unwrap_or(self.section);
            let section = HeaderValue::from_static(section.name());
            headers.insert("x-freeradius-section", section);
            if let Ok(site) = HeaderValue::from_str(&context.pipeline.site(context.site).name) {
                headers.insert("x-freeradius-server", site);
            }
        }
        headers.extend(of_policy);
        Ok(headers)
    }
}

fn takes_a_body(method: &Method) -> bool {
    method != Method::GET && method != Method::DELETE
}
