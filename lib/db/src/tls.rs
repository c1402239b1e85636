//! TLS to a database server. The certificates and keys that a URL names are read with the
//! configuration, so that `check` finds what is wrong with them.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::ssl::{
    Ssl, SslContext, SslFiletype, SslMethod, SslMode, SslOptions, SslVerifyMode, SslVersion,
};
use openssl::x509::store::X509Lookup;
use openssl::x509::verify::{X509CheckFlags, X509VerifyFlags};
use openssl::x509::{X509, X509Crl, X509Ref, X509VerifyResult};
use radgate_source::Loader;
use tokio_openssl::SslStream;

use crate::hosts::Stream;
use crate::{Error, UrlError, UrlOption};

pub(crate) const VERSIONS: [(&str, SslVersion); 5] = [
    ("TLSv1", SslVersion::TLS1),
    ("TLSv1.0", SslVersion::TLS1),
    ("TLSv1.1", SslVersion::TLS1_1),
    ("TLSv1.2", SslVersion::TLS1_2),
    ("TLSv1.3", SslVersion::TLS1_3),
];

/// The certificate is verified if any authority is trusted.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Tls {
    pub(crate) trusts_system: bool,
    /// As PEM.
    pub(crate) authorities: Option<Vec<u8>>,
    pub(crate) authority_directory: Option<PathBuf>,
    pub(crate) revocation_list: Option<PathBuf>,
    pub(crate) revocation_directory: Option<PathBuf>,
    pub(crate) verifies_name: bool,
    pub(crate) omits_server_name: bool,
    pub(crate) identity: Option<Identity>,
    pub(crate) min_version: Option<SslVersion>,
    pub(crate) max_version: Option<SslVersion>,
    pub(crate) ciphers: Option<String>,
}

impl Tls {
    pub(crate) fn verifies(&self) -> bool {
        self.trusts_system || self.authorities.is_some() || self.authority_directory.is_some()
    }

    pub(crate) fn has_revocations(&self) -> bool {
        self.revocation_list.is_some() || self.revocation_directory.is_some()
    }

    pub(crate) async fn connect(
        &self,
        stream: Stream,
        host: &str,
    ) -> Result<SslStream<Stream>, Error> {
        // Reading a bundle of authorities takes tens of milliseconds.
        let settings = self.clone();
        let context = tokio::task::spawn_blocking(move || settings.context()).await;
        let context = context.map_err(std::io::Error::from)??;
        let mut ssl = Ssl::new(&context)?;
        let address = host.parse::<IpAddr>().ok();
        // RFC 6066 section 3: an address is no server name.
        if address.is_none() && !self.omits_server_name {
            ssl.set_hostname(host)?;
        }
        if address.is_none() && self.verifies_name {
            let parameters = ssl.param_mut();
            parameters.set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
            parameters.set_host(host)?;
        }
        let mut stream = SslStream::new(ssl, stream)?;
        if let Err(error) = Pin::new(&mut stream).connect().await {
            let verdict = stream.ssl().verify_result();
            return Err(if self.verifies() && verdict != X509VerifyResult::OK {
                untrusted(verdict.error_string())
            } else {
                Error::unavailable(format!("TLS failed: {error}"))
            });
        }
        let certificate = stream.ssl().peer_certificate();
        if self.verifies() && certificate.is_none() {
            return Err(untrusted("it showed none"));
        }
        if self.verifies_name
            && let Some(address) = address
            && !certificate.is_some_and(|certificate| is_for_address(&certificate, address))
        {
            return Err(untrusted("IP address mismatch"));
        }
        Ok(stream)
    }

    pub(crate) fn context(&self) -> Result<SslContext, ErrorStack> {
        let mut context = SslContext::builder(SslMethod::tls_client())?;
        context.set_options(SslOptions::NO_COMPRESSION);
        context.set_mode(SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::ENABLE_PARTIAL_WRITE);
        context.set_min_proto_version(self.min_version.or(Some(SslVersion::TLS1_2)))?;
        context.set_max_proto_version(self.max_version)?;
        if let Some(ciphers) = &self.ciphers {
            context.set_cipher_list(ciphers)?;
        }
        if self.verifies() {
            context.set_verify(SslVerifyMode::PEER);
        }
        if self.trusts_system {
            context.set_default_verify_paths()?;
        }
        let store = context.cert_store_mut();
        if let Some(authorities) = &self.authorities {
            for authority in X509::stack_from_pem(authorities)? {
                store.add_cert(authority)?;
            }
        }
        let directories = [&self.authority_directory, &self.revocation_directory];
        for directory in directories.into_iter().flatten() {
            let lookup = store.add_lookup(X509Lookup::hash_dir())?;
            lookup.add_dir(&directory.to_string_lossy(), SslFiletype::PEM)?;
        }
        if let Some(path) = &self.revocation_list {
            let lookup = store.add_lookup(X509Lookup::file())?;
            lookup.load_crl_file(&*path.to_string_lossy(), SslFiletype::PEM)?;
        }
        if self.has_revocations() {
            store.set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL)?;
        }
        if let Some(identity) = &self.identity {
            let mut chain = X509::stack_from_pem(&identity.chain)?.into_iter();
            if let Some(own) = chain.next() {
                context.set_certificate(&own)?;
            }
            chain.try_for_each(|issuer| context.add_extra_chain_cert(issuer))?;
            let key = PKey::private_key_from_pem(&identity.key)?;
            context.set_private_key(&key)?;
        }
        Ok(context.build())
    }
}

fn untrusted(reason: &str) -> Error {
    Error::unavailable(format!("the server's certificate is not trusted: {reason}"))
}

/// As libpq has it, the address may also be written as a DNS name, or as the common name of a
/// certificate that lists no address.
fn is_for_address(certificate: &X509Ref, address: IpAddr) -> bool {
    let octets = match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let is_written =
        |text: &[u8]| str::from_utf8(text).is_ok_and(|text| text.parse() == Ok(address));
    let mut lists_an_address = false;
    for name in certificate.subject_alt_names().into_iter().flatten() {
        lists_an_address |= name.ipaddress().is_some();
        let is_dns_name = name
            .dnsname()
            .is_some_and(|name| is_written(name.as_bytes()));
        if is_dns_name || name.ipaddress() == Some(&octets[..]) {
            return true;
        }
    }
    let mut common_names = certificate.subject_name().entries_by_nid(Nid::COMMONNAME);
    !lists_an_address
        && common_names
            .next()
            .is_some_and(|name| is_written(name.data().as_slice()))
}

/// Our certificate with its chain, and its key in PKCS #8. Both are PEM.
#[derive(Clone, PartialEq)]
pub struct Identity {
    pub chain: Vec<u8>,
    pub key: Vec<u8>,
}

/// All the certificates in the file, as PEM.
pub fn read_authorities(option: &UrlOption, loader: &Loader) -> Result<Vec<u8>, UrlError> {
    let certificates = X509::stack_from_pem(&read(option, loader)?).unwrap_or_default();
    if certificates.is_empty() {
        return Err(option.unusable("the file holds no certificate in PEM form, or a damaged one"));
    }
    let each = certificates.iter().map(|certificate| certificate.to_pem());
    let each: Result<Vec<_>, _> = each.collect();
    Ok(each.map_err(|cause| option.unusable(cause))?.concat())
}

impl Identity {
    /// Without `key`, the key is looked for in the certificate's file.
    pub fn read(
        certificate: &UrlOption,
        key: Option<&UrlOption>,
        passphrase: &str,
        loader: &Loader,
    ) -> Result<Self, UrlError> {
        let chain = read_authorities(certificate, loader)?;
        let option = key.unwrap_or(certificate);
        let key =
            PKey::private_key_from_pem_passphrase(&read(option, loader)?, passphrase.as_bytes());
        let key = key.map_err(|_| {
            option.unusable("the file holds no key in PEM form, or one with another passphrase")
        })?;
        let public = X509::from_pem(&chain).and_then(|first| first.public_key());
        if !public.is_ok_and(|public| public.public_eq(&key)) {
            return Err(option.unusable("the key is not that of the certificate"));
        }
        let key = key.private_key_to_pem_pkcs8();
        let key = key.map_err(|cause| option.unusable(cause))?;
        Ok(Self { chain, key })
    }
}

/// The path, as the list is read again for each connection.
pub(crate) fn find_revocation_list(
    option: &UrlOption,
    loader: &Loader,
) -> Result<PathBuf, UrlError> {
    match X509Crl::from_pem(&read(option, loader)?) {
        Ok(_) => Ok(locate(option, loader)),
        Err(_) => Err(option.unusable("the file holds no revocation list in PEM form")),
    }
}

pub(crate) fn find_directory(option: &UrlOption, loader: &Loader) -> Result<PathBuf, UrlError> {
    let path = locate(option, loader);
    if !path.is_dir() {
        return Err(option.unusable("there is no such directory"));
    }
    Ok(path)
}

pub(crate) fn is_missing(option: &UrlOption, loader: &Loader) -> bool {
    !is_inline(option) && matches!(locate(option, loader).try_exists(), Ok(false))
}

/// A container's environment may hold the text in place of a path.
fn is_inline(option: &UrlOption) -> bool {
    option.value.trim_start().starts_with("-----BEGIN")
}

fn read(option: &UrlOption, loader: &Loader) -> Result<Vec<u8>, UrlError> {
    if is_inline(option) {
        return Ok(option.value.clone().into());
    }
    let path = std::path::absolute(locate(option, loader));
    let path = path.map_err(|cause| option.unusable(cause))?;
    match loader.read(&path) {
        Ok(source) => Ok(source.bytes.clone()),
        Err(cause) => Err(option.unusable(format!("cannot read {}: {cause}", path.display()))),
    }
}

/// A relative path starts at the configuration directory, or else at the working directory, as it
/// does for the databases' own clients.
fn locate(option: &UrlOption, loader: &Loader) -> PathBuf {
    let (as_given, beside) = (Path::new(&option.value), loader.root().join(&option.value));
    if !beside.exists() && as_given.exists() {
        as_given.into()
    } else {
        beside
    }
}
