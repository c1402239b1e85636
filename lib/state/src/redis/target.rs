//! A Redis URL. The client reads the host and the login, but passes over options that it lacks.

use radgate_db::{Identity, Url, UrlError, UrlOption, read_authorities};
use radgate_source::Loader;
use redis::IntoConnectionInfo;

const SINGLE_FORM: &str = "redis://user:password@host:port/number";
const CLUSTER_FORM: &str = "redis+cluster://user:password@host:port,host:port";

#[derive(PartialEq)]
pub(crate) enum Target {
    Single {
        url: String,
        /// Trusted in place of the system's.
        authorities: Option<Vec<u8>>,
        identity: Option<Identity>,
    },
    /// A URL for each node that was named.
    Cluster(Vec<String>),
}

/// They are named as in `redis-cli`, or as in the URLs of Python's client.
struct TlsOptions {
    authorities: Option<UrlOption>,
    certificate: Option<UrlOption>,
    key: Option<UrlOption>,
}

impl Target {
    pub(crate) fn single(text: &str, loader: &Loader) -> Result<Self, UrlError> {
        let mut url = Url::parse(text, SINGLE_FORM)?;
        if url.hosts.len() > 1 || text.into_connection_info().is_err() {
            return Err(UrlError::Malformed(SINGLE_FORM));
        }
        let options = TlsOptions::take(&mut url, text)?;
        if let Some(given) = options.first().filter(|_| url.fragment.is_some()) {
            return Err(given.unusable("`#insecure` would turn it off"));
        }
        let read_identity =
            |certificate| Identity::read(certificate, options.key.as_ref(), "", loader);
        let authorities = options
            .authorities
            .as_ref()
            .map(|file| read_authorities(file, loader));
        Ok(Self::Single {
            url: text.into(),
            authorities: authorities.transpose()?,
            identity: options
                .certificate
                .as_ref()
                .map(read_identity)
                .transpose()?,
        })
    }

    pub(crate) fn cluster(text: &str) -> Result<Self, UrlError> {
        let mut url = Url::parse(text, CLUSTER_FORM)?;
        if let Some(given) = TlsOptions::take(&mut url, text)?.first() {
            let reason =
                "a cluster takes no certificate files; the system's authorities are trusted";
            return Err(given.unusable(reason));
        }
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let scheme = scheme.trim_end_matches("+cluster");
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let node = |host: &str| format!("{scheme}://{login}{}{tail}", host.trim());
        let nodes: Vec<_> = hosts.split(',').map(node).collect();
        if nodes
            .iter()
            .any(|node| node.as_str().into_connection_info().is_err())
        {
            return Err(UrlError::Malformed(CLUSTER_FORM));
        }
        Ok(Self::Cluster(nodes))
    }
}

impl TlsOptions {
    /// It finishes the URL.
    fn take(url: &mut Url, text: &str) -> Result<Self, UrlError> {
        let options = Self {
            authorities: url.take(&["cacert", "ssl_ca_certs"]),
            certificate: url.take(&["cert", "ssl_certfile"]),
            key: url.take(&["key", "ssl_keyfile"]),
        };
        let verification = url.take(&["ssl_cert_reqs"]);
        url.take(&["protocol"]);
        url.finish()?;
        if let Some(given) = options.first().or(verification.as_ref())
            && !text.starts_with("rediss")
        {
            return Err(given.unusable("there is no TLS unless the URL starts with `rediss`"));
        }
        if let Some(verification) = verification {
            verification.choice(&[("required", ())])?;
        }
        Ok(options)
    }

    fn first(&self) -> Option<&UrlOption> {
        [&self.authorities, &self.certificate, &self.key]
            .into_iter()
            .flatten()
            .next()
    }
}
