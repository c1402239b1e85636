//! The `sqlsessions` module: keeps a user within control:Simultaneous-Use, by the open rows of
//! `radacct`.

use std::time::Duration;

use radgate_db::{Row, Statement, Value, number};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{
    Build, Capabilities, Check, Code, Context, Module, ModuleType, Outcome, Request, Section,
};
use radgate_radius::{AttributeId, Pair, known};
use radgate_source::Table;

use crate::backend::{Backend, SqlInstance};
use crate::database::{Error, Repeat};
use crate::query::optional_query;

pub(crate) const SQLSESSIONS: ModuleType = ModuleType::new("sqlsessions", build)
    .finding_no_users()
    .declaring_reply_items()
    .safe_in_dry_run();

const PORT_LIMIT: AttributeId = AttributeId::standard(62);
const MESSAGE: &str = "You are already logged in - access denied";
const OPEN_ROWS: &str = "username = ? AND acctstoptime IS NULL";
const LAST_HEARD: &str = "COALESCE(acctupdatetime, acctstarttime)";
/// Where FreeRADIUS's `simul_verify_query` has what tells the links of one device.
const LINK_COLUMNS: [(usize, AttributeId); 2] = [
    (5, known::FRAMED_IP_ADDRESS),
    (6, known::CALLING_STATION_ID),
];

struct Sessions {
    sql: SqlInstance,
    count_query: Option<Template>,
    verify_query: Option<Template>,
    /// In seconds.
    stale_after: Option<i64>,
    message: Template,
    sends_user_name: bool,
}

struct Open {
    count: i64,
    /// Whether one of them is from the device that is logging in.
    has_same_device: bool,
}

fn build(_name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let stale_after = table.get("stale_after");
    let stale_after = stale_after.map(|_| table.period("stale_after", Duration::ZERO));
    let message = build.template(table, "message", MESSAGE);
    Some(Box::new(Sessions {
        count_query: optional_query(table.get("count_query"), build),
        verify_query: optional_query(table.get("verify_query"), build),
        stale_after: stale_after.map(|time| time.as_secs() as i64),
        sends_user_name: table.boolean("send_user_name", true),
        sql: SqlInstance::load(table, build)?,
        message: message?,
    }))
}

impl Module for Sessions {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let limit = request.lists.control.integer(known::SIMULTANEOUS_USE);
        let Some(limit) = limit.filter(|_| context.section == Section::PostAuth) else {
            return Code::Noop.into();
        };
        Outcome::wait(async move {
            let Some(turn) = self.sql.enter(context, request).await else {
                return Code::Fail;
            };
            let result = self.admit(limit, turn.backend, context, request).await;
            turn.finish(result, context.section, request)
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            check: Some(self),
            ..Capabilities::default()
        }
    }
}

impl Check for Sessions {
    fn objection_to(&self, section: Section) -> Option<String> {
        let fits = matches!(section, Section::PostAuth | Section::PostAuthReject);
        (!fits).then(|| "sessions are counted in post-auth, and stored by the sql module".into())
    }
}

impl Sessions {
    async fn admit(
        &self,
        limit: u32,
        backend: &Backend,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Code, Error> {
        let mut open = self.count(limit, backend, context, request).await?;
        if open.count >= limit.into() {
            let closed = self.close_stale(backend, context, request).await?;
            if request.dry_run.is_some() {
                open.count -= closed;
            } else if closed > 0 {
                open = self.count(limit, backend, context, request).await?;
            }
        }
        // A bundle of Multilink PPP (RFC 1990) may have more links than the user has sessions.
        let port_limit = request.lists.reply.integer(PORT_LIMIT);
        let is_link = open.has_same_device && port_limit.is_some_and(|ports| ports > limit);
        if open.count < limit.into() || is_link {
            if self.sends_user_name {
                request.send_name_to_nas();
            }
            return Ok(Code::Ok);
        }
        let mut message = self.message.expand_hiding_secrets(context.scope(request));
        request.lists.reply.clear();
        if !message.is_empty() {
            if limit > 1 {
                message.extend(format!(" ({limit})").bytes());
            }
            let message = Pair::new(known::REPLY_MESSAGE, message);
            request.lists.reply.push(message);
        }
        request.set_cause(format!("already logged in: Simultaneous-Use is {limit}"));
        Ok(Code::Reject)
    }

    async fn count(
        &self,
        limit: u32,
        backend: &Backend,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Open, Error> {
        let database = &backend.database;
        if let Some(query) = &self.count_query {
            let statement = backend.statement(query, context, request)?;
            let count = match &database.fetch_value(&statement, Repeat::Harmless).await?[..] {
                [] => 0,
                text => number(text).ok_or("`count_query` gives no number")?,
            };
            if count < limit.into() || self.verify_query.is_none() {
                return Ok(Open {
                    count,
                    has_same_device: false,
                });
            }
        }
        let statement = match &self.verify_query {
            Some(query) => backend.statement(query, context, request)?,
            None => {
                let text = format!(
                    "SELECT radacctid, acctsessionid, username, nasipaddress, nasportid, \
                     framedipaddress, callingstationid FROM radacct WHERE {OPEN_ROWS}"
                );
                Statement::built_in(&text, vec![stored_name(backend, context, request)])
            }
        };
        let rows = database.fetch(&statement).await?;
        Ok(Open {
            count: rows.len() as i64,
            has_same_device: rows.iter().any(|row| is_of_device(row, context, request)),
        })
    }

    /// Says how many rows it has closed, or in a dry run would have.
    async fn close_stale(
        &self,
        backend: &Backend,
        context: Context<'_>,
        request: &Request,
    ) -> Result<i64, Error> {
        let Some(stale_after) = self.stale_after else {
            return Ok(0);
        };
        let database = &backend.database;
        let last_heard = database.dialect().seconds(LAST_HEARD);
        let is_stale = format!("{OPEN_ROWS} AND {last_heard} < ?");
        let values = vec![
            stored_name(backend, context, request),
            Value::Number(request.time.as_second() - stale_after),
        ];
        if request.dry_run.is_some() {
            let text = format!("SELECT 1 FROM radacct WHERE {is_stale}");
            let rows = database.fetch(&Statement::built_in(&text, values)).await?;
            return Ok(rows.len() as i64);
        }
        let text = format!(
            "UPDATE radacct SET acctstoptime = {LAST_HEARD}, acctterminatecause = 'Stale-Session' \
             WHERE {is_stale}"
        );
        let closing = vec![Statement::built_in(&text, values)];
        Ok(database.write(closing, Repeat::Harmless).await? as i64)
    }
}

fn stored_name(backend: &Backend, context: Context, request: &Request) -> Value {
    let name = backend.user(context, request);
    Value::Text(backend.binder.encoding.encode(&name))
}

fn is_of_device(row: &Row, context: Context, request: &Request) -> bool {
    LINK_COLUMNS.into_iter().any(|(column, id)| {
        let (value, mut text) = (request.lists.request.value(id), Vec::new());
        if let Some((attribute, value)) = context.dictionary().by_id(id).zip(value) {
            attribute.print(value, &mut text);
        }
        !text.is_empty() && row.get(column) == Some(&text)
    })
}
