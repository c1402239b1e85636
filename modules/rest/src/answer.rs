//! What an answer's status and body mean for the request.

use radgate_pipeline::edit::{Changes, Operator};
use radgate_pipeline::{Code, ListName, Section};
use radgate_radius::text::escaped;
use radgate_radius::{Dictionary, Pair, known};
use reqwest::StatusCode;

use crate::data::{Syntax, without_parameters};
use crate::form;
use crate::json::{self, AnswerError};
use crate::service::Answer;

/// Whose conventions the service was written for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    Radgate,
    FreeRadius,
}

#[derive(Clone, Copy)]
pub(crate) enum AnswerFormat {
    Json,
    Form,
    Plain,
}

impl Dialect {
    pub(crate) fn code_for(self, status: StatusCode, section: Section) -> Code {
        let is_freeradius = self == Self::FreeRadius;
        let is_about_a_user = section.finds_users() || section == Section::Authenticate;
        match status {
            _ if status.is_success() => Code::Ok,
            _ if is_freeradius && !is_about_a_user => Code::Invalid,
            // A record that the service has not taken must not be acknowledged.
            _ if section == Section::Accounting => Code::Fail,
            StatusCode::UNAUTHORIZED => Code::Reject,
            StatusCode::FORBIDDEN => Code::UserLock,
            StatusCode::NOT_FOUND | StatusCode::GONE => Code::NotFound,
            _ if is_freeradius => Code::Invalid,
            _ => Code::Fail,
        }
    }

    /// The edits that an answer asks for. `code` is what its status comes to.
    pub(crate) fn edits(
        self,
        answer: Answer,
        code: Code,
        forced: Option<AnswerFormat>,
        dictionary: &Dictionary,
    ) -> Result<Vec<(ListName, Changes)>, AnswerError> {
        let edits = || self.read(answer, forced, dictionary);
        match code {
            Code::Ok => edits(),
            Code::UserLock if self == Self::FreeRadius => Ok(Vec::new()),
            // A refusal stands even if it comes with an error page.
            Code::Reject | Code::UserLock => Ok(edits().unwrap_or_default()),
            _ => Ok(Vec::new()),
        }
    }

    fn read(
        self,
        answer: Answer,
        forced: Option<AnswerFormat>,
        dictionary: &Dictionary,
    ) -> Result<Vec<(ListName, Changes)>, AnswerError> {
        let body = answer.body?;
        if body.trim_ascii().is_empty() {
            return Ok(Vec::new());
        }
        let media_type = without_parameters(&answer.media_type);
        let format = match (forced, &*media_type) {
            (Some(format), _) => format,
            _ if self == Self::Radgate => AnswerFormat::Json,
            (None, "" | "text/html") => return Ok(Vec::new()),
            (None, "text/plain") => AnswerFormat::Plain,
            (None, name) => match Syntax::of(name) {
                Syntax::Json => AnswerFormat::Json,
                Syntax::Form => AnswerFormat::Form,
                _ => return Err(AnswerError::MediaType(escaped(name.as_bytes()))),
            },
        };
        match format {
            AnswerFormat::Json => json::parse_answer(&body, dictionary),
            AnswerFormat::Form => json::parse_members(&form::members(&body), dictionary),
            AnswerFormat::Plain => {
                let change = (Operator::Set, Pair::new(known::REST_HTTP_BODY, body));
                Ok(vec![(ListName::Reply, Changes::from_iter([change]))])
            }
        }
    }
}
