//! The CAs of `ca_file` and `ca_path`, for a connection other than EAP's. radgate takes one file.

use std::fs;
use std::path::{Path, PathBuf};

use openssl::x509::X509;
use radgate_source::read_bytes;

use super::reader::Reader;
use super::tree::{Block, Setting};
use crate::findings::Impact;

/// Where systems keep the public CAs.
const PUBLIC_CA_PATHS: [&str; 6] = [
    "/etc/ssl/certs",
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/ssl/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
    "/etc/pki/tls/cert.pem",
    "/etc/pki/tls/certs/ca-bundle.crt",
];

/// Whom a connection trusts if it names no CA.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Otherwise {
    Nobody,
    PublicCas,
}

/// Gives the path for `tls.ca`. A copy goes into `directory`.
pub(super) fn import(
    tls: &Block,
    otherwise: Otherwise,
    directory: &str,
    reader: &Reader,
) -> Option<String> {
    let file = tls.first_of(&["ca_file", "CA_file", "cacertfile"]);
    let import_file = || Some(reader.import_file(file?, directory, false));
    let Some(named) = tls.first_of(&["ca_path", "CA_path", "cacertdir"]) else {
        return import_file();
    };
    let locate = |setting: &Setting| reader.raddb.locate(&setting.text());
    let path = locate(named);
    let found = if is_public(&path) {
        Vec::new()
    } else {
        certificates_in(hashed_files(&path).unwrap_or_default())
    };
    if found.is_empty() {
        let impact = match (file, otherwise) {
            (None, Otherwise::PublicCas) if is_public(&path) => return None,
            (None, Otherwise::PublicCas) => Impact::Blocking,
            _ => Impact::LeftOut,
        };
        let instead =
            "no CA of your own was found there: add any that you need to the file of `tls.ca`";
        reader.report_unsupported(impact, Some(named), instead);
        return import_file();
    }
    let mut all = certificates_in(Vec::from_iter(file.map(locate)));
    if file.is_some() && all.is_empty() {
        let instead = "it cannot be read: add its CAs to the file of `tls.ca`";
        reader.report_unsupported(Impact::LeftOut, file, instead);
    }
    for certificate in found {
        if !all.contains(&certificate) {
            all.push(certificate);
        }
    }
    let copy = reader.add_file(&format!("{directory}/cas.pem"), pem(&all), false);
    let what = format!("the CAs of this directory are copied to {copy}");
    let instead = "add and remove CAs there";
    reader.findings.replaced(&named.place, what, instead);
    Some(copy)
}

fn certificates_in(files: Vec<PathBuf>) -> Vec<X509> {
    let contents = files.iter().filter_map(|file| read_bytes(file).ok());
    contents
        .flat_map(|content| X509::stack_from_pem(&content).unwrap_or_default())
        .collect()
}

pub(super) fn is_public(path: &Path) -> bool {
    PUBLIC_CA_PATHS
        .iter()
        .any(|public| path == Path::new(public))
}

/// OpenSSL finds only the names that `c_rehash` makes, such as `5ed36f99.0` and `5ed36f99.r0`.
/// `None` if the path is no directory.
pub(super) fn hashed_files(directory: &Path) -> Option<Vec<PathBuf>> {
    let is_hashed = |name: &str| {
        name.split_once('.').is_some_and(|(hash, number)| {
            let is_hash = hash.len() == 8 && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
            is_hash && number.trim_start_matches('r').parse::<u8>().is_ok()
        })
    };
    let mut files: Vec<_> = fs::read_dir(directory)
        .ok()?
        .flatten()
        .filter(|entry| is_hashed(&entry.file_name().to_string_lossy()))
        .map(|entry| entry.path())
        .collect();
    files.sort();
    Some(files)
}

pub(super) fn pem(certificates: &[X509]) -> Vec<u8> {
    let blocks = certificates.iter().filter_map(|one| one.to_pem().ok());
    blocks.flatten().collect()
}
