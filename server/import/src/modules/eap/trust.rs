//! The CAs and CRLs of `ca_file` and `ca_path`, which radgate takes as one file each.

use std::fs;
use std::path::{Path, PathBuf};

use openssl::x509::{X509, X509VerifyResult};
use radgate_source::read_bytes;

use crate::findings::Weight;
use crate::modules::draft::Draft;
use crate::tree::Block;

/// Where systems keep the public CAs.
const PUBLIC: [&str; 6] = [
    "/etc/ssl/certs",
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/ssl/certs/ca-bundle.crt",
    "/etc/ssl/cert.pem",
    "/etc/pki/tls/cert.pem",
    "/etc/pki/tls/certs/ca-bundle.crt",
];
const LONGEST_CHAIN: usize = 8;

#[derive(Default)]
pub(super) struct Trust {
    /// Without the system's, as anybody can have a certificate from those.
    authorities: Vec<X509>,
    crls: String,
    names_public_cas: bool,
}

impl Trust {
    pub(super) fn read(draft: &Draft, config: &Block) -> Self {
        let mut trust = Self::default();
        for spellings in [["ca_file", "CA_file"], ["ca_path", "CA_path"]] {
            let Some(setting) = config.any(&spellings) else {
                continue;
            };
            let path = draft.locate(setting);
            if PUBLIC.iter().any(|public| path == Path::new(public)) {
                trust.names_public_cas = true;
                continue;
            }
            for file in hashed_files(&path).unwrap_or_else(|| vec![path]) {
                match read_bytes(&file) {
                    Ok(content) => trust.add(&content),
                    Err(error) => {
                        let what = format!("cannot read {}: {error}", file.display());
                        let instead = "import again once it can be read";
                        draft.report(Weight::LeftOut, &setting.place, what, instead);
                    }
                }
            }
        }
        trust
    }

    fn add(&mut self, content: &[u8]) {
        for certificate in X509::stack_from_pem(content).unwrap_or_default() {
            if !self.authorities.contains(&certificate) {
                self.authorities.push(certificate);
            }
        }
        const BEGIN: &str = "-----BEGIN X509 CRL-----";
        const END: &str = "-----END X509 CRL-----";
        for rest in String::from_utf8_lossy(content).split(BEGIN).skip(1) {
            if let Some((body, _)) = rest.split_once(END) {
                self.crls += &format!("{BEGIN}{body}{END}\n");
            }
        }
    }

    /// Whether there is a CA of the admin's own for `method`. What is left out is reported.
    pub(super) fn is_usable(&self, draft: &Draft, method: &Block) -> bool {
        let what = match (self.authorities.is_empty(), self.names_public_cas) {
            (false, false) => return true,
            (false, true) => "certificates from the system's public CAs no longer log in",
            (true, true) => {
                "EAP-TLS is off, since it would admit certificates from every public CA"
            }
            (true, false) => "EAP-TLS is off, since it has no CA",
        };
        let instead =
            "to admit certificates, name your own CA in `tls.ca` and have \"tls\" in `methods`";
        draft.report(Weight::LeftOut, &method.place, what, instead);
        !self.authorities.is_empty()
    }

    pub(super) fn write(&self, draft: &mut Draft, config: &Block, directory: &str) {
        let path = format!("{directory}/client-cas.pem");
        let path = draft.reader.keep_file(&path, pem(&self.authorities), false);
        draft.put("tls.ca", path);
        config.pass_over_if("allow_expired_crl", "no");
        let of_whole_chain = config.enabled(&["check_all_crl"]);
        let Some(setting) = config.enabled(&["check_crl"]) else {
            return;
        };
        if self.crls.is_empty() {
            return draft.block_on(
                Some(setting),
                "no CRL is among the CAs: name one in `tls.crl`",
            );
        }
        let crl_count = self.crls.matches("-----BEGIN").count();
        draft.block_on(
            of_whole_chain.filter(|_| crl_count < self.authorities.len()),
            "the whole chain is checked only with a CRL from its root: add one from every CA to `tls.crl`",
        );
        let path = format!("{directory}/crl.pem");
        let path = draft
            .reader
            .keep_file(&path, self.crls.clone().into(), false);
        let what = format!("the CRLs are copied to {path}, which nothing renews");
        let instead = "have whatever fetches them write that file and reload radgate";
        draft.report(Weight::LeftOut, &setting.place, what, instead);
        draft.put("tls.crl", path);
    }

    /// FreeRADIUS sends the intermediates that it finds among the CAs, and radgate only those in
    /// the certificate's file. `None` if that file lacks none.
    pub(super) fn completed_chain(&self, file: &[u8]) -> Option<Vec<u8>> {
        let mut chain = X509::stack_from_pem(file).ok()?;
        let given = chain.len();
        let issued = |ca: &X509, certificate: &X509| ca.issued(certificate) == X509VerifyResult::OK;
        while chain.len() < LONGEST_CHAIN {
            let last = chain.last()?;
            match self
                .authorities
                .iter()
                .find(|ca| issued(ca, last) && !issued(ca, ca))
            {
                Some(intermediate) => chain.push(intermediate.clone()),
                None => break,
            }
        }
        (chain.len() > given).then(|| pem(&chain))
    }
}

/// OpenSSL finds only the names that `c_rehash` makes, such as `5ed36f99.0` and `5ed36f99.r0`.
/// `None` if the path is no directory.
fn hashed_files(directory: &Path) -> Option<Vec<PathBuf>> {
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

fn pem(certificates: &[X509]) -> Vec<u8> {
    let blocks = certificates.iter().filter_map(|one| one.to_pem().ok());
    blocks.flatten().collect()
}
