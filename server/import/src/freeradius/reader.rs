//! Reads the settings that are more than text: numbers, addresses, secrets and files.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::Path;

use radgate_source::{Place, read_bytes};
use toml::{Table, Value};

use super::parse::{EnvVariable, Parsed};
use super::raddb::Raddb;
use super::tree::{Block, Quote, Setting};
use crate::findings::{Findings, Impact};
use crate::output::{ConfigTable, File, plain_name, unused_name};

pub(crate) const ADDRESS_KEYS: [&str; 3] = ["ipaddr", "ipv4addr", "ipv6addr"];

pub(crate) struct Reader<'a> {
    pub(crate) raddb: &'a Raddb,
    pub(crate) findings: &'a Findings,
    pub(crate) variables: &'a [EnvVariable],
    files: RefCell<Vec<File>>,
    /// The secrets that radgate will read from its own environment.
    kept_variables: RefCell<BTreeSet<Place>>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(parsed: &'a Parsed, findings: &'a Findings) -> Self {
        Self {
            raddb: &parsed.raddb,
            variables: &parsed.variables,
            findings,
            files: RefCell::default(),
            kept_variables: RefCell::default(),
        }
    }

    /// Reports a setting that radgate has no counterpart for, if it is there.
    pub(crate) fn report_unsupported(
        &self,
        impact: Impact,
        setting: Option<&Setting>,
        instead: &str,
    ) {
        if let Some(setting) = setting {
            let what = format!("`{}` is not carried over", setting.name);
            self.findings.add(impact, &setting.place, what, instead);
        }
    }

    /// A fraction is rounded up. What is no number, or is out of our range, is reported.
    pub(crate) fn number(
        &self,
        setting: Option<&Setting>,
        range: RangeInclusive<i64>,
    ) -> Option<i64> {
        let setting = setting?;
        let number = setting.text().parse::<f64>().ok();
        let number = number
            .map(|number| number.ceil() as i64)
            .filter(|n| range.contains(n));
        if number.is_none() {
            let (name, low, high) = (&setting.name, range.start(), range.end());
            let what = format!("`{name}` is not a number from {low} to {high}");
            self.findings
                .left_out(&setting.place, what, "see whether the default suits you");
        }
        number
    }

    pub(crate) fn seconds(&self, setting: Option<&Setting>) -> Option<i64> {
        self.number(setting, 1..=86_400)
    }

    /// 0 stands for the usual one, and gives `None`.
    pub(crate) fn port(&self, block: &Block) -> Option<u16> {
        let port = self.number(block.first_of(&["port"]), 0..=65_535)?;
        u16::try_from(port).ok().filter(|port| *port != 0)
    }

    /// An address, `*` or a host name. `key` is the setting's name, which says the family.
    pub(crate) fn address(&self, key: &str, text: &str, place: &Place) -> Option<IpAddr> {
        let wants_ipv6 = key == "ipv6addr";
        match text {
            "*" if wants_ipv6 => return Some(Ipv6Addr::UNSPECIFIED.into()),
            "*" => return Some(Ipv4Addr::UNSPECIFIED.into()),
            _ => {}
        }
        if let Ok(address) = text.trim_matches(['[', ']']).parse() {
            return Some(address);
        }
        // A name has a letter in it, so a mistyped address is not sent to the resolver.
        let is_name = text.contains(|letter: char| letter.is_ascii_alphabetic());
        let found = is_name.then(|| (text, 0).to_socket_addrs().ok()).flatten();
        let found = found
            .into_iter()
            .flatten()
            .map(|socket| socket.ip())
            .filter(|address| key == "ipaddr" || address.is_ipv6() == wants_ipv6)
            .min_by_key(IpAddr::is_ipv6);
        match found {
            Some(address) => self.findings.replaced(
                place,
                format!("`{text}` was looked up once, and is written as {address}"),
                "change `address` when the host moves",
            ),
            None => self.findings.left_out(
                place,
                format!("`{text}` is no address and cannot be looked up, so its block is left out"),
                "add it to radiusd.toml by its address",
            ),
        }
        found
    }

    pub(crate) fn secret(&self, setting: &Setting) -> Value {
        let indirect = |key: &str, text: String| Table::from_iter([(key.into(), text.into())]);
        if let Some(variable) = &setting.variable {
            self.kept_variables
                .borrow_mut()
                .insert(setting.place.clone());
            return indirect("env", variable.clone()).into();
        }
        let octets = match &setting.value {
            Some(value) if value.quote == Quote::Double => {
                radgate_radius::text::unescape(value.raw.as_bytes())
            }
            _ => setting.text().into_bytes(),
        };
        String::from_utf8(octets).map_or_else(
            |error| {
                let digits = error.as_bytes().iter().map(|octet| format!("{octet:02x}"));
                indirect("hex", digits.collect()).into()
            },
            Value::from,
        )
    }

    /// A secret that is there, even if its variable is not set for now.
    pub(crate) fn required_secret(&self, block: &Block) -> Option<Value> {
        let is_given = |secret: &&Setting| secret.variable.is_some() || !secret.text().is_empty();
        let secret = block.setting("secret").filter(is_given);
        if secret.is_none() {
            let what = format!(
                "`{} {}` has no secret, and is left out",
                block.name,
                block.label()
            );
            self.findings
                .left_out(&block.place, what, "add it to radiusd.toml with one");
        }
        Some(self.secret(secret?))
    }

    /// A file of the old directory is copied to `directory`. Any other stays where it is, since
    /// something else may be renewing it. Gives the path that the new settings name.
    pub(crate) fn import_file(
        &self,
        setting: &Setting,
        directory: &str,
        is_secret: bool,
    ) -> String {
        let source = self.raddb.locate(&setting.text());
        if !source.starts_with(&self.raddb.directory) {
            if is_secret {
                let what = format!("{} is used where it is", source.display());
                self.findings
                    .replaced(&setting.place, what, "let radgate's user read it");
            }
            return source.display().to_string();
        }
        let file_name = source.file_name().unwrap_or_default().to_string_lossy();
        let wanted = format!("{directory}/{}", plain_name(&file_name));
        match read_bytes(&source) {
            Ok(content) => self.add_file(&wanted, content, is_secret),
            Err(cause) => {
                let what = format!("cannot read {}: {cause}", source.display());
                self.findings
                    .left_out(&setting.place, what, &format!("copy it to {wanted}"));
                wanted
            }
        }
    }

    /// Gives its path, which is `wanted` unless a different file is there already.
    pub(crate) fn add_file(&self, wanted: &str, content: Vec<u8>, is_secret: bool) -> String {
        let mut files = self.files.borrow_mut();
        let path = unused_name(wanted, |path| {
            files
                .iter()
                .any(|file| file.path == Path::new(path) && file.content != content)
        });
        files.push(File {
            path: path.clone().into(),
            content,
            is_secret,
        });
        path
    }

    pub(crate) fn report_variables(&self) {
        let kept = self.kept_variables.borrow();
        for EnvVariable {
            name,
            is_set,
            place,
        } in self.variables
        {
            if kept.contains(place) {
                let what = format!("this secret still comes from the environment variable {name}");
                self.findings.replaced(place, what, "set it for radgate");
            } else if *is_set {
                let what = format!("`$ENV{{{name}}}` is written out with its present value");
                self.findings
                    .replaced(place, what, "a secret can be `{ env = \"NAME\" }` instead");
            } else {
                let what = format!("`$ENV{{{name}}}` is not set, and was read as empty");
                self.findings
                    .blocking(place, what, "import again with FreeRADIUS's environment");
            }
        }
    }

    pub(crate) fn into_files(self) -> Vec<File> {
        self.files.into_inner()
    }
}

/// A setting of `yes`, `no` or `auto`, which has the same name in both servers.
pub(crate) fn copy_boolean(block: &Block, key: &str, to: &mut ConfigTable) {
    match block.first_of(&[key]) {
        Some(setting) if setting.text() == "auto" => to.put(key, "auto"),
        Some(_) => to.put(key, block.enabled(&[key]).is_some()),
        None => {}
    }
}
