//! The database's URL, from the settings of each driver.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::findings::Weight;
use crate::modules::draft::Draft;
use crate::tree::{Block, Setting};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

#[derive(Default)]
struct Server {
    host: String,
    port: String,
    user: String,
    password: String,
    database: String,
    options: Vec<(String, String)>,
}

pub(super) fn sqlite(draft: &mut Draft) -> String {
    draft.block.pass_over(&["radius_db"]);
    let file = draft.block.block("sqlite").unwrap_or(draft.block);
    let Some(setting) = file.any(&["filename"]) else {
        let (what, instead) = ("the database has no `filename`", "name its file in `url`");
        draft.report(Weight::Blocking, &file.place, what, instead);
        return "sqlite:state/radgate.db".into();
    };
    let path = draft
        .reader
        .adopt(setting, &format!("state/{}", draft.name), true);
    if !path.starts_with('/') {
        let what = format!("the database is copied to {path}, as it is now");
        let instead = "copy it again once FreeRADIUS has stopped";
        draft.report(Weight::Replaced, &setting.place, what, instead);
    }
    format!("sqlite:{path}")
}

pub(super) fn postgres(draft: &Draft) -> String {
    let mut server = Server::read(draft.block);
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

pub(super) fn mysql(draft: &mut Draft) -> String {
    let mut server = Server::read(draft.block);
    if let Some(tls) = draft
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
            if let Some(setting) = tls.any(&[key]) {
                let what = "the URL names this file where it is";
                draft.report(
                    Weight::Replaced,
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
        let text = |key| block.any(&[key]).map(Setting::text).unwrap_or_default();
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
