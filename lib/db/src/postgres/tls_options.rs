//! `sslmode` and the options that go with it.

use radgate_source::Loader;

use super::environment::{from_environment, in_home_directory, option};
use crate::tls::{Tls, VERSIONS, find_directory, find_revocation_list, is_missing};
use crate::{Identity, Url, UrlError, UrlOption, read_authorities};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// They are read last, so that a misspelt one is reported before the gap that it leaves.
pub(super) struct TlsOptions {
    modes: Vec<UrlOption>,
    is_required: Option<UrlOption>,
    root_certificate: Option<UrlOption>,
    revocation_list: Option<UrlOption>,
    revocation_directory: Option<UrlOption>,
    certificate: Option<UrlOption>,
    certificate_mode: Option<UrlOption>,
    key: Option<UrlOption>,
    passphrase: Option<UrlOption>,
    sends_server_name: Option<UrlOption>,
    min_version: Option<UrlOption>,
    max_version: Option<UrlOption>,
}

impl TlsOptions {
    pub(super) fn take(url: &mut Url) -> Self {
        let root_names = ["sslrootcert", "ssl-root-cert", "ssl-ca"];
        Self {
            modes: url.take_each(&["sslmode", "ssl-mode"]),
            is_required: url.take(&["requiressl", "ssl"]),
            root_certificate: option(url, &root_names, "PGSSLROOTCERT"),
            revocation_list: option(url, &["sslcrl"], "PGSSLCRL"),
            revocation_directory: option(url, &["sslcrldir"], "PGSSLCRLDIR"),
            certificate: option(url, &["sslcert", "ssl-cert"], "PGSSLCERT"),
            certificate_mode: option(url, &["sslcertmode"], "PGSSLCERTMODE"),
            key: option(url, &["sslkey", "ssl-key"], "PGSSLKEY"),
            passphrase: url.take(&["sslpassword"]),
            sends_server_name: option(url, &["sslsni"], "PGSSLSNI"),
            min_version: option(
                url,
                &["ssl_min_protocol_version"],
                "PGSSLMINPROTOCOLVERSION",
            ),
            max_version: option(
                url,
                &["ssl_max_protocol_version"],
                "PGSSLMAXPROTOCOLVERSION",
            ),
        }
    }

    pub(super) fn read(self, loader: &Loader) -> Result<(SslMode, Tls), UrlError> {
        let mode = self.read_mode()?;
        let mut tls = Tls::default();
        if mode == SslMode::Disable {
            return Ok((mode, tls));
        }
        // With a file of authorities, libpq verifies the certificate in every mode.
        match self
            .root_certificate
            .or_else(|| in_home_directory("sslrootcert", "root.crt"))
        {
            Some(root) if root.value != "system" => {
                tls.authorities = Some(read_authorities(&root, loader)?);
            }
            _ if mode == SslMode::VerifyFull => tls.trusts_system = true,
            None if mode != SslMode::VerifyCa => {}
            _ => {
                return Err(UrlError::Unusable {
                    option: "sslmode",
                    reason: "anybody can get a certificate from the system's authorities; use \
                             `verify-full`, or name your own in `sslrootcert`"
                        .into(),
                });
            }
        }
        tls.verifies_name = mode == SslMode::VerifyFull;

        let (mut list, directory) = (self.revocation_list, self.revocation_directory);
        match list.as_ref().or(directory.as_ref()) {
            Some(given) if !tls.verifies() => return Err(given.unusable("it needs `sslrootcert`")),
            None if tls.verifies() => list = in_home_directory("sslcrl", "root.crl"),
            _ => {}
        }
        tls.revocation_list = list
            .map(|list| find_revocation_list(&list, loader))
            .transpose()?;
        tls.revocation_directory = directory
            .map(|path| find_directory(&path, loader))
            .transpose()?;

        let may_show = (self.certificate_mode).map_or(Ok(true), |given| {
            given.choice(&[("allow", true), ("disable", false)])
        })?;
        let certificate = self
            .certificate
            .or_else(|| in_home_directory("sslcert", "postgresql.crt"))
            // The variable may be meant for other programs, and libpq passes over a missing file.
            .filter(|given| given.name != "PGSSLCERT" || !is_missing(given, loader));
        if let Some(certificate) = certificate.filter(|_| may_show) {
            let key = self
                .key
                .or_else(|| in_home_directory("sslkey", "postgresql.key"));
            let passphrase = self.passphrase.map(|given| given.value).unwrap_or_default();
            tls.identity = Some(Identity::read(
                &certificate,
                key.as_ref(),
                &passphrase,
                loader,
            )?);
        }

        let version =
            |given: Option<UrlOption>| given.map(|given| given.choice(&VERSIONS)).transpose();
        tls.min_version = version(self.min_version)?;
        tls.max_version = version(self.max_version)?;
        tls.omits_server_name = !self
            .sends_server_name
            .map_or(Ok(true), |given| given.boolean())?;
        Ok((mode, tls))
    }

    fn read_mode(&self) -> Result<SslMode, UrlError> {
        let choose = |given: &UrlOption| {
            given.choice(&[
                ("disable", SslMode::Disable),
                ("allow", SslMode::Allow),
                ("prefer", SslMode::Prefer),
                ("require", SslMode::Require),
                ("verify-ca", SslMode::VerifyCa),
                ("verify-full", SslMode::VerifyFull),
            ])
        };
        let is_required = self
            .is_required
            .as_ref()
            .map_or(Ok(false), UrlOption::boolean)?;
        for (earlier, later) in self.modes.iter().zip(self.modes.iter().skip(1)) {
            if choose(later)? < choose(earlier)? {
                return Err(later.unusable("an earlier mode is stricter; remove one of the two"));
            }
        }
        if let Some(service) = from_environment("PGSERVICE")
            && self.modes.is_empty()
        {
            return Err(service.unusable(
                "radgate reads no service file, which may ask for TLS; write `sslmode` in the URL",
            ));
        }
        let is_on = |given: UrlOption| given.value.starts_with('1');
        let is_system = |root: &UrlOption| root.value == "system";
        let mode = match self.modes.last().or(from_environment("PGSSLMODE").as_ref()) {
            Some(given) => choose(given)?,
            None if self.root_certificate.as_ref().is_some_and(is_system) => SslMode::VerifyFull,
            None if from_environment("PGREQUIRESSL").is_some_and(is_on) => SslMode::Require,
            None => SslMode::Prefer,
        };
        Ok(if is_required && mode < SslMode::Require {
            SslMode::Require
        } else {
            mode
        })
    }
}
