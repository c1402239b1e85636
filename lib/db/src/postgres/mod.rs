//! A connection to PostgreSQL, or to a pooler in front of it.
//!
//! It is built on the codec `postgres-protocol`. sqlx's driver puts every session in UTC, trusts the
//! system's authorities beside the one that is named, and cannot work behind a pooler.
//!
//! A pooler may give each transaction another session, and lends that session to others in between.
//! So behind one, nothing is left in a session: statements have no names, and each is sent inside a
//! transaction with the settings that it needs, all in one round trip.

mod column;
mod environment;
mod login;
mod settings;
mod tls_options;
mod wire;

use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use foldhash::HashMap;
use foldhash::quality::FixedState;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use postgres_protocol::{IsNull, Oid};

use self::column::{BIGINT, BYTEA, TEXT, read_row};
pub(crate) use self::settings::Settings;
use self::wire::{Wire, server_error, unexpected};
use crate::error::Cause;
use crate::hosts::{Address, Connector, Host, Role};
use crate::statement::{MAX_RENDERED, Output};
use crate::{Access, BARE, Error, Kind, Options, PLAN_EACH_TIME, QUOTED, Statement, Value, number};

const ABOUT_THE_SERVER: &str = "SELECT pg_backend_pid(), pg_is_in_recovery(), \
                                current_setting('transaction_read_only')";
/// The type of a value that is left for the server to find.
const UNSPECIFIED: Oid = 0;

pub(crate) struct Connection {
    wire: Wire,
    /// Whether the other end is the server itself, so that the session is ours alone.
    is_direct: bool,
    is_in_transaction: bool,
    /// What begins a transaction.
    begin: &'static str,
    /// Absent if the session has the settings.
    wrapping: Option<Wrapping>,
    /// How many statements the server may keep for us. With none, each is parsed when it is run.
    capacity: usize,
    prepared: HashMap<Arc<str>, Arc<Prepared>>,
}

/// What is sent around a statement that is in no transaction.
struct Wrapping {
    settings: String,
    end: &'static str,
}

struct Prepared {
    /// Empty if the server does not keep it.
    name: String,
    text: String,
    /// Empty if each value takes the type that its place calls for, as a literal does.
    types: Vec<Oid>,
}

impl Connector for Settings {
    type Connection = Connection;

    async fn connect(&self, host: &Host, address: &Address) -> Result<(Connection, Role), Error> {
        let session = login::log_in(self, host, address).await?;
        let mut connection = Connection {
            wire: session.wire,
            is_direct: false,
            is_in_transaction: false,
            begin: "BEGIN",
            wrapping: None,
            capacity: 0,
            prepared: HashMap::default(),
        };
        let (process_id, role) = connection.ask_about_the_server().await?;
        // A pooler makes up the number that it gives at the login.
        connection.is_direct = session.process_id.map(i64::from) == Some(process_id);
        let usual_capacity = if connection.is_direct {
            MAX_RENDERED
        } else {
            0
        };
        connection.capacity = self.statement_cache_capacity.unwrap_or(usual_capacity);
        Ok((connection, role))
    }
}

impl Connection {
    pub(crate) async fn open(
        settings: &Settings,
        options: &Options,
        may_write: bool,
    ) -> Result<Self, Error> {
        let mut connection = settings.hosts.connect(settings, options.timeout).await?;
        connection.begin = match (may_write, options.is_read_committed) {
            (false, _) => "BEGIN READ ONLY",
            (true, true) => "BEGIN ISOLATION LEVEL READ COMMITTED",
            (true, false) => "BEGIN",
        };
        if connection.is_direct && may_write {
            connection.script(&apply_settings(options, false)).await?;
        } else {
            connection.wrapping = Some(Wrapping {
                settings: apply_settings(options, true),
                end: if may_write { "COMMIT" } else { "ROLLBACK" },
            });
        }
        Ok(connection)
    }

    pub(crate) fn is_in_transaction(&self) -> bool {
        self.is_in_transaction
    }

    pub(crate) async fn role(&mut self) -> Result<Role, Error> {
        Ok(self.ask_about_the_server().await?.1)
    }

    async fn ask_about_the_server(&mut self) -> Result<(i64, Role), Error> {
        frontend::query(ABOUT_THE_SERVER, &mut self.wire.outgoing)?;
        let rows = self.finish(0, 1).await?.rows;
        let Some([process_id, in_recovery, read_only]) = rows.first().map(Vec::as_slice) else {
            return Err(unexpected());
        };
        let role = Role {
            is_standby: in_recovery == b"t",
            is_read_only: read_only == b"on",
        };
        Ok((number(process_id).ok_or_else(unexpected)?, role))
    }

    pub(crate) async fn begin(&mut self, access: Access) -> Result<(), Error> {
        let mut script = self.begin.to_owned();
        if let Some(wrapping) = &self.wrapping {
            script = format!("{script}; {}", wrapping.settings);
        }
        if let Access::Exclusive(lock) = access {
            script = format!("{script}; SELECT pg_advisory_xact_lock({lock})");
        }
        self.script(&script).await
    }

    /// Any number of statements without values.
    pub(crate) async fn script(&mut self, script: &str) -> Result<(), Error> {
        frontend::query(script, &mut self.wire.outgoing)?;
        self.finish(0, 0).await.map(drop)
    }

    pub(crate) async fn run(
        &mut self,
        statement: &Statement,
        limit: usize,
    ) -> Result<Output, Error> {
        match self.run_once(statement, limit).await {
            Err(error) if error.cause() == Cause::StaleStatement && !self.is_in_transaction => {
                self.run_once(statement, limit).await
            }
            outcome => outcome,
        }
    }

    async fn run_once(&mut self, statement: &Statement, limit: usize) -> Result<Output, Error> {
        let prepared = self.prepared(statement).await?;
        let wrapping = self.wrapping.as_ref().filter(|_| !self.is_in_transaction);
        let is_wrapped = wrapping.is_some();
        let outgoing = &mut self.wire.outgoing;
        if let Some(wrapping) = wrapping {
            queue_command(self.begin, outgoing)?;
            queue_command(&wrapping.settings, outgoing)?;
        }
        if prepared.name.is_empty() {
            frontend::parse("", &prepared.text, prepared.types.iter().copied(), outgoing)?;
        }
        queue_bind(&prepared.name, &statement.values, outgoing)?;
        frontend::describe(b'P', "", outgoing)?;
        frontend::execute("", 0, outgoing)?;
        if let Some(wrapping) = wrapping {
            queue_command(wrapping.end, outgoing)?;
        }
        frontend::sync(outgoing);

        let outcome = self.finish(if is_wrapped { 2 } else { 0 }, limit).await;
        if let Err(error) = &outcome
            && error.kind != Kind::Unavailable
        {
            if is_wrapped && self.is_in_transaction {
                self.script("ROLLBACK").await?;
            }
            // The types of its columns may have changed.
            if error.kind == Kind::Refused {
                self.forget(&statement.text)?;
            }
        }
        outcome
    }

    /// Finding the types can fail at the first try, which would end a transaction.
    pub(crate) async fn prepare(&mut self, statement: &Statement) -> Result<(), Error> {
        self.prepared(statement).await.map(drop)
    }

    async fn prepared(&mut self, statement: &Statement) -> Result<Arc<Prepared>, Error> {
        if let Some(prepared) = self.prepared.get(&statement.text) {
            return Ok(prepared.clone());
        }
        let limit = if self.capacity == 0 {
            MAX_RENDERED
        } else {
            self.capacity
        };
        if self.prepared.len() >= limit
            && let Some(other) = self.prepared.keys().next().cloned()
        {
            self.forget(&other)?;
        }
        let text = statement.render(|index, _| format!("${}", index + 1));
        // Named after its text, so that no pooler can have us run another client's statement.
        let name = if self.capacity == 0 || statement.text.starts_with(PLAN_EACH_TIME) {
            String::new()
        } else {
            let hash = FixedState::default().hash_one(&statement.text);
            format!("radgate_{hash:016x}")
        };
        let mut prepared = Prepared {
            name,
            text,
            types: Vec::new(),
        };
        let marks = || statement.text.matches([QUOTED, BARE]);
        if marks().next().is_none() {
            prepared.types = statement.values.iter().map(type_of).collect();
        }
        let mut outcome = self.parse(&prepared).await;
        // A value in quotes keeps the type of its place if it can, as in a column of addresses.
        for quoted in [UNSPECIFIED, TEXT] {
            if outcome
                .as_ref()
                .is_err_and(|error| error.cause() == Cause::UntypedValue)
                && marks().next().is_some()
            {
                let as_written = |mark: &str| {
                    if mark.starts_with(BARE) {
                        BIGINT
                    } else {
                        quoted
                    }
                };
                prepared.types = marks().map(as_written).collect();
                outcome = self.parse(&prepared).await;
            }
        }
        outcome?;
        let prepared = Arc::new(prepared);
        self.prepared
            .insert(statement.text.clone(), prepared.clone());
        Ok(prepared)
    }

    async fn parse(&mut self, prepared: &Prepared) -> Result<(), Error> {
        let (types, outgoing) = (prepared.types.iter().copied(), &mut self.wire.outgoing);
        frontend::parse(&prepared.name, &prepared.text, types, outgoing)?;
        frontend::sync(outgoing);
        self.finish(0, 0).await.map(drop)
    }

    fn forget(&mut self, text: &str) -> Result<(), Error> {
        if let Some(prepared) = self.prepared.remove(text)
            && !prepared.name.is_empty()
        {
            frontend::close(b'S', &prepared.name, &mut self.wire.outgoing)?;
        }
        Ok(())
    }

    /// Sends what is queued and reads all the answers. Of the statement at `position` it keeps the
    /// first `limit` rows.
    async fn finish(&mut self, position: usize, limit: usize) -> Result<Output, Error> {
        self.wire.flush().await?;
        let (mut output, mut failure) = (Output::default(), None);
        let (mut completed, mut types) = (0, Vec::new());
        loop {
            match self.wire.receive().await? {
                Message::RowDescription(body) => {
                    types = body.fields().map(|field| Ok(field.type_oid())).collect()?;
                }
                Message::DataRow(body) => {
                    if completed == position && output.rows.len() < limit {
                        output.rows.push(read_row(&body, &types)?);
                    }
                }
                Message::CommandComplete(body) => {
                    if completed == position {
                        let count = body.tag()?.rsplit(' ').next().unwrap_or_default();
                        output.changed = count.parse().unwrap_or(0);
                    }
                    completed += 1;
                }
                Message::ErrorResponse(body) => match server_error(&body) {
                    (fatal, true) => return Err(fatal),
                    (error, false) => failure = Some(error),
                },
                Message::ReadyForQuery(body) => {
                    self.is_in_transaction = body.status() != b'I';
                    return failure.map_or(Ok(output), Err);
                }
                Message::EmptyQueryResponse => completed += 1,
                Message::ParseComplete
                | Message::BindComplete
                | Message::CloseComplete
                | Message::NoData => {}
                _ => return Err(unexpected()),
            }
        }
    }

    pub(crate) async fn close(mut self) {
        frontend::terminate(&mut self.wire.outgoing);
        let _ignored = self.wire.flush().await;
    }
}

/// A query that gives the session, or only the transaction, its settings.
fn apply_settings(options: &Options, is_local: bool) -> String {
    // Work that we have given up on would otherwise keep its place and its locks on the server.
    let limit = (2 * options.timeout.as_millis())
        .clamp(1, i32::MAX as u128)
        .to_string();
    let mut settings = vec![
        ("statement_timeout", limit.as_str()),
        ("idle_in_transaction_session_timeout", limit.as_str()),
    ];
    settings.extend_from_slice(options.postgres_settings);
    if options.is_read_committed && !is_local {
        settings.push(("default_transaction_isolation", "read committed"));
    }
    let calls = settings.iter();
    let calls = calls.map(|(name, value)| format!("set_config('{name}', '{value}', {is_local})"));
    format!("SELECT {}", calls.collect::<Vec<_>>().join(", "))
}

fn type_of(value: &Value) -> Oid {
    match value {
        Value::Number(_) | Value::Numeral(_) => BIGINT,
        Value::Octets(_) => BYTEA,
        Value::Text(_) | Value::Null => TEXT,
    }
}

fn queue_command(text: &str, outgoing: &mut BytesMut) -> Result<(), Error> {
    frontend::parse("", text, [], outgoing)?;
    queue_bind("", &[], outgoing)?;
    Ok(frontend::execute("", 0, outgoing)?)
}

/// Octets are sent as they are. All else is text, and so are the results.
fn queue_bind(name: &str, values: &[Value], outgoing: &mut BytesMut) -> Result<(), Error> {
    let is_binary = |value: &Value| i16::from(matches!(value, Value::Octets(_)));
    let write = |value: &Value, buffer: &mut BytesMut| {
        match value {
            Value::Null => return Ok(IsNull::Yes),
            Value::Number(number) | Value::Numeral(number) => {
                buffer.extend_from_slice(number.to_string().as_bytes());
            }
            Value::Text(text) => buffer.extend_from_slice(text.as_bytes()),
            Value::Octets(octets) => buffer.extend_from_slice(octets),
        }
        Ok(IsNull::No)
    };
    let formats = values.iter().map(is_binary);
    // Half a message is queued by now, so the connection is of no more use.
    frontend::bind("", name, formats, values, write, [], outgoing)
        .map_err(|_| Error::unavailable("a statement has more values than PostgreSQL takes"))
}
