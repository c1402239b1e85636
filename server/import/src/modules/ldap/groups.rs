//! How a user's groups are found.

use std::sync::LazyLock;

use regex::Regex;

use crate::modules::draft::Draft;
use crate::tree::Setting;

/// What 2.x searches for unless it is told otherwise.
const OLD_MEMBERS: &str = "(|(&(objectClass=groupOfNames)(member=%{LDAP-UserDN}))\
                           (&(objectClass=groupOfUniqueNames)(uniqueMember=%{LDAP-UserDN})))";

/// Each instance has its own name for the attribute, and 2.x keeps it in either list.
static USER_DN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i)%\{(\w+:)?[\w-]*LDAP-UserDN\}").expect("the pattern is a constant")
});

pub(super) fn convert(draft: &mut Draft, users_base: &str) {
    let block = draft.block;
    let own = block.block("group");
    let group = own.unwrap_or(block);
    let name = group.any(&["name_attribute", "groupname_attribute"]);
    let members = group.any(&["membership_filter", "groupmembership_filter"]);
    let listed_in = group.any(&["membership_attribute", "groupmembership_attribute"]);
    let by_default = draft.reader.origin.is_version_2.then_some(OLD_MEMBERS);
    let members_filter = members.map(Setting::text).or(by_default.map(String::from));
    if !are_tested(draft) || (members_filter.is_none() && listed_in.is_none()) {
        block.pass_over(&["group"]);
        return draft.put("groups.method", "none");
    }

    draft.block_on(
        name.filter(|name| !name.text().eq_ignore_ascii_case("cn")),
        "test LDAP-Group by each group's cn or DN",
    );
    let listed_in = listed_in.map(Setting::text).unwrap_or_default();
    if !listed_in.eq_ignore_ascii_case("memberOf") {
        draft.put("groups.membership_attribute", listed_in);
    }
    group.pass_over(&["cacheable_name", "cacheable_dn", "allow_dangling_group_ref"]);
    let kind = own.and_then(|group| group.any(&["filter"]));
    let base = own.and_then(|group| group.any(&["base_dn"]));
    if let Some(group) = own {
        group.pass_over_if("scope", "sub");
    }
    let Some(mut filter) = members_filter else {
        return draft.put("groups.method", "member-of");
    };
    if let Some(kind) = kind {
        filter = format!("(&{}{filter})", kind.text());
    }
    let filter = USER_DN.replace_all(&filter, "%{control:LDAP-UserDN}");
    let filter = match members {
        Some(setting) => draft.vital_expansion(&filter, setting),
        None => Some(filter.into_owned()),
    };
    if let Some(filter) = filter {
        draft.put("groups.filter", filter);
    }
    if let Some(base) = base.filter(|base| base.text() != users_base) {
        let instead = "give `groups` a `search_base_dn` without expansions";
        draft.block_on(
            Some(base).filter(|base| base.text().contains("%{")),
            instead,
        );
        draft.put("groups.search_base_dn", base.text());
    }
}

/// The groups of our instances add up, whereas FreeRADIUS's LDAP-Group asks just one.
fn are_tested(draft: &Draft) -> bool {
    let usage = &draft.context.usage;
    // Rows of SQL may test them too.
    let may_be_tested = usage.mentions("LDAP-Group") || usage.logins_use_type("sql");
    if !draft.reader.origin.is_version_2 {
        let own_attribute = format!("{}-LDAP-Group", draft.name);
        return (may_be_tested && draft.name == "ldap") || usage.mentions(&own_attribute);
    }
    let instances = draft
        .context
        .root
        .module_blocks()
        .filter(|block| block.name == "ldap");
    let used = instances.filter(|block| usage.logins_mention(&block.label()));
    if usage.mentions("LDAP-Group") && used.count() > 1 {
        draft.reader.findings.blocking(
            &draft.block.place,
            "LDAP-Group now holds the groups of every instance that finds the user",
            "set `groups.method = \"none\"` in those whose groups must not count",
        );
    }
    may_be_tested
}
