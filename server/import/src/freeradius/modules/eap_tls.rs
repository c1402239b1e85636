//! The `tls` table of eap, from a `tls-config` block or, in 2.x, the `tls` method's own.

use openssl::x509::{X509, X509VerifyResult};
use radgate_source::read_bytes;

use super::builder::InstanceBuilder;
use super::certificate_checks;
use crate::findings::Impact;
use crate::freeradius::authorities::{hashed_files, is_public, pem};
use crate::freeradius::tree::{Block, Setting};

const MAX_CHAIN_LENGTH: usize = 8;

/// Gives the site for logins by certificate, if EAP-TLS is to be offered.
pub(super) fn convert(builder: &mut InstanceBuilder, methods: &[&Block]) -> Option<String> {
    let Some(config) = shared_config(builder, methods) else {
        builder.block.ignore(&["tls-config"]);
        return None;
    };
    let directory = match &*builder.name {
        "eap" => "certs".into(),
        name => format!("certs/{name}"),
    };
    let trust = TrustStore::read(builder, config);
    identity(builder, config, &trust, &directory);
    protocol(builder, config);
    resumption(builder, config);

    let method = methods.iter().find(|method| method.name == "tls");
    if !method.is_some_and(|method| trust.is_usable(builder, method)) {
        config.ignore(&[
            "check_crl",
            "check_all_crl",
            "allow_expired_crl",
            "ocsp",
            "verify",
        ]);
        config.ignore(&["check_cert_cn", "check_cert_issuer"]);
        config.ignore(&["verify_depth", "reject_unknown_intermediate_ca"]);
        if let Some(method) = method {
            method.ignore(&["virtual_server"]);
        }
        return None;
    }
    trust.write(builder, config, &directory);
    ocsp(builder, config);
    client_checks(builder, config);
    Some(certificate_checks::convert(builder, config))
}

fn shared_config<'a>(builder: &InstanceBuilder<'a>, methods: &[&Block]) -> Option<&'a Block> {
    let configs = builder.block.blocks("tls-config");
    let config_of = |method: &Block| match method.text("tls") {
        Some(name) => configs
            .iter()
            .copied()
            .find(|config| config.label() == name),
        None => builder.block.block("tls"),
    };
    // Only EAP-TLS uses the CAs, so its choice counts.
    let shared = config_of(methods.last()?)?;
    for method in methods {
        if !config_of(method).is_some_and(|config| std::ptr::eq(config, shared)) {
            let what = format!(
                "`{}` now shares `{}` with the other methods",
                method.name,
                shared.label()
            );
            let instead = "make sure that its devices trust that certificate";
            builder.report(Impact::LeftOut, &method.place, what, instead);
        }
    }
    // Any of the others that a method named has just been reported.
    let others = configs
        .iter()
        .filter(|other| !std::ptr::eq(**other, shared));
    others.for_each(|other| other.mark_all_read());
    Some(shared)
}

fn identity(builder: &mut InstanceBuilder, config: &Block, trust: &TrustStore, directory: &str) {
    config.ignore_if("pem_file_type", "yes");
    let completes_chain = config.boolean(&["auto_chain"]).unwrap_or(true);
    if let Some(setting) = config.first_of(&["certificate_file"]) {
        let own = read_bytes(&builder.locate(setting)).unwrap_or_default();
        let path = match trust.completed_chain(&own).filter(|_| completes_chain) {
            Some(chain) => {
                let path = format!("{directory}/server-chain.pem");
                let path = builder.reader.add_file(&path, chain, false);
                let what = format!("the certificate and its intermediate CAs are copied to {path}");
                builder.report(Impact::Replaced, &setting.place, what, "renew it there");
                path
            }
            None => builder.reader.import_file(setting, directory, false),
        };
        builder.put("tls.certificate", path);
    }
    let password = config.first_of(&["private_key_password"]);
    if let Some(setting) = config.first_of(&["private_key_file"]) {
        let path = builder.reader.import_file(setting, directory, true);
        builder.put("tls.key", path);
        let is_plain = read_bytes(&builder.locate(setting)).is_ok_and(|key| {
            let key = String::from_utf8_lossy(&key);
            key.contains("PRIVATE KEY") && !key.contains("ENCRYPTED")
        });
        if let Some(password) = password.filter(|_| !is_plain) {
            builder.put("tls.key_password", password.text());
        }
    }
}

fn protocol(builder: &mut InstanceBuilder, config: &Block) {
    config.ignore(&[
        "dh_file",
        "random_file",
        "include_length",
        "cipher_server_preference",
    ]);
    config.ignore(&[
        "certdir",
        "cadir",
        "make_cert_command",
        "ca_path_reload_interval",
    ]);
    config.ignore_if("ecdh_curve", "");
    let version = |key| config.first_of(&[key]).map(Setting::text);
    let (min, max) = (version("tls_min_version"), version("tls_max_version"));
    let max = max.or(config.enabled(&["disable_tlsv1_2"]).map(|_| "1.1".into()));
    config.ignore(&["disable_tlsv1", "disable_tlsv1_1"]);
    let min = min.or(max.clone().filter(|max| max.as_str() < "1.2"));
    if min.is_none() && builder.reader.raddb.is_version_2 {
        let instead = "if you still have such devices, set `tls.min_version = \"1.0\"`";
        builder.report(
            Impact::LeftOut,
            &config.place,
            "TLS 1.0 and 1.1 are off",
            instead,
        );
    }
    for (ours, value, default) in [
        ("tls.min_version", min, "1.2"),
        ("tls.max_version", max, "1.3"),
        ("tls.ciphers", version("cipher_list"), "DEFAULT"),
    ] {
        if let Some(value) = value.filter(|value| value != default) {
            builder.put(ours, value);
        }
    }
    if let Some(size) = builder
        .reader
        .number(config.first_of(&["fragment_size"]), 200..=3000)
    {
        builder.put("fragment_size", size);
    }
}

fn resumption(builder: &mut InstanceBuilder, config: &Block) {
    let cache = config.block("cache");
    match cache.filter(|cache| cache.enabled(&["enable"]).is_some()) {
        None => builder.put("resume", Vec::<String>::new()),
        Some(cache) if cache.text("lifetime").as_deref() == Some("1") => {
            builder.put("resumption_lifetime", "1h");
        }
        Some(cache) => {
            let what = "sessions resume for 2 hours at most, from memory, and are authorized again";
            builder.reader.findings.not_needed(&cache.place, what);
        }
    }
    config.ignore(&["cache"]);
}

fn ocsp(builder: &mut InstanceBuilder, config: &Block) {
    let Some(ocsp) = config.block("ocsp") else {
        return;
    };
    if ocsp.enabled(&["enable"]).is_none() {
        return ocsp.mark_all_read();
    }
    builder.put("tls.ocsp", toml::Table::new());
    let url = ocsp.first_of(&["url"]);
    if let Some(url) = ocsp.enabled(&["override_cert_url"]).and(url) {
        builder.put("tls.ocsp.url", url.text());
    }
    let timeout = ocsp
        .first_of(&["timeout"])
        .filter(|timeout| timeout.text() != "0");
    builder.put_seconds("tls.ocsp.timeout", timeout, 3);
    builder.put_boolean("tls.ocsp.soft_fail", ocsp.boolean(&["softfail"]), false);
    ocsp.ignore_if("use_nonce", "no");
}

fn client_checks(builder: &InstanceBuilder, config: &Block) {
    builder.report_blocking(
        config.enabled(&["reject_unknown_intermediate_ca"])
            .or(config.first_of(&["verify_depth"]).filter(|depth| depth.text() != "0")),
        "reject all but the TLS-Client-Cert-Issuer values that you expect, in the `certificate_site`",
    );
    if let Some(verify) = config.block("verify") {
        verify.ignore(&["tmpdir", "skip_if_ocsp_ok"]);
        builder.report_blocking(
            verify.first_of(&["client"]),
            "use `crl` or `ocsp`, or test the certificate's attributes in the `certificate_site`",
        );
    }
}

/// The CAs and CRLs of `ca_file` and `ca_path`, which radgate takes as one file each.
#[derive(Default)]
struct TrustStore {
    /// Without the system's, as anybody can have a certificate from those.
    authorities: Vec<X509>,
    crls: String,
    names_public_cas: bool,
}

impl TrustStore {
    fn read(builder: &InstanceBuilder, config: &Block) -> Self {
        let mut trust = Self::default();
        for aliases in [["ca_file", "CA_file"], ["ca_path", "CA_path"]] {
            let Some(setting) = config.first_of(&aliases) else {
                continue;
            };
            let path = builder.locate(setting);
            if is_public(&path) {
                trust.names_public_cas = true;
                continue;
            }
            for file in hashed_files(&path).unwrap_or_else(|| vec![path]) {
                match read_bytes(&file) {
                    Ok(content) => trust.add(&content),
                    Err(error) => {
                        let what = format!("cannot read {}: {error}", file.display());
                        let instead = "import again once it can be read";
                        builder.report(Impact::LeftOut, &setting.place, what, instead);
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
    fn is_usable(&self, builder: &InstanceBuilder, method: &Block) -> bool {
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
        builder.report(Impact::LeftOut, &method.place, what, instead);
        !self.authorities.is_empty()
    }

    fn write(&self, builder: &mut InstanceBuilder, config: &Block, directory: &str) {
        let path = format!("{directory}/client-cas.pem");
        let path = builder
            .reader
            .add_file(&path, pem(&self.authorities), false);
        builder.put("tls.ca", path);
        config.ignore_if("allow_expired_crl", "no");
        let of_whole_chain = config.enabled(&["check_all_crl"]);
        let Some(setting) = config.enabled(&["check_crl"]) else {
            return;
        };
        if self.crls.is_empty() {
            return builder.report_blocking(
                Some(setting),
                "no CRL is among the CAs: name one in `tls.crl`",
            );
        }
        let crl_count = self.crls.matches("-----BEGIN").count();
        builder.report_blocking(
            of_whole_chain.filter(|_| crl_count < self.authorities.len()),
            "the whole chain is checked only with a CRL from its root: add one from every CA to `tls.crl`",
        );
        let path = format!("{directory}/crl.pem");
        let path = builder
            .reader
            .add_file(&path, self.crls.clone().into(), false);
        let what = format!("the CRLs are copied to {path}, which nothing renews");
        let instead = "have whatever fetches them write that file and reload radgate";
        builder.report(Impact::LeftOut, &setting.place, what, instead);
        builder.put("tls.crl", path);
    }

    /// FreeRADIUS sends the intermediates that it finds among the CAs, and radgate only those in
    /// the certificate's file. `None` if that file lacks none.
    fn completed_chain(&self, file: &[u8]) -> Option<Vec<u8>> {
        let mut chain = X509::stack_from_pem(file).ok()?;
        let given = chain.len();
        let issued = |ca: &X509, certificate: &X509| ca.issued(certificate) == X509VerifyResult::OK;
        while chain.len() < MAX_CHAIN_LENGTH {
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
