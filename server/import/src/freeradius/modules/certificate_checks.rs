//! What FreeRADIUS asks of a certificate beyond its chain, as a policy of the `certificate_site`.

use std::sync::LazyLock;

use radgate_pipeline::Section;
use radgate_radius::text::escaped;
use radgate_source::Place;
use regex::Regex;
use toml::{Table, Value};

use super::builder::InstanceBuilder;
use super::usage::words_of;
use crate::findings::Impact;
use crate::freeradius::tree::{Block, Setting};
use crate::output::{CERTIFICATE_SITE, DEFAULT_SITE, File, ModuleConfig, Sections, one_line};

const INSTANCE: &str = "certificate-checks";
const FILE: &str = "certificate-checks.txt";

/// In the certificate's own request, these are made from the certificate.
static DEVICE_NAME: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"%\{((?:Stripped-)?User-Name|Realm)\}").expect("the pattern is a constant")
});

/// A condition that a login must meet, and the setting that asks for it.
struct Check<'a> {
    place: &'a Place,
    condition: String,
}

/// Gives the site that logins by certificate run. `config` is the block with the CAs.
pub(super) fn convert(builder: &mut InstanceBuilder, config: &Block) -> String {
    let server = builder.block.block("tls");
    let server = server.and_then(|method| method.first_of(&["virtual_server"]));
    let site = server.map_or(CERTIFICATE_SITE.into(), Setting::text);
    builder.put("certificate_site", site.as_str());
    let is_own_site = has_site_to_itself(builder, &site);

    let mut checks = Vec::new();
    if let Some(setting) = server {
        if is_own_site && decides_in_authorize(builder, &site) {
            let what = "in this site, User-Name is now the certificate's name";
            let instead = "the name that the device gave is `outer.request:User-Name`";
            builder.report(Impact::Replaced, &setting.place, what, instead);
            checks.push(Check {
                place: &setting.place,
                condition: "control:Auth-Type == Accept".into(),
            });
        } else {
            builder.report_blocking(
                server,
                "that site now gets the certificate's name as User-Name, and admits without `Auth-Type := Accept`: have its authorize reject the others",
            );
        }
    }
    let issuer = config.first_of(&["check_cert_issuer"]);
    match issuer.filter(|_| is_own_site) {
        Some(setting) => checks.push(Check {
            place: &setting.place,
            condition: format!("TLS-Client-Cert-Issuer == {}", literal(&setting.text())),
        }),
        None => builder.report_blocking(
            issuer,
            "reject by TLS-Client-Cert-Issuer in the `certificate_site`",
        ),
    }
    let name = config.first_of(&["check_cert_cn"]);
    match name.filter(|_| is_own_site).and_then(common_name_check) {
        Some(check) => {
            checks.push(check);
            builder.put("certificate_identity", vec!["cn"]);
        }
        None => builder.report_blocking(
            name,
            "in the `certificate_site`, reject unless TLS-Client-Cert-Common-Name is what you expect, \
             such as `&outer.request:User-Name`",
        ),
    }
    if !checks.is_empty() {
        builder.files.push(File {
            path: FILE.into(),
            content: policy(&checks).into(),
            is_secret: false,
        });
    }
    site
}

/// Lists the policy that [`convert`] has written, if any, and gives its instance.
pub(crate) fn list_in_site(
    modules: &[ModuleConfig],
    sections: &mut Sections,
) -> Option<ModuleConfig> {
    let is_the_policy = |file: &File| file.path.as_os_str() == FILE;
    let eap = modules
        .iter()
        .find(|module| module.files.iter().any(is_the_policy))?;
    let name = eap.table.get("certificate_site")?.as_str()?;
    let site = sections.others.iter_mut().find(|site| site.name == name)?;
    let list = site.table.entry(Section::PostAuth.name());
    if let Value::Array(entries) = list.or_insert(Value::Array(Vec::new())) {
        // At the head, where no `return` can skip it.
        entries.insert(0, INSTANCE.into());
    }
    Some(ModuleConfig {
        name: INSTANCE.into(),
        table: Table::from_iter([
            ("type".into(), "policy".into()),
            ("filename".into(), FILE.into()),
        ]),
        files: Vec::new(),
        sections: vec![Section::PostAuth],
    })
}

/// Whether nothing but this instance's logins by certificate can reach the site.
fn has_site_to_itself(builder: &InstanceBuilder, site: &str) -> bool {
    let (root, usage) = (builder.context.root, &builder.context.usage);
    let offers_certificates = |module: &&Block| {
        module.name == "eap"
            && module.inner_named("tls").next().is_some()
            && usage.mentions(&module.label())
    };
    let listens =
        |server: &Block| server.label() == site && server.inner_named("listen").next().is_some();
    site != DEFAULT_SITE
        && root.module_blocks().filter(offers_certificates).count() <= 1
        && !root.inner_named("server").any(listens)
        && references_to(site, root) <= 1
}

fn references_to(site: &str, block: &Block) -> usize {
    let names_it = |setting: &&Setting| setting.name == "virtual_server" && setting.text() == site;
    let inner = block.inner_blocks().map(|inner| references_to(site, inner));
    block.inner_settings().filter(names_it).count() + inner.sum::<usize>()
}

/// radgate runs no `authenticate` for a certificate, and gives the site another User-Name.
fn decides_in_authorize(builder: &InstanceBuilder, site: &str) -> bool {
    let mut servers = builder.context.root.inner_named("server");
    servers
        .find(|server| server.label() == site)
        .is_some_and(|server| {
            let mut sections = server.inner_named("authenticate");
            sections.all(|section| section.items.is_empty())
                && !words_of(server)
                    .iter()
                    .any(|word| word.ends_with("user-name"))
        })
}

/// `None` if the expected name draws on more than the name that the device gave.
fn common_name_check(setting: &Setting) -> Option<Check<'_>> {
    let text = setting.text();
    let rest = DEVICE_NAME
        .replace_all(&text.replace("%{%{", "%{"), "")
        .into_owned();
    if rest.contains('%') {
        return None;
    }
    let expected = DEVICE_NAME.replace_all(&text, "%{outer.request:$1}");
    Some(Check {
        place: &setting.place,
        condition: format!(
            "TLS-Client-Cert-Common-Name == expand {}",
            literal(&expected)
        ),
    })
}

fn policy(checks: &[Check]) -> String {
    let mut text = String::from("# radgate: allow-file(early-return)\npolicy post-auth {\n");
    for Check { place, condition } in checks {
        let place = one_line(&place.to_string());
        text += &format!(
            "    # From {place}\n    if (!({condition})) {{\n        return reject\n    }}\n"
        );
    }
    text + "    return noop\n}\n"
}

fn literal(text: &str) -> String {
    format!("\"{}\"", escaped(text.as_bytes()))
}
