//! A certificate authority for one site, kept in one directory.

mod directory;
mod file;
mod index;
mod signing;

use std::io;
use std::path::PathBuf;

use openssl::error::ErrorStack;

pub use directory::{Authority, Issued};
pub use file::NewFile;
use index::Index;
pub use index::Record;
pub use signing::{Application, Role};
use signing::{Revocations, Signer, new_key};

pub const CA_CERTIFICATE: &str = "ca.pem";
pub(crate) const CA_KEY: &str = "ca.key";
pub(crate) const SERVER_CERTIFICATE: &str = "server.pem";
pub(crate) const SERVER_KEY: &str = "server.key";
pub const CRL: &str = "crl.pem";
pub(crate) const INDEX: &str = "issued.txt";

pub const DEFAULT_SERVER_NAME: &str = "radius.example.org";
/// With the day that a certificate is dated back, within the 825 that Apple allows a server.
pub const DEFAULT_DAYS: u16 = 820;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Refused(String),
    #[error("cannot {verb} {}: {cause}", path.display())]
    File {
        verb: &'static str,
        path: PathBuf,
        cause: io::Error,
    },
    #[error("OpenSSL failed: {}", crate::failure::reason(.0))]
    OpenSsl(#[from] ErrorStack),
}

/// A new CA with an empty CRL, and a certificate for the server.
pub fn starter_files(server_name: &str) -> Result<Vec<NewFile>, Error> {
    let application = Application::new(Role::Server, server_name);
    application.validate()?;
    let signer = Signer::generate()?;
    let key = new_key()?;
    let certificate = signer.issue(&application, &key)?;
    let index = Index(vec![Record::of(&certificate, &application)?]);
    Ok(vec![
        NewFile::private(CA_KEY, signer.key.private_key_to_pem_pkcs8()?),
        NewFile::public(CA_CERTIFICATE, signer.certificate.to_pem()?),
        NewFile::private(SERVER_KEY, key.private_key_to_pem_pkcs8()?),
        NewFile::public(SERVER_CERTIFICATE, certificate.to_pem()?),
        NewFile::public(CRL, signer.crl(&Revocations::new())?.to_pem()?),
        NewFile::public(INDEX, index.to_string().into_bytes()),
    ])
}
