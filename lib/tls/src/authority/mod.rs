//! A certificate authority for one site, kept in one directory.

mod error;
mod file;
mod index;
mod signing;

use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use data_encoding::BASE32_NOPAD;
use jiff::Timestamp;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkcs12::Pkcs12;
use openssl::pkey::{PKey, Private};
use openssl::stack::Stack;
use openssl::x509::X509;
use radgate_source::{ReadError, decode, read_bytes};

pub use self::error::{Error, FileError};
pub use self::file::NewFile;
use self::index::Index;
pub use self::index::Record;
pub use self::signing::{CertificateRequest, DEFAULT_DAYS, Role};
use self::signing::{Revocations, Signer, new_key};
use crate::attributes::{common_name, in_hex, timestamp};
use crate::certificates::has_signed;
use crate::encoding;

pub const CA_CERTIFICATE: &str = "ca.pem";
pub(crate) const CA_KEY: &str = "ca.key";
pub(crate) const SERVER_CERTIFICATE: &str = "server.pem";
pub(crate) const SERVER_KEY: &str = "server.key";
pub const CRL: &str = "crl.pem";
pub(crate) const INDEX: &str = "issued.txt";

pub const DEFAULT_SERVER_NAME: &str = "radius.example.org";

/// Leaves room for an extension in a file name of 255 octets.
const MAX_STEM_LENGTH: usize = 240;

/// A CA's directory, locked against other commands for as long as this lives.
pub struct Authority {
    directory: PathBuf,
    index: Index,
    _lock: File,
}

pub struct Issued {
    pub record: Record,
    pub files: Vec<PathBuf>,
}

/// A new CA with an empty CRL, and a certificate for the server.
pub fn starter_files(server_name: &str) -> Result<Vec<NewFile>, Error> {
    let request = CertificateRequest::new(Role::Server, server_name);
    request.validate()?;
    let signer = Signer::generate()?;
    let key = new_key()?;
    let certificate = signer.issue(&request, &key)?;
    let index = Index(vec![Record::of(&certificate, &request)?]);
    Ok(vec![
        NewFile::private(CA_KEY, signer.key.private_key_to_pem_pkcs8()?),
        NewFile::public(CA_CERTIFICATE, signer.certificate.to_pem()?),
        NewFile::private(SERVER_KEY, key.private_key_to_pem_pkcs8()?),
        NewFile::public(SERVER_CERTIFICATE, certificate.to_pem()?),
        NewFile::public(CRL, signer.crl(&Revocations::new())?.to_pem()?),
        NewFile::public(INDEX, index.to_string().into_bytes()),
    ])
}

impl Authority {
    pub fn open(directory: &Path) -> Result<Self, Error> {
        if matches!(directory.join(CA_CERTIFICATE).try_exists(), Ok(false)) {
            return Err(Error::NoAuthority(directory.to_owned()));
        }
        let lock = File::open(directory).and_then(|lock| lock.lock().map(|()| lock));
        let mut authority = Self {
            directory: directory.to_owned(),
            index: Index::default(),
            _lock: lock.map_err(failed("lock", directory))?,
        };
        if let Some(file) = authority.read_if_present(INDEX)? {
            let text = decode(file).map_err(|error| authority.unusable(INDEX, error))?;
            authority.index = Index::parse(&String::from_utf8_lossy(&text))
                .map_err(|cause| authority.unusable(INDEX, cause))?;
        }
        Ok(authority)
    }

    /// The oldest first.
    pub fn records(&self) -> &[Record] {
        &self.index.0
    }

    /// Writes a new key and its certificate to `issued/`, as PEM and as PKCS#12.
    pub fn issue(&mut self, request: &CertificateRequest, again: bool) -> Result<Issued, Error> {
        request.validate()?;
        let name = &request.name;
        let stem = file_stem(name)?;
        let is_issued = |record: &Record| record.name == *name && record.is_valid();
        if !again && self.records().iter().any(is_issued) {
            return Err(Error::AlreadyIssued(name.clone()));
        }
        let signer = self.signer()?;
        let key = new_key()?;
        let certificate = signer.issue(request, &key)?;
        let password = new_password()?;
        let bundle = pkcs12(name, &certificate, &key, &signer.certificate, &password)?;
        let files = [
            NewFile::public(format!("issued/{stem}.pem"), certificate.to_pem()?),
            NewFile::private(
                format!("issued/{stem}.key"),
                key.private_key_to_pem_pkcs8()?,
            ),
            NewFile::private(format!("issued/{stem}.p12"), bundle),
            NewFile::private(format!("issued/{stem}.password"), (password + "\n").into()),
        ];
        self.record_and_write(Record::of(&certificate, request)?, &files)
    }

    /// What the server's certificate says now, as the start of its renewal.
    pub fn server_request(&self) -> Result<CertificateRequest, Error> {
        let certificate = self.certificate(SERVER_CERTIFICATE, &self.read(SERVER_CERTIFICATE)?)?;
        let name = common_name(&certificate).unwrap_or_default();
        let mut request = CertificateRequest::new(Role::Server, &name);
        if let Some(names) = certificate.subject_alt_names() {
            let dns_names = names.iter().filter_map(|name| name.dnsname());
            request.dns_names = dns_names.map(str::to_owned).collect();
            let addresses = names.iter().filter_map(|name| address(name.ipaddress()?));
            request.addresses = addresses.collect();
        }
        Ok(request)
    }

    /// Keeps the key if there is one, so that a single rename does it all.
    pub fn renew_server(&mut self, request: &CertificateRequest) -> Result<Issued, Error> {
        request.validate()?;
        let signer = self.signer()?;
        if let Some(file) = self.read_if_present(SERVER_CERTIFICATE)? {
            let old = self.certificate(SERVER_CERTIFICATE, &file)?;
            if !old.verify(&signer.key).unwrap_or(false) {
                return Err(self.unusable(SERVER_CERTIFICATE, FileError::SignedByAnotherCa));
            }
        }
        let mut files = Vec::new();
        let key = match self.read_if_present(SERVER_KEY)? {
            Some(file) => self.key(SERVER_KEY, &file)?,
            None => {
                let key = new_key()?;
                files.push(NewFile::private(
                    SERVER_KEY,
                    key.private_key_to_pem_pkcs8()?,
                ));
                key
            }
        };
        let certificate = signer.issue(request, &key)?;
        files.push(NewFile::public(SERVER_CERTIFICATE, certificate.to_pem()?));
        self.record_and_write(Record::of(&certificate, request)?, &files)
    }

    /// Revokes every certificate with this name or serial number. To do so twice only writes the
    /// CRL again, which mends a run that was cut short.
    pub fn revoke(&mut self, wanted: &str) -> Result<Vec<Record>, Error> {
        let serial = wanted.replace(':', "").to_ascii_lowercase();
        let is_wanted = |record: &Record| record.name == wanted || record.serial == serial;
        if !self.records().iter().any(is_wanted) {
            return Err(Error::NoSuchCertificate(wanted.into()));
        }
        let signer = self.signer()?;
        let mut revocations = self.published_revocations(&signer)?;
        let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
        for record in &mut self.index.0 {
            if is_wanted(record) {
                record.revoked.get_or_insert(now);
            }
            if let Some(time) = record.revoked {
                revocations.entry(record.serial.clone()).or_insert(time);
            }
        }
        // The CRL goes first, so that the list never calls a certificate revoked that still works.
        self.write(&NewFile::public(CRL, signer.crl(&revocations)?.to_pem()?))?;
        self.write_index()?;
        Ok(self
            .records()
            .iter()
            .filter(|record| is_wanted(record))
            .cloned()
            .collect())
    }

    /// These stay revoked even if the index was lost, or restored from an older backup.
    fn published_revocations(&self, signer: &Signer) -> Result<Revocations, Error> {
        let mut revocations = Revocations::new();
        let Some(file) = self.read_if_present(CRL)? else {
            return Ok(revocations);
        };
        for crl in encoding::crls(&file).map_err(|error| self.unusable(CRL, error))? {
            if !has_signed(&signer.certificate, &crl) {
                return Err(self.unusable(CRL, FileError::CrlOfAnotherCa));
            }
            for entry in crl.get_revoked().into_iter().flatten() {
                let time = timestamp(entry.revocation_date()).unwrap_or_default();
                revocations.extend(in_hex(entry.serial_number()).map(|serial| (serial, time)));
            }
        }
        Ok(revocations)
    }

    /// The index goes first, so that no certificate exists that cannot be revoked.
    fn record_and_write(&mut self, record: Record, files: &[NewFile]) -> Result<Issued, Error> {
        self.index.0.push(record.clone());
        self.write_index()?;
        let files = files.iter().map(|file| self.write(file));
        Ok(Issued {
            record,
            files: files.collect::<Result<_, _>>()?,
        })
    }

    fn signer(&self) -> Result<Signer, Error> {
        let key = self.key(CA_KEY, &self.read(CA_KEY)?)?;
        // The file may hold other CAs that the server trusts too.
        let certificates = encoding::certificates(&self.read(CA_CERTIFICATE)?)
            .map_err(|error| self.unusable(CA_CERTIFICATE, error))?;
        let certificate = certificates
            .into_iter()
            .find(|ca| ca.public_key().is_ok_and(|public| public.public_eq(&key)))
            .ok_or_else(|| {
                self.unusable(
                    CA_KEY,
                    FileError::KeyMismatch {
                        certificate: CA_CERTIFICATE,
                    },
                )
            })?;
        if timestamp(certificate.not_after()).is_some_and(|end| end < Timestamp::now()) {
            return Err(self.unusable(CA_CERTIFICATE, FileError::Expired));
        }
        Ok(Signer { certificate, key })
    }

    fn certificate(&self, name: &str, file: &[u8]) -> Result<X509, Error> {
        encoding::certificates(file)
            .map(|mut chain| chain.swap_remove(0))
            .map_err(|error| self.unusable(name, error))
    }

    fn key(&self, name: &str, file: &[u8]) -> Result<PKey<Private>, Error> {
        encoding::private_key(file, None).map_err(|error| self.unusable(name, error))
    }

    fn read(&self, name: &str) -> Result<Vec<u8>, Error> {
        self.read_if_present(name)?
            .ok_or_else(|| self.unusable(name, ReadError::Missing))
    }

    fn read_if_present(&self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        match read_bytes(&self.directory.join(name)) {
            Ok(file) => Ok(Some(file)),
            Err(ReadError::Missing) => Ok(None),
            Err(error) => Err(self.unusable(name, error)),
        }
    }

    fn write_index(&self) -> Result<PathBuf, Error> {
        self.write(&NewFile::public(INDEX, self.index.to_string().into_bytes()))
    }

    fn write(&self, file: &NewFile) -> Result<PathBuf, Error> {
        let path = self.directory.join(&file.name);
        file.replace_at(&path).map_err(failed("write", &path))?;
        Ok(path)
    }

    fn unusable(&self, name: &str, cause: impl Into<FileError>) -> Error {
        let path = self.directory.join(name);
        Error::Unusable {
            path,
            cause: cause.into(),
        }
    }
}

fn failed(verb: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::File {
        verb,
        path: path.to_owned(),
        cause,
    }
}

/// No two names share a stem, and no stem is a path, a hidden file or a flag.
fn file_stem(name: &str) -> Result<String, Error> {
    let mut stem = String::new();
    for character in name.chars() {
        if character.is_alphanumeric() || (!stem.is_empty() && "@._-".contains(character)) {
            stem.push(character);
        } else {
            stem.extend(
                character
                    .to_string()
                    .bytes()
                    .map(|octet| format!("%{octet:02X}")),
            );
        }
    }
    if stem.len() > MAX_STEM_LENGTH {
        return Err(Error::NameTooLong(name.into()));
    }
    Ok(stem)
}

/// 80 bits that can be typed on a phone.
fn new_password() -> Result<String, ErrorStack> {
    let mut octets = [0; 10];
    openssl::rand::rand_bytes(&mut octets)?;
    Ok(BASE32_NOPAD.encode(&octets).to_ascii_lowercase())
}

/// OpenSSL 3's defaults, AES and a SHA-256 MAC, get "wrong password" from many phones and from older
/// Windows and macOS.
fn pkcs12(
    name: &str,
    certificate: &X509,
    key: &PKey<Private>,
    ca: &X509,
    password: &str,
) -> Result<Vec<u8>, ErrorStack> {
    let mut chain = Stack::new()?;
    chain.push(ca.clone())?;
    Pkcs12::builder()
        .name(name)
        .cert(certificate)
        .pkey(key)
        .ca(chain)
        .key_algorithm(Nid::PBE_WITHSHA1AND3_KEY_TRIPLEDES_CBC)
        .cert_algorithm(Nid::PBE_WITHSHA1AND3_KEY_TRIPLEDES_CBC)
        .mac_md(MessageDigest::sha1())
        .build2(password)?
        .to_der()
}

fn address(octets: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from))
        .ok()
}
