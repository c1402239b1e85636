//! Splitting a backend's URL, which may name several hosts and so is none that RFC 3986 allows.

use std::fmt::Display;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use radgate_radius::closest_name;
use radgate_source::{Diagnostic, Loader, Setting};

/// The parts, decoded. One that is left out is empty.
pub struct Url {
    pub(crate) user: String,
    pub(crate) password: String,
    /// There is at least one, though its name may be empty.
    pub hosts: Vec<(String, Option<u16>)>,
    pub(crate) database: String,
    pub fragment: Option<String>,
    /// Those that have not been taken yet.
    options: Vec<WrittenOption>,
    asked_for: Vec<&'static str>,
}

struct WrittenOption {
    name: String,
    value: String,
    /// With `&` or `?` in a password, the rest of it is read as an option.
    may_be_secret: bool,
}

/// An option that was given, in the URL or in the environment.
pub struct UrlOption {
    pub name: &'static str,
    pub value: String,
}

/// It follows the name of the key in a message, and quotes nothing that may be a password.
#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    #[error("must start with {0}")]
    Scheme(&'static str),
    #[error("must name a file, as in sqlite:state/radgate.db")]
    NoFile,
    #[error(
        "is malformed: it is not of the form {0}; characters such as `/`, `?`, `#` and `@` in a \
         password are written `%2F`, `%3F`, `%23` and `%40`"
    )]
    Malformed(&'static str),
    #[error("has the unknown option `{name}`")]
    UnknownOption {
        name: String,
        nearest: Option<&'static str>,
    },
    #[error(
        "has an unknown option, or a password in which `&` or `?` is not written `%26` or `%3F`"
    )]
    UnknownOptionOrPassword { nearest: Option<&'static str> },
    #[error("has a wrong `{option}`: it must be {expected}")]
    WrongValue {
        option: &'static str,
        expected: String,
    },
    #[error("cannot use `{option}`: {reason}")]
    Unusable {
        option: &'static str,
        reason: String,
    },
}

/// Reads a key that holds a URL, and reports a mistake without showing the URL.
pub fn read_url<T>(
    setting: Setting,
    loader: &Loader,
    parse: impl FnOnce(&str, &Loader) -> Result<T, UrlError>,
) -> Option<T> {
    let url = match setting.as_str() {
        Some(url) if !url.contains('@') && !url.contains("password=") => url.to_owned(),
        _ => String::from_utf8_lossy(&setting.secret()?).into_owned(),
    };
    let report = |mistake: UrlError| {
        let nearest = match mistake {
            UrlError::UnknownOption { nearest, .. }
            | UrlError::UnknownOptionOrPassword { nearest } => nearest,
            _ => None,
        };
        let message = format!("`{}` {mistake}", setting.key());
        let error = Diagnostic::error(&setting.location(), message);
        loader.report(error.suggestion(nearest).hiding_if(true));
    };
    parse(url.trim(), loader).map_err(report).ok()
}

impl Url {
    /// `form` is an example for the message.
    pub fn parse(url: &str, form: &'static str) -> Result<Self, UrlError> {
        Self::split(url).ok_or(UrlError::Malformed(form))
    }

    fn split(url: &str) -> Option<Self> {
        let (_scheme, rest) = url.split_once(':')?;
        let (rest, fragment) = match rest.split_once('#') {
            Some((rest, fragment)) => (rest, Some(fragment.to_owned())),
            None => (rest, None),
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let path = path.trim_start_matches('/');
        // With `/` in a password, the rest of it would be logged as the database's name.
        if path.contains('@') && (login.is_empty() || path.contains(['/', ':'])) {
            return None;
        }
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        Some(Self {
            user: decode(user)?,
            password: decode(password)?,
            hosts: hosts.split(',').map(split_host).collect::<Option<_>>()?,
            database: decode(path)?,
            fragment,
            options: split_options(query)?,
            asked_for: Vec::new(),
        })
    }

    /// The last that has any of these names, of which the first is the usual one.
    pub fn take(&mut self, names: &[&'static str]) -> Option<UrlOption> {
        self.take_each(names).pop()
    }

    /// All that have any of these names, in their order.
    pub(crate) fn take_each(&mut self, names: &[&'static str]) -> Vec<UrlOption> {
        self.asked_for.extend(names);
        let mut taken = Vec::new();
        self.options.retain(|option| {
            let name = names.iter().find(|name| **name == option.name);
            if let Some(name) = name {
                let value = option.value.clone();
                taken.push(UrlOption { name, value });
            }
            name.is_none()
        });
        taken
    }

    /// The names and values of all that start with `prefix`.
    pub(crate) fn take_all(&mut self, prefix: &'static str) -> Vec<(String, String)> {
        self.asked_for.push(prefix);
        let is_wanted = |option: &mut WrittenOption| {
            let rest = option.name.strip_prefix(prefix);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('[') && rest.ends_with(']'))
        };
        let taken = self.options.extract_if(.., is_wanted);
        taken.map(|option| (option.name, option.value)).collect()
    }

    /// An option that nobody has taken is a mistake: it may have been meant to turn on a check.
    pub fn finish(&self) -> Result<(), UrlError> {
        let Some(unknown) = self.options.first() else {
            return Ok(());
        };
        let nearest = closest_name(&unknown.name, self.asked_for.iter().copied());
        if unknown.may_be_secret {
            return Err(UrlError::UnknownOptionOrPassword { nearest });
        }
        let name = unknown.name.escape_default().to_string();
        Err(UrlError::UnknownOption { name, nearest })
    }
}

impl UrlOption {
    /// In any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, UrlError> {
        let is_chosen = |(name, _): &&(&str, T)| name.eq_ignore_ascii_case(&self.value);
        let chosen = choices.iter().find(is_chosen).map(|(_, value)| *value);
        chosen.ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            self.wrong(format!("`{}`", names.join("` or `")))
        })
    }

    /// An option without a value is on.
    pub(crate) fn boolean(&self) -> Result<bool, UrlError> {
        match self.value.to_ascii_lowercase().as_str() {
            "" | "1" | "true" | "on" | "yes" => Ok(true),
            "0" | "false" | "off" | "no" => Ok(false),
            _ => Err(self.wrong("`1` or `0`")),
        }
    }

    pub(crate) fn number<T: FromStr>(&self) -> Result<T, UrlError> {
        let number = self.value.trim().parse();
        number.map_err(|_| self.wrong("a whole number"))
    }

    pub(crate) fn wrong(&self, expected: impl Into<String>) -> UrlError {
        UrlError::WrongValue {
            option: self.name,
            expected: expected.into(),
        }
    }

    pub fn unusable(&self, reason: impl Display) -> UrlError {
        UrlError::Unusable {
            option: self.name,
            reason: reason.to_string(),
        }
    }
}

fn decode(text: &str) -> Option<String> {
    let decoded = percent_decode_str(text).decode_utf8().ok()?;
    (!decoded.contains('\0')).then(|| decoded.into())
}

fn split_host(host: &str) -> Option<(String, Option<u16>)> {
    let host = host.trim();
    let (name, port) = match host.strip_prefix('[') {
        Some(bracketed) => match bracketed.split_once(']')? {
            (address, "") => (address, ""),
            (address, rest) => (address, rest.strip_prefix(':')?),
        },
        None => host.split_once(':').unwrap_or((host, "")),
    };
    let port = match port {
        "" => None,
        digits => Some(digits.parse().ok()?),
    };
    Some((decode(name)?, port))
}

fn split_options(query: &str) -> Option<Vec<WrittenOption>> {
    let mut options: Vec<WrittenOption> = Vec::new();
    let mut rest = query;
    while !rest.is_empty() {
        let (option, later) = rest.split_once('&').unwrap_or((rest, ""));
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let follows_password = options.last().is_some_and(|earlier| {
            earlier.name.ends_with("password") || earlier.name.ends_with("pass")
        });
        if !option.is_empty() {
            options.push(WrittenOption {
                name: decode(name)?,
                value: decode(&value.replace('+', " "))?,
                may_be_secret: follows_password || rest.contains('@'),
            });
        }
        rest = later;
    }
    Some(options)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_are_decoded() {
        let url = "x://me%40a:p@ss%2F@one:1,[::1],[::2]:2,%2Frun/d%20b?k=1&&k=a+b%2B";
        let mut url = Url::parse(url, "").expect("well formed");
        assert_eq!((&*url.user, &*url.password), ("me@a", "p@ss/"));
        let hosts = [
            ("one", Some(1)),
            ("::1", None),
            ("::2", Some(2)),
            ("/run", None),
        ];
        assert_eq!(url.hosts, hosts.map(|(name, port)| (name.to_owned(), port)));
        assert_eq!(url.database, "d b");
        assert_eq!(url.take(&["k"]).expect("given").value, "a b+");
        assert!(url.finish().is_ok());
    }

    #[test]
    fn no_part_of_a_password_is_quoted() {
        for url in [
            "x://me:12/hunter@host/db",
            "x://me:a@b/hunter@host/db",
            "x://me:12?hunter@host/db",
            "x://me:12?hunter=2@host/db",
            "x://me:hunter#2@host/db",
            "x://host/db?password=a&hunter",
        ] {
            let outcome = Url::parse(url, "").and_then(|mut url| {
                url.take(&["password"]);
                url.finish()
            });
            let message = outcome.expect_err(url).to_string();
            assert!(!message.contains("hunter"), "{message}");
        }
    }
}
