//! The body of a call.

use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Build, Scope};
use radgate_source::{Setting, Table};
use reqwest::header::HeaderValue;
use serde_json::Value;

use crate::data::{FORM, JSON, Syntax};
use crate::form;
use crate::json::{self, Description};

pub(crate) struct Body {
    pub(crate) media_type: HeaderValue,
    content: Content,
}

enum Content {
    RequestAsJson,
    RequestAsForm,
    Fields(Vec<(String, Template)>),
    Data(Template, Syntax),
}

impl Body {
    /// `None` if the call has none, and after a mistake.
    pub(crate) fn load(table: &Table, has_one_by_default: bool, build: &Build) -> Option<Self> {
        let (body, data) = (table.get("body"), table.get("data"));
        let Some(body) = body else {
            let content = match data {
                Some(data) => Content::Data(build.template_of(data)?, Syntax::Json),
                None if has_one_by_default => Content::RequestAsJson,
                None => return None,
            };
            return Some(Self::json(content));
        };
        if body.is_table() && data.is_none() {
            let compile =
                |field: Setting| Some((field.key().to_owned(), build.template_of(field)?));
            let fields = body.table()?.entries().filter_map(compile).collect();
            return Some(Self::json(Content::Fields(fields)));
        }
        let media_type = match body.as_str().unwrap_or_default() {
            "none" if data.is_none() => return None,
            "json" => JSON,
            "post" => FORM,
            other => other,
        };
        let content = match (data, media_type) {
            (Some(data), _) => Some(Content::Data(
                build.template_of(data)?,
                Syntax::of(media_type),
            )),
            (None, JSON) => Some(Content::RequestAsJson),
            (None, FORM) => Some(Content::RequestAsForm),
            (None, _) => None,
        };
        let header = HeaderValue::from_str(media_type).ok();
        let Some((media_type, content)) = header.filter(|_| media_type.contains('/')).zip(content)
        else {
            body.error(if data.is_some() {
                r#"beside `data`, `body` must be "json", "post" or a media type such as "text/xml""#
            } else {
                r#"without `data`, `body` must be "json", "post", "none" or a table of fields"#
            });
            return None;
        };
        Some(Self {
            media_type,
            content,
        })
    }

    fn json(content: Content) -> Self {
        Self {
            media_type: HeaderValue::from_static(JSON),
            content,
        }
    }

    pub(crate) fn text(&self, scope: Scope, description: Description) -> String {
        match &self.content {
            Content::RequestAsJson => json::describe_request(scope, description).to_string(),
            Content::RequestAsForm => form::describe_request(scope, description),
            Content::Data(template, syntax) => syntax.join(&template.pieces(scope)),
            Content::Fields(fields) => {
                let members = fields
                    .iter()
                    .map(|(name, template)| (name, json::text(&template.expand(scope).text)));
                members.collect::<Value>().to_string()
            }
        }
    }
}
