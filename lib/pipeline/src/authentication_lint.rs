//! `no-authentication`: an `authorize` section that leads to no way of checking a login.

use radgate_radius::known;

use crate::site::Listing;
use crate::usage::SiteListings;
use crate::{Build, Instance, Section};

const LINT: &str = "no-authentication";

pub(crate) fn check(instances: &[Instance], site: &SiteListings, build: &Build) {
    let Some(first) = site.listed_in(Section::Authorize).next() else {
        return;
    };
    let proposal = |listing: &Listing| instances[listing.module.0].auth_type;
    let mut has_proposal = false;
    for listing in site.listed_in(Section::Authorize) {
        let Some(auth_type) = proposal(listing) else {
            continue;
        };
        has_proposal = true;
        if !site.authenticates(auth_type, instances) {
            let name = &instances[listing.module.0].name;
            let attribute = build.dictionary.by_id(known::AUTH_TYPE);
            let method = attribute.and_then(|attribute| attribute.name_of(auth_type.into()));
            let method = method.unwrap_or(name);
            build.loader.lint(
                LINT,
                &listing.location,
                format!("`{name}` sets Auth-Type to {method}, but authenticate lists no module for that, so those logins are refused"),
                format!("list `{name}` in authenticate too"),
            );
        }
    }
    if site.proxies {
        return;
    }
    let finds_users = |section| {
        let mut listed = site.listed_in(section);
        listed.any(|listing| build.instances.may_find_users(listing.module))
    };
    let has_no_authenticate = site.listed_in(Section::Authenticate).next().is_none();
    let lets_someone_in =
        finds_users(Section::Authorize) || (has_proposal && finds_users(Section::Authenticate));
    if !lets_someone_in {
        build.loader.lint(
            LINT,
            &first.location,
            "nothing in this authorize section finds a user or a password, so every login is refused",
            "list a module that holds users, such as `files`, `sql` or `ldap`",
        );
    } else if has_no_authenticate && !has_proposal && !site.authenticates_implicitly {
        build.loader.lint(
            LINT,
            &first.location,
            "authenticate is empty and `implicit_authentication` is off, so no password is ever checked",
            "list `pap` in authorize and in authenticate",
        );
    }
}
