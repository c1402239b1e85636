//! The `tls` table of eap, from a `tls-config` block or, in 2.x, the `tls` method's own.

use radgate_source::read_bytes;

use super::trust::Trust;
use crate::findings::Weight;
use crate::modules::draft::Draft;
use crate::tree::{Block, Setting};

/// Says whether EAP-TLS is to be offered.
pub(super) fn convert(draft: &mut Draft, methods: &[&Block]) -> bool {
    let Some(config) = shared_config(draft, methods) else {
        draft.block.pass_over(&["tls-config"]);
        return false;
    };
    let directory = match &*draft.name {
        "eap" => "certs".into(),
        name => format!("certs/{name}"),
    };
    let trust = Trust::read(draft, config);
    identity(draft, config, &trust, &directory);
    protocol(draft, config);
    resumption(draft, config);

    let method = methods.iter().find(|method| method.name == "tls");
    if !method.is_some_and(|method| trust.is_usable(draft, method)) {
        config.pass_over(&[
            "check_crl",
            "check_all_crl",
            "allow_expired_crl",
            "ocsp",
            "verify",
        ]);
        config.pass_over(&["check_cert_cn", "check_cert_issuer"]);
        return false;
    }
    trust.write(draft, config, &directory);
    ocsp(draft, config);
    client_checks(draft, config);
    true
}

fn shared_config<'a>(draft: &Draft<'a>, methods: &[&Block]) -> Option<&'a Block> {
    let configs = draft.block.blocks("tls-config");
    let config_of = |method: &Block| match method.text("tls") {
        Some(name) => configs
            .iter()
            .copied()
            .find(|config| config.label() == name),
        None => draft.block.block("tls"),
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
            draft.report(Weight::LeftOut, &method.place, what, instead);
        }
    }
    Some(shared)
}

fn identity(draft: &mut Draft, config: &Block, trust: &Trust, directory: &str) {
    config.pass_over_if("pem_file_type", "yes");
    let completes_chain = config.switch(&["auto_chain"]).unwrap_or(true);
    if let Some(setting) = config.any(&["certificate_file"]) {
        let own = read_bytes(&draft.locate(setting)).unwrap_or_default();
        let path = match trust.completed_chain(&own).filter(|_| completes_chain) {
            Some(chain) => {
                let path = format!("{directory}/server-chain.pem");
                let path = draft.reader.keep_file(&path, chain, false);
                let what = format!("the certificate and its intermediate CAs are copied to {path}");
                draft.report(Weight::Replaced, &setting.place, what, "renew it there");
                path
            }
            None => draft.reader.adopt(setting, directory, false),
        };
        draft.put("tls.certificate", path);
    }
    let password = config.any(&["private_key_password"]);
    if let Some(setting) = config.any(&["private_key_file"]) {
        let path = draft.reader.adopt(setting, directory, true);
        draft.put("tls.key", path);
        let is_plain = read_bytes(&draft.locate(setting)).is_ok_and(|key| {
            let key = String::from_utf8_lossy(&key);
            key.contains("PRIVATE KEY") && !key.contains("ENCRYPTED")
        });
        if let Some(password) = password.filter(|_| !is_plain) {
            draft.put("tls.key_password", password.text());
        }
    }
}

fn protocol(draft: &mut Draft, config: &Block) {
    config.pass_over(&[
        "dh_file",
        "random_file",
        "include_length",
        "cipher_server_preference",
    ]);
    config.pass_over(&[
        "certdir",
        "cadir",
        "make_cert_command",
        "ca_path_reload_interval",
    ]);
    config.pass_over_if("ecdh_curve", "");
    let version = |key| config.any(&[key]).map(Setting::text);
    let (min, max) = (version("tls_min_version"), version("tls_max_version"));
    let max = max.or(config.enabled(&["disable_tlsv1_2"]).map(|_| "1.1".into()));
    config.pass_over(&["disable_tlsv1", "disable_tlsv1_1"]);
    let min = min.or(max.clone().filter(|max| max.as_str() < "1.2"));
    if min.is_none() && draft.reader.origin.is_version_2 {
        let instead = "if you still have such devices, set `tls.min_version = \"1.0\"`";
        draft.report(
            Weight::LeftOut,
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
            draft.put(ours, value);
        }
    }
    if let Some(size) = draft
        .reader
        .number(config.any(&["fragment_size"]), 200..=3000)
    {
        draft.put("fragment_size", size);
    }
}

fn resumption(draft: &mut Draft, config: &Block) {
    let cache = config.block("cache");
    match cache.filter(|cache| cache.enabled(&["enable"]).is_some()) {
        None => draft.put("resume", Vec::<String>::new()),
        Some(cache) if cache.text("lifetime").as_deref() == Some("1") => {
            draft.put("resumption_lifetime", "1h");
        }
        Some(cache) => {
            let what = "sessions resume for 2 hours at most, from memory, and are authorized again";
            draft.reader.findings.needless(&cache.place, what);
        }
    }
    config.pass_over(&["cache"]);
}

fn ocsp(draft: &mut Draft, config: &Block) {
    let Some(ocsp) = config.block("ocsp") else {
        return;
    };
    if ocsp.enabled(&["enable"]).is_none() {
        return ocsp.mark_all_read();
    }
    draft.put("tls.ocsp", toml::Table::new());
    let url = ocsp.any(&["url"]);
    if let Some(url) = ocsp.enabled(&["override_cert_url"]).and(url) {
        draft.put("tls.ocsp.url", url.text());
    }
    let timeout = ocsp
        .any(&["timeout"])
        .filter(|timeout| timeout.text() != "0");
    draft.put_seconds("tls.ocsp.timeout", timeout, 3);
    draft.put_switch("tls.ocsp.soft_fail", ocsp.switch(&["softfail"]), false);
    ocsp.pass_over_if("use_nonce", "no");
}

fn client_checks(draft: &Draft, config: &Block) {
    draft.block_on(
        config.any(&["check_cert_cn"]),
        "in the `certificate_site`, reject unless TLS-Client-Cert-Common-Name is what you expect, \
         such as `&outer.request:User-Name`",
    );
    draft.block_on(
        config.any(&["check_cert_issuer"]),
        "reject by TLS-Client-Cert-Issuer in the `certificate_site`",
    );
    draft.block_on(
        config.enabled(&["reject_unknown_intermediate_ca"])
            .or(config.any(&["verify_depth"]).filter(|depth| depth.text() != "0")),
        "reject all but the TLS-Client-Cert-Issuer values that you expect, in the `certificate_site`",
    );
    if let Some(verify) = config.block("verify") {
        verify.pass_over(&["tmpdir", "skip_if_ocsp_ok"]);
        draft.block_on(
            verify.any(&["client"]),
            "use `crl` or `ocsp`, or test the certificate's attributes in the `certificate_site`",
        );
    }
}
