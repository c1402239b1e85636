//! sql: its settings, and the database's URL from those of each driver.

pub(super) mod counter;
mod instance;
pub(super) mod ippool;
mod queries;
pub(super) mod sessions;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use radgate_pipeline::Section;

use super::builder::{Conversion, InstanceBuilder};
use crate::findings::Impact;
use crate::freeradius::tree::{Block, Setting};

/// What FreeRADIUS writes unencoded if it is not told otherwise.
const SAFE_CHARACTERS: &str =
    "@abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_: /";
/// These matter only through the queries that they are substituted into.
const PARTS_OF_QUERIES: [&str; 16] = [
    "dialect",
    "acct_table1",
    "acct_table2",
    "postauth_table",
    "authcheck_table",
    "authreply_table",
    "groupcheck_table",
    "groupreply_table",
    "usergroup_table",
    "client_table",
    "nas_table",
    "event_timestamp",
    "event_timestamp_epoch",
    "class",
    "group_attribute",
    "column_list",
];

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let driver = block.text("driver").unwrap_or_else(|| "null".into());
    let url = match driver.trim_start_matches("rlm_sql_") {
        "null" => return builder.leave_out(Impact::LeftOut, "its driver reaches no database"),
        "sqlite" => sqlite_url(&mut builder),
        "postgresql" => postgres_url(&builder),
        "mysql" => mysql_url(&mut builder),
        _ => {
            return builder.leave_out(
                Impact::Blocking,
                "move the tables to SQLite, PostgreSQL or MySQL",
            );
        }
    };
    builder.put("url", url);
    block.ignore(&PARTS_OF_QUERIES);
    block.ignore(&["database", "sqlite", "mysql", "postgresql", "mongo", "pool"]);
    block.ignore(&[
        "num_sql_socks",
        "connect_failure_retry_delay",
        "lifetime",
        "max_queries",
    ]);
    block.ignore(&[
        "delete_stale_sessions",
        "deletestalesessions",
        "sqltracefile",
    ]);
    block.ignore(&["simul_count_query", "simul_verify_query"]);
    block.ignore_if("sqltrace", "no");
    let timeout = block.first_of(&["query_timeout"]);
    builder.put_seconds(
        "timeout",
        timeout.filter(|timeout| timeout.text() != "0"),
        5,
    );

    let name = block.first_of(&["sql_user_name"]);
    let name = name.and_then(|name| builder.required_expansion(&name.text(), name));
    if let Some(name) = name.filter(|name| name != "%{User-Name}") {
        builder.put("user_name", name);
    }
    builder.put_boolean("read_groups", block.boolean(&["read_groups"]), true);
    builder.put_boolean("read_profiles", block.boolean(&["read_profiles"]), true);
    leave_sql_group_to_its_owner(&mut builder);
    builder.put("expand_rows", true);
    // Only a counter that is called enforces a limit.
    builder.put("standard_quotas", false);
    if builder.reader.raddb.is_version_2 {
        builder.put("legacy_passwords", true);
    }
    if let Some(profile) = block.first_of(&["default_user_profile"]) {
        builder.put("default_profile", profile.text());
    }
    let safe = block.first_of(&["safe_characters", "safe-characters"]);
    if block.enabled(&["auto_escape"]).is_none() {
        builder.put(
            "safe_characters",
            safe.map_or(SAFE_CHARACTERS.into(), |safe| safe.text()),
        );
    }
    let reads_clients = block.enabled(&["read_clients", "readclients"]);
    if let Some(setting) = reads_clients {
        builder.put("read_clients", true);
        let what = "a client whose `nasname` is a host name is left out, and `%{client:...}` gives only the `shortname` of these clients";
        let instead = "write addresses in `nasname`";
        builder.report(Impact::LeftOut, &setting.place, what, instead);
        let what = "these clients may use TCP and TLS too. The columns `require_ma` and `limit_proxy_state` count: in the table `nas`, or as the 7th and 8th of your own query";
        let instead =
            "look at those columns, and give a listener that they must not use a `client_list`";
        builder.report(Impact::Replaced, &setting.place, what, instead);
    }
    builder.report(
        Impact::Replaced,
        &block.place,
        "the rows are not examined: a password or a regex in backquotes is not expanded, Prefix and Suffix do not strip the name, and `Auth-Type := Local` checks the password",
        "look for such rows and for those with Group or LDAP-Group, and try some users with `radgate explain`",
    );

    let mut sections = vec![Section::Authorize];
    queries::lookups(&mut builder, reads_clients.is_some());
    if queries::accounting(&mut builder) {
        sections.push(Section::Accounting);
    }
    if queries::post_auth(&mut builder) {
        sections.extend([Section::PostAuth, Section::PostAuthReject]);
    }
    builder.finish("sql", &sections)
}

/// FreeRADIUS's SQL-Group asks one instance, whereas each of ours would put its own groups there.
fn leave_sql_group_to_its_owner(builder: &mut InstanceBuilder) {
    let (usage, block) = (&builder.context.usage, builder.block);
    let Some(owner) = usage.group_store("sql") else {
        return;
    };
    if !usage.finds_groups(block) {
        builder.put("set_sql_group", false);
        let what = format!(
            "SQL-Group holds the groups of `{}`, but a row of this instance that tests it sees this instance's groups",
            owner.label()
        );
        let instead = "move any such test to a policy";
        builder.report(Impact::Replaced, &block.place, what, instead);
    }
}

#[derive(Default)]
struct Server {
    host: String,
    port: String,
    user: String,
    password: String,
    database: String,
    options: Vec<(String, String)>,
}

fn sqlite_url(builder: &mut InstanceBuilder) -> String {
    builder.block.ignore(&["radius_db"]);
    let file = builder.block.block("sqlite").unwrap_or(builder.block);
    let Some(setting) = file.first_of(&["filename"]) else {
        let (what, instead) = ("the database has no `filename`", "name its file in `url`");
        builder.report(Impact::Blocking, &file.place, what, instead);
        return "sqlite:state/radgate.db".into();
    };
    let path = builder
        .reader
        .import_file(setting, &format!("state/{}", builder.name), true);
    if !path.starts_with('/') {
        let what = format!("the database is copied to {path}, as it is now");
        let instead = "copy it again once FreeRADIUS has stopped";
        builder.report(Impact::Replaced, &setting.place, what, instead);
    }
    format!("sqlite:{path}")
}

fn postgres_url(builder: &InstanceBuilder) -> String {
    let mut server = Server::read(builder.block);
    // `radius_db` may be a whole connection string.
    if server.database.contains('=') {
        let text = std::mem::take(&mut server.database);
        for (key, value) in connection_pairs(&text) {
            match &*key {
                // A list stays an option, as the URL's place is for one of each.
                "host" if !value.contains(',') => server.host = value,
                "port" if !value.contains(',') => server.port = value,
                "user" => server.user = value,
                "password" => server.password = value,
                "dbname" => server.database = value,
                _ => server.options.push((key, value)),
            }
        }
    }
    let has = |name: &str| server.options.iter().any(|(key, _)| key == name);
    if server.host.is_empty()
        && !has("host")
        && let Some((_, addresses)) = server.options.iter().find(|(key, _)| key == "hostaddr")
    {
        server.options.push(("host".into(), addresses.clone()));
    }
    if server.host.starts_with('/') {
        server
            .options
            .push(("host".into(), std::mem::take(&mut server.host)));
    }
    server.url("postgres")
}

fn mysql_url(builder: &mut InstanceBuilder) -> String {
    let mut server = Server::read(builder.block);
    if let Some(tls) = builder
        .block
        .block("mysql")
        .and_then(|mysql| mysql.block("tls"))
    {
        let mode = [
            ("tls_check_cert_cn", "verify_identity"),
            ("tls_check_cert", "verify_ca"),
            ("tls_required", "required"),
        ];
        if let Some((_, mode)) = mode.iter().find(|(key, _)| tls.enabled(&[key]).is_some()) {
            server.options.push(("ssl-mode".into(), (*mode).into()));
        }
        for (key, option) in [
            ("ca_file", "ssl-ca"),
            ("certificate_file", "ssl-cert"),
            ("private_key_file", "ssl-key"),
        ] {
            if let Some(setting) = tls.first_of(&[key]) {
                let what = "the URL names this file where it is";
                builder.report(
                    Impact::Replaced,
                    &setting.place,
                    what,
                    "let radgate's user read it",
                );
                server.options.push((option.into(), setting.text()));
            }
        }
    }
    server.url("mysql")
}

impl Server {
    fn read(block: &Block) -> Self {
        let text = |key| {
            block
                .first_of(&[key])
                .map(Setting::text)
                .unwrap_or_default()
        };
        Self {
            host: text("server"),
            port: text("port"),
            user: text("login"),
            password: text("password"),
            database: block.text("radius_db").unwrap_or_else(|| "radius".into()),
            options: Vec::new(),
        }
    }

    fn url(&self, scheme: &str) -> String {
        let encoded = |text: &str| utf8_percent_encode(text, RESERVED).to_string();
        let mut url = format!("{scheme}://{}", encoded(&self.user));
        if !self.password.is_empty() {
            url += &format!(":{}", encoded(&self.password));
        }
        if !url.ends_with('/') {
            url.push('@');
        }
        match &*self.host {
            "" => url += "localhost",
            host if host.contains(':') => url += &format!("[{host}]"),
            host => url += host,
        }
        if !matches!(&*self.port, "" | "0") {
            url += &format!(":{}", self.port);
        }
        url += &format!("/{}", encoded(&self.database));
        for (index, (key, value)) in self.options.iter().enumerate() {
            let separator = if index == 0 { '?' } else { '&' };
            url += &format!("{separator}{}={}", encoded(key), encoded(value));
        }
        url
    }
}

/// libpq's `key=value key='a value'`.
fn connection_pairs(mut text: &str) -> Vec<(String, String)> {
    let mut pairs = Vec::new();
    while let Some((key, rest)) = text.split_once('=') {
        let rest = rest.trim_start();
        let (end, rest) = rest
            .strip_prefix('\'')
            .map_or((' ', rest), |rest| ('\'', rest));
        let (mut value, mut letters) = (String::new(), rest.chars());
        while let Some(letter) = letters.next().filter(|letter| *letter != end) {
            value.extend(if letter == '\\' {
                letters.next()
            } else {
                Some(letter)
            });
        }
        pairs.push((key.trim().into(), value));
        text = letters.as_str();
    }
    pairs
}
