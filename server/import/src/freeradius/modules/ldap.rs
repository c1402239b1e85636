//! ldap: its servers, and how it finds a user, attributes and groups. 2.x has at the top what 3.x
//! has in blocks.

use std::sync::LazyLock;

use radgate_pipeline::Section;
use radgate_source::Place;
use regex::Regex;

use super::builder::{Conversion, InstanceBuilder};
use crate::findings::Impact;
use crate::freeradius::raddb::{lines, place_in, read_text};
use crate::freeradius::tree::Setting;

const USUAL_FILTER: &str = "(uid=%{%{Stripped-User-Name}:-%{User-Name}})";

/// What 2.x searches for unless it is told otherwise.
const VERSION_2_MEMBERSHIP_FILTER: &str = "(|(&(objectClass=groupOfNames)(member=%{LDAP-UserDN}))\
                           (&(objectClass=groupOfUniqueNames)(uniqueMember=%{LDAP-UserDN})))";
const OPERATORS: [&str; 4] = ["=", ":=", "+=", "-="];

/// Each instance has its own name for the attribute, and 2.x keeps it in either list.
static USER_DN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i)%\{(\w+:)?[\w-]*LDAP-UserDN\}").expect("the pattern is a constant")
});

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let user = block.block("user").unwrap_or(block);
    let base = [user, block].map(|block| block.first_of(&["base_dn", "basedn"]));
    let Some(base) = base[0].or(base[1]) else {
        return builder.leave_out(Impact::Blocking, "make an ldap instance with a `base_dn`");
    };
    servers(&mut builder);
    let base_dn = builder.required_expansion(&base.text(), base);
    builder.put("base_dn", base_dn.clone().unwrap_or_default());
    let filter = user.first_of(&["filter"]);
    let filter = filter.and_then(|filter| builder.required_expansion(&filter.text(), filter));
    if let Some(filter) = filter.filter(|filter| filter != USUAL_FILTER) {
        builder.put("user_filter", filter);
    }
    match user.first_of(&["scope"]) {
        Some(scope) if matches!(&*scope.text(), "one" | "base") => {
            builder.put("scope", scope.text());
        }
        _ => user.ignore_if("scope", "sub"),
    }

    user.ignore(&["access_positive", "access_attr_used_for_allow"]);
    builder.report_blocking(
        user.first_of(&["access_attribute", "access_attr"]),
        "test the attribute in `user_filter`, and reject when the module gives notfound",
    );
    let profile = block.block("profile").unwrap_or(block);
    profile.ignore(&["base_filter"]);
    if profile.name == "profile" {
        profile.ignore(&["filter"]);
    }
    for key in [
        "default",
        "attribute",
        "default_profile",
        "profile_attribute",
    ] {
        let instead = "profiles are not read: give their items by LDAP-Group in the users file";
        builder.report_blocking(profile.first_of(&[key]), instead);
    }
    for key in ["edir", "edir_autz", "edir_account_policy_check"] {
        let instead =
            "set `password_attribute = \"\"`, so that a bind applies the directory's policy";
        builder.report_blocking(block.enabled(&[key]), instead);
    }
    for sasl in [block, user].iter().filter_map(|block| block.block("sasl")) {
        builder.report_blocking(
            sasl.first_of(&["mech"]),
            "binds are simple ones: use `bind_dn` over TLS",
        );
    }
    if let Some(setting) = block.enabled(&["read_clients"]) {
        let what = "clients are not read from LDAP";
        builder.report(
            Impact::LeftOut,
            &setting.place,
            what,
            "list them under `[clients]`",
        );
    }
    for writes in ["accounting", "post-auth"]
        .iter()
        .filter_map(|name| block.block(name))
    {
        let what = "the module never writes to the directory";
        let instead = "if it is called in this section, keep such records in SQL or with linelog";
        builder.report(Impact::LeftOut, &writes.place, what, instead);
        writes.mark_all_read();
    }
    block.ignore(&["client", "user_dn"]);
    // Only 2.x chooses a bind by itself, and only if `authenticate` can do one.
    let chooses_a_bind = block.boolean(&["set_auth_type"]).unwrap_or(true)
        && builder.reader.raddb.is_version_2
        && builder
            .context
            .usage
            .section_calls("authenticate", &block.label());
    builder.put_boolean("set_auth_type", Some(chooses_a_bind), true);
    builder.put_boolean(
        "updated_if_mapped",
        Some(!builder.reader.raddb.is_version_2),
        false,
    );

    attribute_map(&mut builder);
    groups(&mut builder, &base.text());
    builder.finish("ldap", &[Section::Authorize, Section::Authenticate])
}

fn servers(builder: &mut InstanceBuilder) {
    let block = builder.block;
    let port = block.first_of(&["port"]).map(Setting::text);
    let mut urls = Vec::new();
    for setting in block.settings("server") {
        for server in setting
            .text()
            .split([' ', ','])
            .filter(|server| !server.is_empty())
        {
            urls.push(match port.as_deref() {
                _ if server.contains("://") => server.trim_end_matches('/').to_owned(),
                Some("636") => format!("ldaps://{server}"),
                Some(port) if port != "389" && !server.contains(':') => {
                    format!("ldap://{server}:{port}")
                }
                _ => format!("ldap://{server}"),
            });
        }
    }
    let has_ldaps = urls.iter().any(|url| url.starts_with("ldaps:"));
    match &urls[..] {
        [] => builder.put("url", "ldap://localhost"),
        [only] => builder.put("url", only.as_str()),
        _ => builder.put("url", urls),
    }
    for (ours, theirs) in [("bind_dn", "identity"), ("bind_password", "password")] {
        if let Some(setting) = block.first_of(&[theirs]) {
            builder.put(ours, setting.text());
        }
    }
    tls(builder, has_ldaps);

    let options = block.block("options").unwrap_or(block);
    builder.put_seconds("timeout", options.first_of(&["res_timeout", "timeout"]), 3);
    options.ignore_if("chase_referrals", "no");
    options.ignore(&[
        "rebind",
        "srv_timelimit",
        "timelimit",
        "net_timeout",
        "ldap_debug",
    ]);
    options.ignore(&["idle", "probes", "interval"]);
    block.ignore(&["pool", "keepalive", "ldap_connections_number", "max_uses"]);
}

fn tls(builder: &mut InstanceBuilder, has_ldaps: bool) {
    let block = builder.block;
    let tls = block.block("tls").unwrap_or(block);
    let starts_tls = [tls, block].map(|each| each.enabled(&["start_tls"]).is_some());
    let starts_tls = starts_tls.contains(&true);
    if !starts_tls && !has_ldaps {
        tls.ignore(&["ca_file", "ca_path", "certificate_file", "private_key_file"]);
        return tls.ignore(&[
            "cacertfile",
            "cacertdir",
            "certfile",
            "keyfile",
            "require_cert",
        ]);
    }
    builder.put_boolean("start_tls", Some(starts_tls), false);
    // With `try`, a certificate that is shown must be good, and a server always shows one.
    let is_lax = |setting: &&Setting| matches!(&*setting.text().to_lowercase(), "never" | "allow");
    if let Some(setting) = tls.first_of(&["require_cert"]).filter(is_lax) {
        builder.put("tls.verify", false);
        builder.report(
            Impact::Replaced,
            &setting.place,
            "as before, the directory's certificate is not verified, and `check` now warns of that",
            "name its CA in `tls.ca`, and remove `tls.verify`",
        );
        tls.ignore(&["ca_file", "ca_path", "cacertfile", "cacertdir"]);
        return builder.put_client_identity(tls);
    }
    builder.put_client_tls(tls);
}

struct Mapping {
    list: String,
    /// Empty if the values are whole items.
    attribute: String,
    operator: String,
    source: String,
    place: Place,
}

/// Which attributes of an entry go where: the `update` block of 3.x, or the file of 2.x.
fn attribute_map(builder: &mut InstanceBuilder) {
    let block = builder.block;
    let mut all = Vec::new();
    for update in block.blocks("update") {
        update.mark_all_read();
        all.extend(update.inner_settings().map(|setting| {
            let target = setting.name.trim_start_matches('&');
            let (list, attribute) = match target.split_once(':') {
                Some((_, tag)) if tag.parse::<u8>().is_ok() => ("reply", target),
                parts => parts.unwrap_or(("reply", target)),
            };
            Mapping {
                list: list.into(),
                attribute: attribute.into(),
                operator: setting.operator.clone(),
                source: setting.text(),
                place: setting.place.clone(),
            }
        }));
    }
    if let Some(file) = block.first_of(&["dictionary_mapping"]) {
        all.extend(read_attribute_map(builder, file));
    }
    builder.report_blocking(
        block.first_of(&["valuepair_attribute"]),
        "name it in `reply_items`, and keep the check items in another, named in `control_items`",
    );
    builder.report_blocking(
        block.enabled(&["compare_check_items"]),
        "map the attributes to control, and compare them with the request in a policy",
    );

    let mut password = block.first_of(&["password_attribute"]).map(Setting::text);
    for mapped in all {
        if mapped
            .attribute
            .eq_ignore_ascii_case("Password-With-Header")
            && password.is_none()
        {
            password = Some(mapped.source);
        } else {
            mapped.write(builder);
        }
    }
    if password.as_deref() != Some("userPassword") {
        builder.put("password_attribute", password.unwrap_or_default());
    }
}

fn read_attribute_map(builder: &InstanceBuilder, setting: &Setting) -> Vec<Mapping> {
    let path = builder.locate(setting);
    let Ok(text) = read_text(&path) else {
        builder.report_blocking(Some(setting), "import again once the file can be read");
        return Vec::new();
    };
    let read = |(line, number): (&[u8], u32)| {
        let line = String::from_utf8_lossy(line);
        let mut words = line.split_whitespace();
        let list = match &*words.next()?.to_lowercase() {
            "checkitem" => "control",
            "replyitem" => "reply",
            _ => return None,
        };
        Some(Mapping {
            list: list.into(),
            attribute: words.next()?.replace("$GENERIC$", ""),
            source: words.next()?.into(),
            // A comparison is made only with `compare_check_items`.
            operator: words
                .next()
                .filter(|word| OPERATORS.contains(word))
                .unwrap_or("=")
                .into(),
            place: place_in(&path, number, builder.reader.raddb),
        })
    };
    lines(&text).zip(1..).filter_map(read).collect()
}

impl Mapping {
    fn write(self, builder: &mut InstanceBuilder) {
        let name = self.attribute.split(':').next().unwrap_or_default();
        let is_plain = self
            .source
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || letter == '-');
        let is_known = builder.context.dictionary.by_name(name).is_some();
        let mut target = format!("{}:{}", self.list, self.attribute);
        if self.operator != ":=" {
            target += &format!(" {}", self.operator);
        }
        let is_plain = is_plain && OPERATORS.contains(&&*self.operator);
        let items = format!("{}_items", self.list);
        let is_taken = builder
            .table
            .get("attributes")
            .is_some_and(|mapped| mapped.get(&target).is_some());
        match &*self.list {
            "control" | "reply" | "request"
                if name.is_empty() && is_plain && !builder.table.contains_key(&items) =>
            {
                builder.put(&items, self.source);
            }
            "control" | "reply" | "request" if is_known && is_plain && !is_taken => {
                builder.put_at(&["attributes", &target], self.source);
            }
            list => {
                // 2.x maps each hash from two attributes, and a missing password only refuses.
                let restricts = list != "reply" && !name.ends_with("-Password");
                let impact = if restricts {
                    Impact::Blocking
                } else {
                    Impact::LeftOut
                };
                let what = format!("this mapping to `{target}` is not carried over");
                let instead = "if entries use it, read it with `%{ldap:...}` in a policy";
                builder.report(impact, &self.place, what, instead);
            }
        }
    }
}

/// How a user's groups are found.
fn groups(builder: &mut InstanceBuilder, users_base: &str) {
    let block = builder.block;
    let own = block.block("group");
    let group = own.unwrap_or(block);
    let name = group.first_of(&["name_attribute", "groupname_attribute"]);
    let members = group.first_of(&["membership_filter", "groupmembership_filter"]);
    let listed_in = group.first_of(&["membership_attribute", "groupmembership_attribute"]);
    let by_default = builder
        .reader
        .raddb
        .is_version_2
        .then_some(VERSION_2_MEMBERSHIP_FILTER);
    let members_filter = members.map(Setting::text).or(by_default.map(String::from));
    if !are_groups_tested(builder) || (members_filter.is_none() && listed_in.is_none()) {
        if let Some(group) = own {
            let what = "no groups are read, since nothing tests or finds them";
            builder.reader.findings.not_needed(&group.place, what);
            group.mark_all_read();
        }
        return builder.put("groups.method", "none");
    }

    builder.report_blocking(
        name.filter(|name| !name.text().eq_ignore_ascii_case("cn")),
        "test LDAP-Group by each group's cn or DN",
    );
    let listed_in = listed_in.map(Setting::text).unwrap_or_default();
    if !listed_in.eq_ignore_ascii_case("memberOf") {
        builder.put("groups.membership_attribute", listed_in);
    }
    group.ignore(&["cacheable_name", "cacheable_dn", "allow_dangling_group_ref"]);
    let kind = own.and_then(|group| group.first_of(&["filter"]));
    let base = own.and_then(|group| group.first_of(&["base_dn"]));
    if let Some(group) = own {
        group.ignore_if("scope", "sub");
    }
    let Some(mut filter) = members_filter else {
        return builder.put("groups.method", "member-of");
    };
    if let Some(kind) = kind {
        filter = format!("(&{}{filter})", kind.text());
    }
    let filter = USER_DN.replace_all(&filter, "%{control:LDAP-UserDN}");
    let filter = match members {
        Some(setting) => builder.required_expansion(&filter, setting),
        None => Some(filter.into_owned()),
    };
    if let Some(filter) = filter {
        builder.put("groups.filter", filter);
    }
    if let Some(base) = base.filter(|base| base.text() != users_base) {
        let instead = "give `groups` a `search_base_dn` without expansions";
        builder.report_blocking(
            Some(base).filter(|base| base.text().contains("%{")),
            instead,
        );
        builder.put("groups.search_base_dn", base.text());
    }
}

/// The groups of our instances add up, whereas FreeRADIUS's LDAP-Group asks just one.
fn are_groups_tested(builder: &InstanceBuilder) -> bool {
    let usage = &builder.context.usage;
    // Rows of SQL may test them too.
    let may_be_tested = usage.mentions("LDAP-Group") || usage.logins_use_type("sql");
    if !builder.reader.raddb.is_version_2 {
        let own_attribute = format!("{}-LDAP-Group", builder.name);
        return (may_be_tested && builder.name == "ldap") || usage.mentions(&own_attribute);
    }
    let instances = builder
        .context
        .root
        .module_blocks()
        .filter(|block| block.name == "ldap");
    let used = instances.filter(|block| usage.logins_mention(&block.label()));
    if usage.mentions("LDAP-Group") && used.count() > 1 {
        builder.reader.findings.blocking(
            &builder.block.place,
            "LDAP-Group now holds the groups of every instance that finds the user",
            "set `groups.method = \"none\"` in those whose groups must not count",
        );
    }
    may_be_tested
}
