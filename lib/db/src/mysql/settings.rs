//! A `mysql://` URL, whose options are named as those of the MySQL and MariaDB clients.

use radgate_source::Loader;
use sqlx::ConnectOptions;
use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};

use crate::hosts::{Address, Host, Hosts};
use crate::tls::{Tls, VERSIONS, find_directory, find_revocation_list};
use crate::{Identity, Url, UrlError, UrlOption, read_authorities};

const FORM: &str = "mysql://user:password@host:port/database";
const DEFAULT_PORT: u16 = 3306;

pub struct Settings {
    url: String,
    pub(crate) hosts: Hosts,
    pub(crate) database: String,
    /// All but where to connect.
    pub(super) driver: MySqlConnectOptions,
    pub(super) tls: Tls,
    /// What the certificate must name, if not the host.
    pub(super) server_name: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SslMode {
    Disabled,
    Preferred,
    Required,
    VerifyCa,
    VerifyIdentity,
}

/// They are read last, so that a misspelt one is reported before the gap that it leaves.
struct TlsOptions {
    modes: Vec<UrlOption>,
    switches: Vec<UrlOption>,
    authorities: Option<UrlOption>,
    authority_directory: Option<UrlOption>,
    revocation_list: Option<UrlOption>,
    revocation_directory: Option<UrlOption>,
    certificate: Option<UrlOption>,
    key: Option<UrlOption>,
    ciphers: Option<UrlOption>,
    versions: Option<UrlOption>,
}

impl Settings {
    pub(crate) fn parse(text: &str, loader: &Loader) -> Result<Self, UrlError> {
        let url = &mut Url::parse(text, FORM)?;
        if url.fragment.is_some() {
            return Err(UrlError::Malformed(FORM));
        }
        let socket = url
            .take(&["socket"])
            .map(|given| Address::Unix(given.value.into()));
        let host = |(name, port): &(String, Option<u16>)| {
            let name = if name.is_empty() { "localhost" } else { name };
            Host::new(name.into(), port.unwrap_or(DEFAULT_PORT), socket.clone())
        };
        let hosts = Hosts::new(
            url.hosts.iter().map(host).collect(),
            url.take(&["target_session_attrs"]),
            url.take(&["load_balance_hosts"]),
            url.take(&["connect-timeout", "connect_timeout"]),
        )?;
        let server_name = url.take(&["tls-sni-servername"]).map(|given| given.value);
        let tls_options = TlsOptions::take(url);
        let driver = read_session(url)?;
        url.finish()?;

        let (mode, tls) = tls_options.read(loader)?;
        let mut settings = Self {
            url: text.into(),
            hosts,
            database: url.database.clone(),
            driver,
            tls,
            server_name,
        };
        settings.driver = settings.driver_for(mode);
        Ok(settings)
    }

    /// The driver trusts the system's authorities beside any that is named, reads only the first
    /// certificate of a bundle, and has none of the other options.
    pub(super) fn needs_relay(&self) -> bool {
        let within_the_driver = Tls {
            trusts_system: self.tls.trusts_system,
            verifies_name: self.tls.verifies_name,
            identity: self.tls.identity.clone(),
            ..Tls::default()
        };
        self.tls != within_the_driver
    }

    fn driver_for(&self, mode: SslMode) -> MySqlConnectOptions {
        let driver = self.driver.clone();
        if self.needs_relay() {
            return driver.ssl_mode(MySqlSslMode::Required);
        }
        let driver = driver.ssl_mode(match mode {
            SslMode::Disabled => MySqlSslMode::Disabled,
            SslMode::Preferred => MySqlSslMode::Preferred,
            SslMode::Required => MySqlSslMode::Required,
            SslMode::VerifyCa => MySqlSslMode::VerifyCa,
            SslMode::VerifyIdentity => MySqlSslMode::VerifyIdentity,
        });
        match &self.tls.identity {
            Some(own) => driver
                .ssl_client_cert_from_pem(&own.chain)
                .ssl_client_key_from_pem(&own.key),
            None => driver,
        }
    }
}

impl PartialEq for Settings {
    fn eq(&self, other: &Self) -> bool {
        self.url == other.url && self.tls == other.tls
    }
}

fn read_session(url: &mut Url) -> Result<MySqlConnectOptions, UrlError> {
    // The rows that are there already have their times in the server's zone. The `+` of an offset
    // has been read as a space.
    let zone = url.take(&["timezone", "time-zone"]);
    let mut driver = MySqlConnectOptions::new()
        .timezone(zone.map(|zone| zone.value.replace(' ', "+")))
        .pipes_as_concat(false)
        .disable_statement_logging();
    let user = url
        .take(&["user"])
        .map_or(url.user.clone(), |given| given.value);
    if !user.is_empty() {
        driver = driver.username(&user);
    }
    let password = url
        .take(&["password"])
        .map_or(url.password.clone(), |given| given.value);
    if !password.is_empty() {
        driver = driver.password(&password);
    }
    if !url.database.is_empty() {
        driver = driver.database(&url.database);
    }
    if let Some(charset) = url.take(&["charset", "default-character-set"]) {
        driver = driver.charset(&charset.value);
    }
    if let Some(collation) = url.take(&["collation"]) {
        driver = driver.collation(&collation.value);
    }
    if let Some(capacity) = url.take(&["statement-cache-capacity"]) {
        driver = driver.statement_cache_capacity(capacity.number()?);
    }
    // A client compresses only if it can, and this one cannot.
    url.take(&["compress"]);
    Ok(driver)
}

impl TlsOptions {
    fn take(url: &mut Url) -> Self {
        Self {
            modes: url.take_each(&["ssl-mode", "sslmode"]),
            switches: url.take_each(&["ssl", "skip-ssl", "ssl-verify-server-cert"]),
            authorities: url.take(&["ssl-ca", "sslca"]),
            authority_directory: url.take(&["ssl-capath"]),
            revocation_list: url.take(&["ssl-crl"]),
            revocation_directory: url.take(&["ssl-crlpath"]),
            certificate: url.take(&["ssl-cert", "sslcert"]),
            key: url.take(&["ssl-key", "sslkey"]),
            ciphers: url.take(&["ssl-cipher"]),
            versions: url.take(&["tls-version"]),
        }
    }

    fn read(self, loader: &Loader) -> Result<(SslMode, Tls), UrlError> {
        let mode = self.read_mode()?;
        let mut tls = Tls::default();
        if mode == SslMode::Disabled {
            return Ok((mode, tls));
        }
        let directory = |given: &Option<UrlOption>| {
            given
                .as_ref()
                .map(|path| find_directory(path, loader))
                .transpose()
        };
        if let Some(file) = &self.authorities {
            tls.authorities = Some(read_authorities(file, loader)?);
        }
        tls.authority_directory = directory(&self.authority_directory)?;
        if mode == SslMode::VerifyCa && !tls.verifies() {
            return Err(UrlError::Unusable {
                option: "ssl-mode",
                reason: "anybody can get a certificate from the system's authorities; use \
                         `verify_identity`, or name your own in `ssl-ca`"
                    .into(),
            });
        }
        tls.verifies_name = mode == SslMode::VerifyIdentity;
        tls.trusts_system = tls.verifies_name && !tls.verifies();

        let revocations = self
            .revocation_list
            .as_ref()
            .or(self.revocation_directory.as_ref());
        if let Some(given) = revocations.filter(|_| !tls.verifies()) {
            return Err(given.unusable("it needs `ssl-ca`"));
        }
        if let Some(list) = &self.revocation_list {
            tls.revocation_list = Some(find_revocation_list(list, loader)?);
        }
        tls.revocation_directory = directory(&self.revocation_directory)?;
        if let Some(certificate) = &self.certificate {
            tls.identity = Some(Identity::read(certificate, self.key.as_ref(), "", loader)?);
        }
        if let Some(versions) = &self.versions {
            let listed: Vec<_> = versions.value.split(',').map(str::trim).collect();
            let is_listed = |name: &str| listed.iter().any(|item| item.eq_ignore_ascii_case(name));
            let known: Vec<_> = VERSIONS
                .iter()
                .filter(|(name, _)| is_listed(name))
                .collect();
            if known.len() != listed.len() {
                return Err(versions.wrong("a list such as `TLSv1.2,TLSv1.3`"));
            }
            tls.min_version = known.first().map(|(_, version)| *version);
            tls.max_version = known.last().map(|(_, version)| *version);
        }
        if let Some(ciphers) = &self.ciphers {
            tls.ciphers = Some(ciphers.value.clone());
            tls.context()
                .map_err(|_| ciphers.wrong("a list of OpenSSL's ciphers"))?;
        }
        Ok((mode, tls))
    }

    /// The strictest that is asked for. To turn TLS off and also ask for it is a mistake.
    fn read_mode(&self) -> Result<SslMode, UrlError> {
        let mut asked = Vec::new();
        for given in &self.modes {
            let mode = given.choice(&[
                ("disabled", SslMode::Disabled),
                ("preferred", SslMode::Preferred),
                ("required", SslMode::Required),
                ("verify_ca", SslMode::VerifyCa),
                ("verify_identity", SslMode::VerifyIdentity),
            ])?;
            asked.push((mode, given));
        }
        for given in &self.switches {
            match (given.name, given.boolean()?) {
                ("ssl", true) => asked.push((SslMode::Required, given)),
                ("ssl", false) | ("skip-ssl", true) => asked.push((SslMode::Disabled, given)),
                ("ssl-verify-server-cert", true) => asked.push((SslMode::VerifyIdentity, given)),
                _ => {}
            }
        }
        let needing_tls = [
            &self.authorities,
            &self.authority_directory,
            &self.revocation_list,
            &self.revocation_directory,
            &self.ciphers,
            &self.versions,
        ];
        let needing_tls = needing_tls.into_iter().flatten();
        asked.extend(needing_tls.map(|given| (SslMode::Required, given)));
        asked.sort_by_key(|(mode, _)| *mode);
        match asked[..] {
            [] => Ok(SslMode::Preferred),
            [(SslMode::Disabled, off), .., (mode, on)] if mode != SslMode::Disabled => Err(on
                .unusable(format!(
                    "`{}` turns TLS off; remove one of the two",
                    off.name
                ))),
            [.., (strictest, _)] => Ok(strictest),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn what_would_not_be_heeded_is_refused() {
        for (options, message) in [
            ("ssl_mode=required", "unknown option `ssl_mode`"),
            ("useSSL=true", "unknown option `useSSL`"),
            ("ssl-mode=verify-full", "wrong `ssl-mode`"),
            ("ssl-mode=verify_ca", "name your own in `ssl-ca`"),
            ("ssl=0&ssl-ca=ca.pem", "`ssl` turns TLS off"),
            (
                "ssl-mode=disabled&ssl-ca=ca.pem",
                "`ssl-mode` turns TLS off",
            ),
            (
                "ssl-mode=verify_identity&sslmode=disabled",
                "`sslmode` turns TLS off",
            ),
            ("ssl&skip-ssl", "`skip-ssl` turns TLS off"),
            (
                "ssl-mode=verify_ca&sslmode=preferred",
                "name your own in `ssl-ca`",
            ),
            ("ssl-ca=missing", "no such file"),
            ("ssl-crl=list", "it needs `ssl-ca`"),
            ("tls-version=1.3", "wrong `tls-version`"),
            ("ssl-cipher=NONE-SUCH", "wrong `ssl-cipher`"),
        ] {
            let url = format!("mysql://h/db?{options}");
            let error = Settings::parse(&url, &Loader::new(Path::new("/")))
                .err()
                .expect(options);
            assert!(error.to_string().contains(message), "{options}: {error}");
        }
    }
}
