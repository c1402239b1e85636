//! The items that would not do in radgate what they did in FreeRADIUS.

use radgate_pipeline::{ListName, Reference};

use super::line::Item;
use crate::modules::draft::Draft;

/// The settings that `=` among the check items sets in FreeRADIUS too.
const SET_BY_EQUALS: [&str; 4] = [
    "Auth-Type",
    "Crypt-Password",
    "Expiration",
    "Strip-User-Name",
];

/// What is wrong, and what to do instead.
pub(super) fn objection_to(item: &Item, is_check: bool, draft: &Draft) -> Option<(String, String)> {
    let name = item.attribute.split(':').next().unwrap_or_default();
    if item.is("LDAP-Group") && item.operator == "!=" && !draft.reader.origin.is_version_2 {
        return Some((
            "in an entry, FreeRADIUS 3.2 takes `LDAP-Group !=` to hold for members too".into(),
            "keep the item if members are to be spared, or else remove it".into(),
        ));
    }
    let groups = [("LDAP-Group", "ldap"), ("SQL-Group", "sql")];
    if let Some((_, kind)) = groups.iter().find(|(attribute, _)| item.is(attribute)) {
        if draft
            .context
            .usage
            .always_runs_before(kind, &draft.block.label())
        {
            return None;
        }
        return Some((
            format!("`{name}` is tested where the {kind} module may not have run yet"),
            format!(
                "run {kind} before `{}`, since it finds the groups",
                draft.name
            ),
        ));
    }
    let (problem, instead) =
        of_meaning(item, is_check).or_else(|| of_spelling(item, name, is_check, draft))?;
    // A word without a hyphen may be a piece of a password that lacks its quotes.
    let shown = if name.contains('-') || draft.context.dictionary.by_name(name).is_some() {
        format!("`{name}`")
    } else {
        "an attribute here".to_owned()
    };
    Some((format!("{shown} {problem}"), instead.to_owned()))
}

fn of_meaning(item: &Item, is_check: bool) -> Option<(&'static str, &'static str)> {
    let compares = !matches!(item.operator, ":=" | "+=" | "=");
    if item.is_any(&["Group", "Group-Name"]) {
        Some((
            "tests the system's groups, which radgate does not read",
            "name the users in the file, or test LDAP-Group or SQL-Group",
        ))
    } else if item.is("EAP-Type") && !compares {
        Some((
            "does not hold a user to that method",
            "refuse the others in a policy of the inner site, by `outer.request:EAP-Type`",
        ))
    } else if item.is("Auth-Type") && item.has_value(&["System", "PAM", "Unix"]) {
        Some((
            "checks the system's accounts, which radgate does not read",
            "give the users a Crypt-Password, or check them with the ldap or exec module",
        ))
    } else if compares
        && (item.is_any(&["Auth-Type", "Login-Time"])
            || (item.is("Expiration") && item.operator != "=="))
    {
        Some((
            "is compared, which in radgate never holds",
            "set it with `:=`",
        ))
    } else if item.is("Fall-Through") && is_check {
        Some(("counts only among the reply items", "move it there"))
    } else if item.is_any(&["Exec-Program", "Exec-Program-Wait"]) {
        Some((
            "runs a program, which an entry cannot do",
            "make an exec instance of it, call that from a policy, and remove the item",
        ))
    } else {
        None
    }
}

fn of_spelling(
    item: &Item,
    name: &str,
    is_check: bool,
    draft: &Draft,
) -> Option<(&'static str, &'static str)> {
    let Some(attribute) = draft.context.dictionary.by_name(name) else {
        return Some((
            "is unknown to radgate",
            "define a vendor's attribute in `dictionary`; do what one of FreeRADIUS's own did in a policy",
        ));
    };
    // Auth-Type gets more values from the modules' names.
    let is_named = attribute.value_names().next().is_some() && !item.is("Auth-Type");
    let is_literal = !item.operator.ends_with(['~', '*']) && !item.value.contains(&b'%');
    if is_named && is_literal && !attribute.tagged && attribute.parse(item.unquoted(), 0).is_err() {
        return Some(("has no such value", "write its number in the copy"));
    }
    let is_setting = Reference::new(ListName::Request, attribute, None).is_setting();
    if is_check && item.operator == "=" && is_setting && !item.is_any(&SET_BY_EQUALS) {
        return Some((
            "is set by `=`, where FreeRADIUS compared it with the request",
            "write `:=` if the entry is meant to apply, or else remove the entry",
        ));
    }
    None
}
