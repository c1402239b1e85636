//! What is sent to the service in one section.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Build, Scope, Section};
use radgate_source::{Setting, Table};
use reqwest::Method;
use serde_json::Value;

use crate::json;

/// All but the unreserved characters of RFC 3986 section 2.3.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const METHODS: [&str; 5] = ["POST", "GET", "PUT", "PATCH", "DELETE"];

pub(crate) struct Call {
    pub(crate) section: Section,
    pub(crate) method: Method,
    pub(crate) read_only: bool,
    /// Whether it does no harm if the service gets it twice.
    pub(crate) is_idempotent: bool,
    path: Template,
    body: Body,
}

enum Body {
    None,
    WholeRequest,
    Fields(Vec<(String, Template)>),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PathError {
    #[error("an expansion in `path` is empty")]
    EmptyExpansion,
    #[error("`path` would have `.` or `..` as a segment")]
    DotSegment,
}

impl Call {
    pub(crate) fn load(section: Section, table: &Table, build: &Build) -> Option<Self> {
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
        let body = match table.get("body").and_then(Setting::table) {
            Some(fields) => {
                if method == Method::GET {
                    build.loader.error(&fields.location(), "a GET has no body");
                }
                let compile =
                    |field: Setting| Some((field.key().to_owned(), build.template_of(field)?));
                Body::Fields(fields.entries().filter_map(compile).collect())
            }
            None if method == Method::GET || method == Method::DELETE => Body::None,
            None => Body::WholeRequest,
        };
        let only_asks = method == Method::GET && section != Section::Authenticate;
        let read_only = table.boolean("read_only", only_asks);
        let is_idempotent = table.boolean("idempotent", read_only || method.is_idempotent());
        table.finish();
        Some(Self {
            section,
            method,
            read_only,
            is_idempotent,
            path: path?,
            body,
        })
    }

    /// The path and the query. No escape keeps `..` or an empty segment from naming another
    /// resource, so those are refused.
    pub(crate) fn target(&self, scope: Scope) -> Result<String, PathError> {
        let mut target = String::new();
        for piece in self.path.pieces(scope) {
            if !piece.substituted {
                target.push_str(&String::from_utf8_lossy(&piece.text));
            } else if piece.text.is_empty() && !target.contains('?') {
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
        let object: Value = match &self.body {
            Body::None => return None,
            Body::WholeRequest => {
                json::describe_request(scope, self.section == Section::Authenticate)
            }
            Body::Fields(fields) => fields
                .iter()
                .map(|(name, template)| (name, json::text(&template.expand(scope).text)))
                .collect(),
        };
        Some(object.to_string())
    }
}
