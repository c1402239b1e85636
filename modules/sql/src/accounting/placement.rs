//! Finds the row of each record, where a NAS may have used its session id before.
//!
//! The first session keeps the plain id. A later one has an id made of it and a count, so servers
//! agree on it without asking each other, and the unique index finds all of them as one range.

use foldhash::HashMap;
use radgate_db::{Dialect, PLAN_EACH_TIME, Row, Statement, Value, number};
use radgate_pipeline::accounting::digest;

use super::merge::{self, INFERRED};
use super::record::Session;
use super::span::{End, Event, Place, Span, Status};
use crate::database::{Database, Error};
use crate::table::Table;

const ID_LENGTH: usize = 32;
const COUNT_LENGTH: usize = 8;
/// How many of an id's later sessions a late record is tried against.
const MAX_LATER_SESSIONS: usize = 32;
const COLUMNS: [&str; 7] = [
    "acctstarttime",
    "acctupdatetime",
    "acctstoptime",
    "acctterminatecause",
    "acctsessiontime",
    "acctinputoctets",
    "acctoutputoctets",
];

/// A batch of records, each with the id of its row.
#[derive(Default)]
pub(super) struct Placed {
    pub(super) sessions: Vec<Session>,
    /// They end the sessions whose id has gone to another, and are to run after the records.
    pub(super) closings: Vec<Statement>,
}

/// The rows that are known of one id, as they will be when the batch is written.
#[derive(Default)]
struct History {
    rows: Vec<(String, Span)>,
    has_read_later_sessions: bool,
}

pub(super) async fn place(
    database: &Database,
    radacct: &Table,
    sessions: Vec<Session>,
) -> Result<Placed, Error> {
    let mut placed = Placed::default();
    let id_column = radacct.column("acctuniqueid");
    let can_tell_apart = id_column.is_some_and(|column| column.can_hold(ID_LENGTH))
        && COLUMNS.iter().all(|name| radacct.column(name).is_some());
    let Some(id_column) = id_column.filter(|_| can_tell_apart) else {
        placed.sessions = sessions;
        return Ok(placed);
    };
    // Any other id is a policy's own, and may be stored in another form than it has here.
    let is_plain = |id: &str| id.is_ascii() && id_column.can_hold(id.len());
    let ids = sessions
        .iter()
        .flat_map(|session| [Some(&session.id), session.id_without_class.as_ref()])
        .flatten()
        .filter(|id| is_plain(id));
    let mut histories = read_first_sessions(database, ids.map(String::as_str).collect()).await?;

    for mut session in sessions {
        if is_plain(&session.id) {
            if let Some(id) = session.id_without_class.take()
                && !histories.contains_key(&session.id)
                && histories
                    .get_mut(&id)
                    .is_some_and(|old| old.may_hold(session.event))
            {
                session.id = id;
            }
            let history = histories.entry(session.id.clone()).or_default();
            if history.needs_later_sessions(session.event) {
                history.read_later_sessions(database, &session.id).await?;
            }
            let closing = history.assign(&mut session, database.dialect());
            placed.closings.extend(closing);
        }
        placed.sessions.push(session);
    }
    Ok(placed)
}

impl History {
    fn align_with(&mut self, event: Event) {
        for (_, span) in &mut self.rows {
            span.align_with(event);
        }
    }

    fn may_hold(&mut self, event: Event) -> bool {
        self.align_with(event);
        self.rows.iter().any(|(_, span)| match event.status {
            Status::Start => event.is_surely_of(span),
            _ => !matches!(event.place(&[*span]), Place::After(_) | Place::New),
        })
    }

    fn needs_later_sessions(&mut self, event: Event) -> bool {
        self.align_with(event);
        let is_settled = match self.rows.first() {
            Some((_, first)) => event.is_surely_of(first),
            // The first session's row may have been archived while a later one is open.
            None => event.status == Status::Start,
        };
        !is_settled && !self.has_read_later_sessions
    }

    async fn read_later_sessions(&mut self, database: &Database, id: &str) -> Result<(), Error> {
        let text = format!(
            "{PLAN_EACH_TIME} {} WHERE acctuniqueid BETWEEN ? AND ? \
             ORDER BY radacct.acctuniqueid DESC LIMIT {MAX_LATER_SESSIONS}",
            select(database.dialect())
        );
        let bounds = [0, 99_999_999].map(|count| Value::Text(later_session_id(id, count)));
        let query = Statement::built_in(&text, bounds.into());
        let rows = database.fetch_at_once(&query).await?;
        self.rows.extend(rows.iter().filter_map(read_row));
        self.has_read_later_sessions = true;
        Ok(())
    }

    /// Gives the session its row's id. The statement ends the session before, if that is open.
    fn assign(&mut self, session: &mut Session, dialect: Dialect) -> Option<Statement> {
        self.align_with(session.event);
        self.rows.sort_by_key(|(_, span)| span.start);
        let spans: Vec<Span> = self.rows.iter().map(|(_, span)| *span).collect();
        let place = session.event.place(&spans);
        match place {
            Place::RowByTimestamp(_) => session.use_timestamp(),
            Place::Repeat(row) => session.event.time = spans[row].time_of(session.event),
            _ => {}
        }
        let closing = match place {
            Place::Row(row) | Place::RowByTimestamp(row) | Place::Repeat(row) => {
                let (id, span) = &mut self.rows[row];
                span.merge_record(session.event);
                session.id.clone_from(id);
                return None;
            }
            Place::After(row) => {
                let (id, span) = &mut self.rows[row];
                span.close_as_stale()
                    .map(|time| merge::close_stale(dialect, id, time))
            }
            Place::New => None,
        };
        if !self.rows.is_empty() {
            let later = self.rows.iter().filter(|(id, _)| *id != session.id);
            let counts =
                later.filter_map(|(id, _)| id.get(ID_LENGTH - COUNT_LENGTH..)?.parse().ok());
            session.id = later_session_id(&session.id, counts.max().unwrap_or(1) + 1);
        }
        self.rows
            .push((session.id.clone(), Span::of(session.event)));
        closing
    }
}

/// The id of the `count`th session with the id `first`. Digits sort alike in every collation.
fn later_session_id(first: &str, count: u32) -> String {
    let prefix = &digest(first.as_bytes())[..ID_LENGTH - COUNT_LENGTH];
    format!("{prefix}{count:0COUNT_LENGTH$}")
}

async fn read_first_sessions(
    database: &Database,
    ids: Vec<&str>,
) -> Result<HashMap<String, History>, Error> {
    if ids.is_empty() {
        return Ok(HashMap::default());
    }
    let select = select(database.dialect());
    let query = if database.dialect() == Dialect::Postgres {
        // `OFFSET 0` keeps the planner to a look-up for each id.
        let text = format!(
            "{PLAN_EACH_TIME} SELECT found.* FROM json_populate_recordset(NULL::radacct, ?) asked, \
             LATERAL ({select} WHERE acctuniqueid = asked.acctuniqueid OFFSET 0) found"
        );
        let asked = ids
            .iter()
            .map(|id| serde_json::json!({ "acctuniqueid": id }));
        let asked: serde_json::Value = asked.collect();
        Statement::built_in(&text, vec![Value::Text(asked.to_string())])
    } else {
        // A statement is prepared for each number of ids, so only powers of two are used.
        let count = ids.len().next_power_of_two();
        let text = format!(
            "{select} WHERE acctuniqueid IN ({})",
            vec!["?"; count].join(", ")
        );
        let values = ids.iter().cycle().take(count).map(|id| Value::from(*id));
        Statement::built_in(&text, values.collect())
    };
    let history = |(id, span): (String, Span)| {
        let history = History {
            rows: vec![(id.clone(), span)],
            has_read_later_sessions: false,
        };
        (id, history)
    };
    let rows = database.fetch_at_once(&query).await?;
    Ok(rows.iter().filter_map(read_row).map(history).collect())
}

/// The query, without its condition, for [`read_row`].
fn select(dialect: Dialect) -> String {
    let [start, update, stop] = [0, 1, 2].map(|column| dialect.seconds(COLUMNS[column]));
    let shifts = [0, 1, 2]
        .map(|column| shift(dialect, COLUMNS[column]))
        .join(", ");
    let id = match dialect {
        Dialect::Postgres => "acctuniqueid::text",
        Dialect::Sqlite | Dialect::MySql => "acctuniqueid",
    };
    format!(
        "SELECT {id}, {start}, {update}, {stop}, \
         CASE WHEN acctterminatecause IN {INFERRED} THEN 1 ELSE 0 END, \
         acctsessiontime, acctinputoctets, acctoutputoctets, {shifts} FROM radacct"
    )
}

/// SQL for one of [`Span::shifts`].
fn shift(dialect: Dialect, column: &str) -> String {
    let seconds = dialect.seconds(column);
    let [later, earlier] = ["+", "-"].map(|sign| dialect.time(&format!("{seconds} {sign} 3600")));
    match dialect {
        Dialect::Sqlite => "0".into(),
        Dialect::Postgres => format!(
            "CASE WHEN pg_typeof({column}) <> 'timestamp'::regtype THEN 0 \
             WHEN {later}::timestamp = {column}::timestamp THEN 3600 \
             WHEN {earlier}::timestamp = {column}::timestamp THEN -3600 ELSE 0 END"
        ),
        Dialect::MySql => format!(
            "CASE WHEN {later} = {column} THEN 3600 WHEN {earlier} = {column} THEN -3600 ELSE 0 END"
        ),
    }
}

/// `None` for a row without a start, which cannot be told from any session, and for one that only a
/// login has made, which the session's first record takes over.
fn read_row(row: &Row) -> Option<(String, Span)> {
    let [
        id,
        start,
        update,
        stop,
        is_inferred,
        duration,
        input,
        output,
        start_shift,
        update_shift,
        end_shift,
    ] = &row[..]
    else {
        return None;
    };
    // Old MySQL tables have a date of zeros for no date.
    let time = |column| number(column).filter(|seconds| *seconds > 0);
    let amount = |column| number(column).unwrap_or(0);
    let start = time(start)?;
    if time(update).or(time(stop)).is_none() && amount(duration) == 0 {
        return None;
    }
    let span = Span {
        start,
        update: time(update).unwrap_or(start),
        end: time(stop).map(|time| End {
            time,
            is_inferred: amount(is_inferred) == 1,
        }),
        duration: amount(duration).clamp(0, u32::MAX.into()),
        octets: [amount(input), amount(output)],
        shifts: [amount(start_shift), amount(update_shift), amount(end_shift)],
    };
    Some((String::from_utf8_lossy(id).into(), span))
}
