//! How a user's groups are found.

use std::sync::LazyLock;

use regex::bytes::Regex;

use crate::modules::copies::pattern;
use crate::modules::draft::Draft;
use crate::tree::Setting;

const IN_CHAIN: &str = "1.2.840.113556.1.4.1941";
const MEMBER_ATTRIBUTES: [&str; 3] = ["member", "uniqueMember", "memberUid"];

static TESTED: LazyLock<Regex> = LazyLock::new(|| pattern(r"\((!|[\w-]+)"));

pub(super) fn convert(draft: &mut Draft, users_base: &str) {
    let block = draft.block;
    let own = block.block("group");
    let group = own.unwrap_or(block);
    let name = group.any(&["name_attribute", "groupname_attribute"]);
    let members = group.any(&["membership_filter", "groupmembership_filter"]);
    let listed_in = group.any(&["membership_attribute", "groupmembership_attribute"]);
    let usage = &draft.context.usage;
    // Rows of SQL may test them too.
    let are_tested =
        usage.words().any(|word| word.ends_with("ldap-group")) || usage.logins_use_type("sql");
    if !are_tested || (members.is_none() && listed_in.is_none()) {
        block.pass_over(&["group"]);
        return draft.put("groups.method", "none");
    }

    let instead =
        "see to it that `groups` finds the same ones, by its `base_dn` and `member_attributes`";
    draft.block_on(
        name.filter(|name| !name.text().eq_ignore_ascii_case("cn")),
        "test LDAP-Group by each group's cn or DN",
    );
    if let Some(group) = own {
        group.pass_over(&["cacheable_name", "cacheable_dn", "allow_dangling_group_ref"]);
        group.pass_over_if("scope", "sub");
        let filter = group.any(&["filter"]);
        draft.block_on(
            filter.filter(|filter| !tested_by(filter).is_empty()),
            instead,
        );
        let base = group
            .any(&["base_dn"])
            .filter(|base| base.text() != users_base);
        if let Some(base) = base.and_then(|base| draft.vital_expansion(&base.text(), base)) {
            draft.put("groups.base_dn", base);
        }
    }
    if let Some(attribute) = listed_in.filter(|name| !name.text().eq_ignore_ascii_case("memberOf"))
    {
        draft.put("groups.membership_attribute", attribute.text());
    }
    let Some(members) = members else {
        return draft.put("groups.method", "member-of");
    };
    let tested = tested_by(members);
    let attributes: Vec<_> = (MEMBER_ATTRIBUTES.into_iter())
        .filter(|name| tested.contains(&name.to_lowercase()))
        .collect();
    if attributes.is_empty() || attributes.len() < tested.len() {
        draft.block_on(Some(members), instead);
    } else if members.text().contains(IN_CHAIN) {
        draft.put("groups.method", "in-chain");
    } else if attributes != MEMBER_ATTRIBUTES {
        draft.put("groups.member_attributes", attributes);
    }
}

/// The attributes in a filter other than objectClass, in lower case, and `!` if it negates.
fn tested_by(filter: &Setting) -> Vec<String> {
    let text = filter.text().to_lowercase();
    let mut names: Vec<_> = (TESTED.captures_iter(text.as_bytes()))
        .map(|found| String::from_utf8_lossy(&found[1]).into_owned())
        .filter(|name| name != "objectclass")
        .collect();
    names.sort();
    names.dedup();
    names
}
