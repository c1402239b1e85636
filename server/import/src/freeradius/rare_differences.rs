//! The differences that only some requests bring out, at each line that can lead to one.

use std::sync::LazyLock;

use regex::Regex;

use super::modules::Modules;
use super::tree::{Block, Item, Quote, Setting};
use super::unlang::{is_section_name, split_call};
use crate::findings::Findings;

const DIFFERENCES: &[Difference] = &[
    Difference {
        trigger: Trigger::Edit(|edit| matches!(&*edit.operator, "<=" | ">=")),
        what: "`<=` and `>=` in `update` do what unlang(5) says, whereas FreeRADIUS 3.2.1 can add the limit twice or not at all",
        instead: "see with `radgate explain` that the list is what you want",
    },
    Difference {
        trigger: Trigger::Edit(has_expansion),
        what: "an expansion that is too long for its attribute gives `fail`, and is not cut short",
        instead: "this matters only if it can pass 253 octets",
    },
    Difference {
        trigger: Trigger::Text(|text| DIGEST_OF_ATTRIBUTE.is_match(text)),
        what: "the digest of an absent attribute is that of no bytes, whereas in FreeRADIUS it is empty",
        instead: "test first that the attribute is there",
    },
    Difference {
        trigger: Trigger::Text(|text| CERTIFICATE_NAME.is_match(text)),
        what: "in a certificate's Subject and Issuer, the parts of a multi-valued RDN are joined by `/` and not by `+`",
        instead: "see to any rule that tests such a name",
    },
    Difference {
        trigger: Trigger::Module("pap"),
        what: "a stored password with an unknown `{header}` fails the login, NS-MTA-MD5 is not read, and LM-Password counts only if it is the only form",
        instead: "write `{clear}` before a password that starts with braces",
    },
    Difference {
        trigger: Trigger::Module("mschap"),
        what: "the account flag `N` admits nobody without a password, and LM-Password is never used",
        instead: "give such users an NT-Password",
    },
    Difference {
        trigger: Trigger::Module("expiration"),
        what: "a time zone in Expiration is obeyed, whereas FreeRADIUS ignores it",
        instead: "remove the zone from any value that means local time",
    },
    Difference {
        trigger: Trigger::Module("eap"),
        what: "the outer lists are filled for the name that was proved, and an accept never lets the NAS account under a borrowed name",
        instead: "see \"The proved name\" in the manual's page on EAP",
    },
];

static DIGEST_OF_ATTRIBUTE: LazyLock<Regex> = LazyLock::new(|| pattern(r"%\{(md5|sha\d+): *&"));
static CERTIFICATE_NAME: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"TLS-(Client-)?Cert-(Issuer|Subject)($|[^-])"));

struct Difference {
    trigger: Trigger,
    what: &'static str,
    instead: &'static str,
}

enum Trigger {
    /// A line of an `update` block.
    Edit(fn(&Setting) -> bool),
    /// A value or a condition.
    Text(fn(&str) -> bool),
    /// An instance of this type.
    Module(&'static str),
}

/// Goes through the sections, and the policies and instances that they call.
pub(super) fn report(root: &Block, modules: &Modules, findings: &Findings) {
    let sections = root
        .server_parts()
        .filter(|block| is_section_name(&block.name));
    let policies = ["policy", "instantiate"].map(|name| root.inner_named(name));
    let policies = policies.into_iter().flatten().flat_map(Block::inner_blocks);
    let called = policies.filter(|policy| modules.is_mentioned(split_call(&policy.label()).0));
    for block in sections.chain(called) {
        visit(block, findings);
    }
    for module in root.module_blocks() {
        if !modules.is_mentioned(&module.label()) {
            continue;
        }
        for each in DIFFERENCES {
            if matches!(each.trigger, Trigger::Module(kind) if kind == module.name) {
                findings.replaced(&module.place, each.what, each.instead);
            }
        }
        visit(module, findings);
    }
}

fn visit(block: &Block, findings: &Findings) {
    for item in &block.items {
        for each in DIFFERENCES {
            let is_triggered = match (&each.trigger, item) {
                (Trigger::Edit(test), Item::Setting(edit)) => block.name == "update" && test(edit),
                (Trigger::Text(test), _) => item.value().is_some_and(|value| test(&value.raw)),
                _ => false,
            };
            if is_triggered {
                findings.replaced(item.place(), each.what, each.instead);
            }
        }
        if let Item::Block(inner) = item {
            visit(inner, findings);
        }
    }
}

fn has_expansion(edit: &Setting) -> bool {
    let value = edit.value.as_ref();
    value.is_some_and(|value| value.quote == Quote::Double && value.raw.contains("%{"))
}

fn pattern(text: &str) -> Regex {
    Regex::new(&format!("(?i){text}")).expect("the pattern is a constant")
}
