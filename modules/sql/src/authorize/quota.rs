//! Limits on the time or the data that a user has had in a period, counted in `radacct`.

use std::sync::Arc;

use jiff::{Timestamp, ToSpan};
use radgate_db::{Statement, Value, number};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Build, Request, Scope};
use radgate_radius::value::local_zone;
use radgate_radius::{Attribute, Pair, known};
use radgate_source::{Setting, Table};

use crate::database::{Database, Error, Repeat};
use crate::query::Binder;
use crate::text::as_ascii;

const TIME: &str = "acctsessiontime";
const OCTETS: &str = "(COALESCE(acctinputoctets, 0) * 1.0 + COALESCE(acctoutputoctets, 0))";
const AMOUNTS: [(&str, &str); 4] = [
    ("time", TIME),
    ("octets", OCTETS),
    ("input-octets", "acctinputoctets"),
    ("output-octets", "acctoutputoctets"),
];
const PERIODS: [(&str, Period); 5] = [
    ("never", Period::Forever),
    ("hourly", Period::Hour),
    ("daily", Period::Day),
    ("weekly", Period::Week),
    ("monthly", Period::Month),
];
/// The names that billing systems write.
const STANDARD: [(&str, &str, Period); 7] = [
    ("Max-Daily-Session", TIME, Period::Day),
    ("Max-Weekly-Session", TIME, Period::Week),
    ("Max-Monthly-Session", TIME, Period::Month),
    ("Max-All-Session", TIME, Period::Forever),
    ("Max-Daily-Octets", OCTETS, Period::Day),
    ("Max-Monthly-Octets", OCTETS, Period::Month),
    ("Max-All-Octets", OCTETS, Period::Forever),
];

pub(super) struct Quota {
    /// Of the check item that holds the limit. No dictionary needs to know it.
    pub(super) name: String,
    /// SQL for what one session has used.
    amount: &'static str,
    period: Period,
    /// Tells the NAS how much is left.
    reply: Option<Arc<Attribute>>,
    query: Option<Template>,
}

#[derive(Clone, Copy)]
enum Period {
    Hour,
    Day,
    Week,
    Month,
    Forever,
}

impl Quota {
    pub(super) fn load_all(tables: &Table, binder: &Binder, build: &Build) -> Vec<Self> {
        let mut quotas: Vec<_> = tables
            .entries()
            .filter_map(|setting| Self::load(setting, binder, build))
            .collect();
        for (name, amount, period) in STANDARD {
            if !quotas.iter().any(|own| own.name.eq_ignore_ascii_case(name)) {
                quotas.push(Self::new(name, amount, period, build));
            }
        }
        quotas
    }

    fn new(name: &str, amount: &'static str, period: Period, build: &Build) -> Self {
        let timeout = build.dictionary.by_id(known::SESSION_TIMEOUT);
        Self {
            name: name.into(),
            amount,
            period,
            reply: timeout.filter(|_| amount == TIME).cloned(),
            query: None,
        }
    }

    fn load(setting: Setting, binder: &Binder, build: &Build) -> Option<Self> {
        let table = setting.table()?;
        let (amount, period) = (
            table.choice("counts", &AMOUNTS),
            table.choice("reset", &PERIODS),
        );
        let mut quota = Self::new(setting.key(), amount, period, build);
        quota.query = table
            .get("query")
            .and_then(|query| binder.compile(query, build));
        if let Some(reply) = table.get("reply") {
            quota.reply = reply
                .string()
                .and_then(|name| build.attribute(name, &reply.location()));
            if quota
                .reply
                .as_ref()
                .is_some_and(|attribute| !attribute.data_type.is_unsigned())
            {
                reply.error("`reply` must name an attribute that holds a whole number");
            }
        }
        table.finish();
        Some(quota)
    }

    pub(super) async fn used(
        &self,
        database: &Database,
        binder: &Binder,
        user: &[u8],
        scope: Scope<'_>,
    ) -> Result<i64, Error> {
        let since = self.period.start(scope.request.time);
        let since = since.map_err(|error| Error::refused(error.to_string()))?;
        let mut statement = match &self.query {
            Some(query) => {
                let mut pieces = query.pieces(scope);
                for piece in pieces.iter_mut().filter(|piece| !piece.substituted) {
                    let text =
                        String::from_utf8_lossy(&piece.text).replace("%b", &since.to_string());
                    piece.text = text.as_bytes().into();
                }
                binder.bind(&pieces)?
            }
            None => {
                let (amount, start) = (self.amount, binder.dialect.seconds("acctstarttime"));
                // A session that began before the period counts by the share of its time within it.
                let text = format!(
                    "SELECT ROUND(SUM(CASE WHEN {start} >= ? THEN {amount} WHEN {start} + {TIME} > ? \
                     THEN {amount} * 1.0 * ({start} + {TIME} - ?) / {TIME} END)) \
                     FROM radacct WHERE username = ?"
                );
                let mut values = vec![Value::Number(since); 3];
                values.push(Value::Text(binder.encoding.encode(user)));
                Statement::built_in(&text, values)
            }
        };
        let mut sum = database.fetch_value(&statement, Repeat::Harmless).await;
        // Accounting stores a name in this form if the column cannot hold it.
        if self.query.is_none()
            && sum.as_ref().is_err_and(|error| error.is_outside_charset)
            && let Some(Value::Text(name)) = statement.values.last_mut()
        {
            *name = as_ascii(name);
            sum = database.fetch_value(&statement, Repeat::Harmless).await;
        }
        match &sum?[..] {
            [] => Ok(0),
            sum => number(sum).ok_or_else(|| {
                Error::refused(format!("the query of {} gives no number", self.name))
            }),
        }
    }

    /// Lowers the reply's limit to what is left. To most devices 0 means no limit.
    pub(super) fn limit_reply(&self, left: u64, request: &mut Request) {
        let Some(attribute) = &self.reply else {
            return;
        };
        let width = attribute.data_type.width().unwrap_or(8);
        let left = left.min(u64::MAX >> (64 - 8 * width));
        let reply = &mut request.lists.reply;
        let present = reply
            .value(attribute.id)
            .and_then(|value| attribute.number(value));
        if present.is_none_or(|present| present == 0 || present > left.into()) {
            reply.set(Pair::new(attribute.id, &left.to_be_bytes()[8 - width..]));
        }
    }
}

impl Period {
    /// In local time. A week starts on Sunday.
    fn start(self, now: Timestamp) -> Result<i64, jiff::Error> {
        let local = local_zone().to_datetime(now);
        let today = local.date();
        let day = match self {
            Self::Forever => return Ok(0),
            Self::Hour => {
                let past = 60 * i64::from(local.minute()) + i64::from(local.second());
                return Ok(now.as_second() - past);
            }
            Self::Day => today,
            Self::Week => today.checked_sub(today.weekday().to_sunday_zero_offset().days())?,
            Self::Month => today.first_of_month(),
        };
        Ok(local_zone().to_timestamp(day.at(0, 0, 0, 0))?.as_second())
    }
}
