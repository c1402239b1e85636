use std::time::Duration;

use radgate_pipeline::{Build, SiteId};
use radgate_radius::{AttributeId, known};
use radgate_source::{Setting, Table};

use crate::protocol::Method;
use crate::tunnel::Cryptobinding;

/// OpenSSL forgets a session after this, and its bindings have no safe way to say otherwise.
const LONGEST_RESUMPTION: Duration = Duration::from_secs(2 * 3600);

/// The UPN comes first, because Active Directory's common name is a person's full name.
pub(super) const CERTIFICATE_NAMES: [(&str, AttributeId); 4] = [
    ("upn", known::TLS_CLIENT_CERT_SUBJECT_ALT_NAME_UPN),
    ("cn", known::TLS_CLIENT_CERT_COMMON_NAME),
    ("email", known::TLS_CLIENT_CERT_SUBJECT_ALT_NAME_EMAIL),
    ("dns", known::TLS_CLIENT_CERT_SUBJECT_ALT_NAME_DNS),
];

/// The keys of `[modules.eap]`, less its `tls` table.
pub(super) struct Settings {
    /// In the order in which they are preferred, so the default comes first.
    pub(super) methods: Vec<Method>,
    pub(super) inner_methods: Vec<Method>,
    pub(super) inner_site: Option<SiteId>,
    pub(super) certificate_site: Option<SiteId>,
    /// The methods whose inner request has the NAS's attributes.
    pub(super) copies_request: Vec<Method>,
    /// The methods whose inner reply goes into the accept.
    pub(super) uses_inner_reply: Vec<Method>,
    pub(super) keeps_outer_lists: bool,
    /// Where a certificate's user name is looked for, in order.
    pub(super) certificate_names: Vec<AttributeId>,
    pub(super) requires_honest_outer_name: bool,
    pub(super) cryptobinding: Cryptobinding,
    pub(super) resumable: Vec<Method>,
    pub(super) resumption_lifetime: Duration,
    pub(super) fragment_size: usize,
    pub(super) timeout: Duration,
    pub(super) max_conversations: usize,
    pub(super) max_rounds: u32,
}

impl Settings {
    pub(super) fn load(table: &Table, build: &Build) -> Self {
        let tls_methods = [Method::Peap, Method::Ttls, Method::Tls];
        let methods = method_list(table, "methods", "default_method", &tls_methods);
        // Certificates log in through a tunnel only where they may log in without one.
        let mut usual_inner = vec![Method::MsChapV2, Method::Gtc, Method::Md5];
        usual_inner.extend(methods.iter().filter(|method| **method == Method::Tls));
        let inner_methods =
            method_list(table, "inner_methods", "default_inner_method", &usual_inner);
        if let Some(setting) = table.get("inner_methods")
            && inner_methods
                .iter()
                .any(|method| matches!(method, Method::Peap | Method::Ttls))
        {
            setting.error("peap and ttls cannot run inside a tunnel");
        }
        let resumption_lifetime = table.period("resumption_lifetime", LONGEST_RESUMPTION);
        if let Some(setting) = table.get("resumption_lifetime")
            && resumption_lifetime > LONGEST_RESUMPTION
        {
            setting.error("`resumption_lifetime` can be at most 2h");
        }
        let names = choices(table, "certificate_identity", &CERTIFICATE_NAMES);
        let site = |key| table.get(key).and_then(|name| build.site(name));
        let inner_site = site("inner_site");
        Self {
            methods,
            inner_methods,
            inner_site,
            certificate_site: site("certificate_site").or(inner_site),
            copies_request: tunnels_and_tls(table, "copy_request_to_tunnel"),
            uses_inner_reply: tunnels_and_tls(table, "use_tunneled_reply"),
            keeps_outer_lists: table.boolean("keep_outer_lists", false),
            certificate_names: names.unwrap_or_else(|| CERTIFICATE_NAMES.map(|(_, id)| id).into()),
            requires_honest_outer_name: table.choice(
                "outer_identity",
                &[("any", false), ("anonymous-or-same", true)],
            ),
            cryptobinding: table.choice("cryptobinding", &Cryptobinding::NAMES),
            resumable: choices(table, "resume", &Method::NAMES[..3])
                .unwrap_or_else(|| tls_methods.into()),
            resumption_lifetime,
            fragment_size: table.integer("fragment_size", 200..=3000, 1000) as usize,
            timeout: table.period("timeout", Duration::from_secs(60)),
            max_conversations: table.integer("max_conversations", 1..=1_000_000, 16_384) as usize,
            max_rounds: table.integer("max_rounds", 4..=1000, 150) as u32,
        }
    }

    pub(super) fn offers(&self, method: Method) -> bool {
        let has_tunnel = self
            .methods
            .iter()
            .any(|outer| matches!(outer, Method::Peap | Method::Ttls));
        self.methods.contains(&method) || (has_tunnel && self.inner_methods.contains(&method))
    }
}

fn choices<T: Copy>(table: &Table, key: &'static str, names: &[(&str, T)]) -> Option<Vec<T>> {
    let items = table.get(key).and_then(Setting::list)?;
    Some(
        items
            .into_iter()
            .filter_map(|item| item.choice(names))
            .collect(),
    )
}

/// The tunnels that `key` lists, or else both. EAP-TLS has no tunnel to keep anything in or out of.
fn tunnels_and_tls(table: &Table, key: &'static str) -> Vec<Method> {
    let tunnels = [("peap", Method::Peap), ("ttls", Method::Ttls)];
    let mut methods = choices(table, key, &tunnels).unwrap_or(vec![Method::Peap, Method::Ttls]);
    methods.push(Method::Tls);
    methods
}

/// The list under `key`, with the method under `default_key` moved to its front.
fn method_list(
    table: &Table,
    key: &'static str,
    default_key: &'static str,
    usual: &[Method],
) -> Vec<Method> {
    let mut methods = choices(table, key, &Method::NAMES).unwrap_or_else(|| usual.into());
    if let Some(setting) = table.get(key).filter(|_| methods.is_empty()) {
        setting.error(format!("`{key}` needs at least one method"));
    }
    if let Some(setting) = table.get(default_key)
        && let Some(default) = setting.choice(&Method::NAMES)
    {
        match methods.iter().position(|method| *method == default) {
            Some(position) => methods[..=position].rotate_right(1),
            None => setting.error(format!("`{default}` is not among `{key}`")),
        }
    }
    methods
}
