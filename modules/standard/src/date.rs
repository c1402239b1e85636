//! Answers `%{NAME:format SECONDS}` and `%{NAME:parse TEXT}`, in the instance's own date format.

use jiff::Timestamp;
use jiff::fmt::strtime::{self, BrokenDownTime};
use jiff::tz::TimeZone;
use radgate_pipeline::expansion::Piece;
use radgate_pipeline::{
    AnswerQueries, BoxFuture, Build, Capabilities, Code, Context, Module, ModuleType, Outcome,
    QueryError, Request,
};
use radgate_radius::value::local_zone;
use radgate_source::Table;

pub(crate) const TYPE: ModuleType = ModuleType::new("date", build)
    .answering_queries()
    .safe_in_dry_run()
    .finding_no_users()
    .declaring_reply_items();

struct Date {
    format: String,
    zone: TimeZone,
}

fn build(_name: &str, table: &Table, _: &Build) -> Option<Box<dyn Module>> {
    let setting = table.get("format");
    let format = setting.map_or(Some("%b %e %Y %H:%M:%S %Z"), |format| format.string());
    let zone = if table.boolean("utc", false) {
        TimeZone::UTC
    } else {
        local_zone().clone()
    };
    let example = Timestamp::UNIX_EPOCH.to_zoned_datetime(zone.clone());
    if let (Some(setting), Err(error)) = (setting, strtime::format(format?, &example)) {
        setting.error(format!("this is no date format: {error}"));
    }
    Some(Box::new(Date {
        format: format?.into(),
        zone,
    }))
}

impl Module for Date {
    fn run<'a>(&'a self, _: Context<'a>, _: &'a mut Request) -> Outcome<'a> {
        Code::Noop.into()
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            queries: Some(self),
            ..Capabilities::default()
        }
    }
}

impl AnswerQueries for Date {
    /// What is no date gives no text, as an absent attribute does.
    fn answer(
        &self,
        query: Vec<Piece>,
        _: Context,
        _: &Request,
    ) -> BoxFuture<'_, Result<Vec<u8>, QueryError>> {
        let query: Vec<u8> = query.into_iter().flat_map(|piece| piece.text).collect();
        let answer = match String::from_utf8_lossy(&query).split_once(' ') {
            Some(("format", seconds)) => Ok(self.format(seconds.trim())),
            Some(("parse", text)) => Ok(self.parse(text.trim()).map(|it| it.to_string())),
            _ => Err(QueryError::Refused(
                "the query must begin with `format` or `parse`".into(),
            )),
        };
        let answer = answer.map(|text| text.unwrap_or_default().into_bytes());
        Box::pin(std::future::ready(answer))
    }
}

impl Date {
    fn format(&self, seconds: &str) -> Option<String> {
        let time = Timestamp::from_second(seconds.parse().ok()?).ok()?;
        strtime::format(&self.format, &time.to_zoned_datetime(self.zone.clone())).ok()
    }

    /// As with strptime(3), text may follow the date, and a zone's abbreviation means nothing.
    fn parse(&self, text: &str) -> Option<i64> {
        let format = self.format.trim_end_matches("%Z").trim_end();
        let (fields, _) = BrokenDownTime::parse_prefix(format, text).ok()?;
        let time = match fields.to_timestamp() {
            Ok(time) => time,
            Err(_) => self.zone.to_timestamp(fields.to_datetime().ok()?).ok()?,
        };
        Some(time.as_second())
    }
}
