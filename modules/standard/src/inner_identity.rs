use radgate_pipeline::{Code, Context, Module, ModuleType, Outcome, Request};
use radgate_radius::known;

pub(crate) const TYPE: ModuleType =
    ModuleType::new("inner_identity", |_, _, _| Some(Box::new(InnerIdentity)))
        .with_default_instances(&["inner_identity"])
        .safe_in_dry_run()
        .declaring_reply_items();

/// The NAS and every proxy know a login by its outer name, so that must not mislead them.
struct InnerIdentity;

impl Module for InnerIdentity {
    fn run<'a>(&'a self, _: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let lists = &request.lists;
        let outer = lists.outer.as_ref();
        let outer = outer.and_then(|outer| outer.request.value(known::USER_NAME));
        let objection = match (outer, lists.request.value(known::USER_NAME)) {
            (Some(outer), Some(inner)) => objection(outer, inner),
            _ => Some("there is no name outside a tunnel and another inside it"),
        };
        match objection {
            Some(objection) => {
                request.set_cause(objection);
                Code::Reject.into()
            }
            None => Code::Noop.into(),
        }
    }
}

fn objection(outer: &[u8], inner: &[u8]) -> Option<&'static str> {
    if outer == inner {
        return None;
    }
    let outer_realm = realm_of(outer);
    let is_bare_realm = outer.starts_with(b"@") && outer_realm.is_some();
    if !is_bare_realm && !outer.starts_with(b"anon") {
        return Some("the outer name is neither anonymous nor the inner one");
    }
    let (outer_realm, inner_realm) = outer_realm.zip(realm_of(inner))?;
    match inner_realm.strip_suffix(outer_realm) {
        Some([] | [.., b'.']) => None,
        _ => Some("the inner realm is not within the outer one"),
    }
}

fn realm_of(name: &[u8]) -> Option<&[u8]> {
    let at = name.iter().rposition(|&byte| byte == b'@')?;
    Some(&name[at + 1..]).filter(|realm| !realm.is_empty())
}
