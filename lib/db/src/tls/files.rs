//! The certificates and keys that a URL names. They are read with the configuration, so that
//! `check` finds what is wrong with them.

use std::path::{Path, PathBuf};

use openssl::pkey::PKey;
use openssl::x509::{X509, X509Crl};
use radgate_source::Loader;

use crate::{Given, UrlError};

/// Our certificate with its chain, and its key in PKCS #8. Both are PEM.
#[derive(Clone, PartialEq)]
pub struct Identity {
    pub chain: Vec<u8>,
    pub key: Vec<u8>,
}

/// All the certificates in the file, as PEM.
pub fn read_authorities(option: &Given, loader: &Loader) -> Result<Vec<u8>, UrlError> {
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
        certificate: &Given,
        key: Option<&Given>,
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
pub(crate) fn find_revocation_list(option: &Given, loader: &Loader) -> Result<PathBuf, UrlError> {
    match X509Crl::from_pem(&read(option, loader)?) {
        Ok(_) => Ok(locate(option, loader)),
        Err(_) => Err(option.unusable("the file holds no revocation list in PEM form")),
    }
}

pub(crate) fn find_directory(option: &Given, loader: &Loader) -> Result<PathBuf, UrlError> {
    let path = locate(option, loader);
    if !path.is_dir() {
        return Err(option.unusable("there is no such directory"));
    }
    Ok(path)
}

pub(crate) fn is_missing(option: &Given, loader: &Loader) -> bool {
    !is_inline(option) && matches!(locate(option, loader).try_exists(), Ok(false))
}

/// A container's environment may hold the text in place of a path.
fn is_inline(option: &Given) -> bool {
    option.value.trim_start().starts_with("-----BEGIN")
}

fn read(option: &Given, loader: &Loader) -> Result<Vec<u8>, UrlError> {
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
fn locate(option: &Given, loader: &Loader) -> PathBuf {
    let (as_given, beside) = (Path::new(&option.value), loader.root().join(&option.value));
    if !beside.exists() && as_given.exists() {
        as_given.into()
    } else {
        beside
    }
}
