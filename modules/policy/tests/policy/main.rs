//! The policy language without a server: seeded properties, diagnostics and corner cases.

mod diagnostics;
mod formatting;
mod lints;
mod properties;
mod running;
#[path = "../../../../lib/pipeline/tests/pipeline/support.rs"]
mod support;

fn load(policy: impl AsRef<[u8]>) -> support::Loaded {
    let config = "[modules.policy]\n[sections]\nauthorize = ['policy']";
    support::load(
        &[radgate_module_policy::TYPE],
        config,
        &[("policy.txt", policy.as_ref())],
    )
}

fn authorize(body: &str) -> support::Loaded {
    load(format!("policy authorize {{\n{body}\n}}\n"))
}
