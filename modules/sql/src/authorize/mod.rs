//! Finds a user, and applies the items of the user, the groups and the profile.

mod differences;
mod item;
mod item_table;
mod joined;
mod layout;
mod lookup;
mod quota;
mod reply;
mod resolve;
pub(crate) mod scan;

use std::borrow::Cow;
use std::sync::Arc;

use radgate_db::number;
use radgate_pipeline::edit::{Changes, Operator, apply_changes};
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Build, Code, Context, ModuleId, Request, Scope};
use radgate_radius::text::escaped;
use radgate_radius::{AttributeId, Dictionary, Pair, known};
use radgate_source::Table;

use self::item::{Check, Item, ItemError, Patterns};
use self::lookup::{Entry, Lookup};
use self::quota::Quota;
use self::reply::{IneffectiveRows, Replies};
use crate::backend::Backend;
use crate::database::{Database, Error};
use crate::query::Binder;

const USER_PROFILE: AttributeId = AttributeId::standard(1062);

pub(crate) struct Authorize {
    lookup: Lookup,
    quotas: Vec<Quota>,
    patterns: Patterns,
    ineffective_rows: IneffectiveRows,
    read_groups: bool,
    read_profiles: bool,
    /// Whether a row of User-Password stores the password, as it did in FreeRADIUS 2.
    legacy_passwords: bool,
    expand_rows: bool,
    default_profile: Option<Vec<u8>>,
}

/// The state of one request while its entries are tried.
struct Evaluation<'a> {
    settings: &'a Authorize,
    backend: &'a Backend,
    context: Context<'a>,
    dictionary: &'a Dictionary,
    request: &'a mut Request,
    /// One for each quota.
    limits: Vec<Option<i64>>,
    has_matched: bool,
    /// What the last entry that matched said, if anything.
    falls_through: Option<bool>,
}

impl Authorize {
    pub(crate) fn load(
        table: &Table,
        queries: &Table,
        database: &Arc<Database>,
        binder: &Binder,
        build: &Build,
    ) -> Self {
        let profile = table.get("default_profile").and_then(|name| name.string());
        Self {
            lookup: Lookup::load(queries, database, binder, build),
            quotas: Quota::load_all(table, binder, build),
            patterns: Patterns::default(),
            ineffective_rows: IneffectiveRows::default(),
            read_groups: table.boolean("read_groups", true),
            read_profiles: table.boolean("read_profiles", true),
            legacy_passwords: table.boolean("legacy_passwords", false),
            expand_rows: table.boolean("expand_rows", false),
            default_profile: profile.map(Vec::from),
        }
    }

    pub(crate) async fn run(
        &self,
        store: ModuleId,
        backend: &Backend,
        name: &[u8],
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Code, Error> {
        let (database, dictionary) = (&*backend.database, context.dictionary());
        let found = self
            .lookup
            .find(database, name, dictionary, request)
            .await?;
        // A name that `safe_characters` has encoded is compared octet by octet.
        if backend.binder.encoding.safe_characters.is_none() {
            request.adopt_spelling(name, &found.stored_name);
        }
        add_memberships(&found.groups, request);
        let mut evaluation = Evaluation {
            settings: self,
            backend,
            context,
            dictionary,
            request,
            limits: vec![None; self.quotas.len()],
            has_matched: false,
            falls_through: None,
        };
        let is_listed = !found.user.checks.is_empty();

        if is_listed || (!self.lookup.reads_checks() && !found.user.replies.is_empty()) {
            evaluation.try_entry(&found.user, "user").await?;
        }
        if evaluation.has_matched || (!is_listed && !found.groups.is_empty()) {
            evaluation.request.note_found_by(store);
        }
        if evaluation.falls_through.unwrap_or(self.read_groups) {
            evaluation.try_groups(found.groups_to_try()?).await?;
        }
        let profile = evaluation
            .request
            .lists
            .control
            .value(USER_PROFILE)
            .map(Vec::from);
        if evaluation.falls_through.unwrap_or(self.read_profiles)
            && let Some(profile) = profile.as_ref().or(self.default_profile.as_ref())
        {
            let of_profile = self
                .lookup
                .find(database, profile, dictionary, evaluation.request);
            let of_profile = of_profile.await?;
            evaluation
                .request
                .lists
                .request
                .set(Pair::new(known::SQL_USER_NAME, name));
            add_memberships(&found.groups, evaluation.request);
            evaluation.try_groups(of_profile.groups_to_try()?).await?;
        }
        if !evaluation.is_within_quotas(name).await? {
            return Ok(Code::Reject);
        }
        Ok(match (evaluation.has_matched, is_listed) {
            (true, _) => Code::Ok,
            (false, true) => Code::Noop,
            (false, false) => Code::NotFound,
        })
    }
}

fn add_memberships(groups: &[Entry], request: &mut Request) {
    let lists = &mut request.lists;
    for group in groups {
        lists.request.push(Pair::new(known::SQL_GROUP, &group.name));
        let membership = Pair::new(known::GROUP_NAME, &group.name);
        if !lists.control.contains(&membership) {
            lists.control.push(membership);
        }
    }
}

impl Evaluation<'_> {
    /// The first group that matches is the last, unless it has `Fall-Through = Yes`.
    async fn try_groups(&mut self, groups: &[Entry]) -> Result<(), Error> {
        for group in groups {
            if self.try_entry(group, "group").await? && self.falls_through != Some(true) {
                break;
            }
        }
        Ok(())
    }

    /// Applies the entry if it matches, and says whether it did.
    async fn try_entry(&mut self, entry: &Entry, kind: &str) -> Result<bool, Error> {
        let owner = || format!("the {kind} `{}`", escaped(&entry.name));
        let describe =
            |list, item: &Item| format!("{list} item {} of {}", escaped(&item.id), owner());
        let item_error = |list, item: &Item, cause: ItemError| {
            Error::refused(format!("{}: {cause}", describe(list, item)))
        };
        let (mut settings, mut limits) = (Changes::new(), Vec::new());
        for row in &entry.checks {
            let item = self.expanded(row).await;
            let item = &*item.map_err(|cause| item_error("check", row, cause))?;
            if let Some(meter) = resolve::meter(item, self.context) {
                Box::pin(resolve::measure(meter, self.context, self.request)).await?;
            }
            let scope = Scope::new(self.dictionary, self.request);
            let is_named = |quota: &Quota| quota.name.as_bytes().eq_ignore_ascii_case(item.name());
            if let Some(index) = self.settings.quotas.iter().position(is_named) {
                let bad_limit = || item_error("check", item, ItemError::BadLimit);
                let limit = number(&item.text()).ok_or_else(bad_limit)?;
                limits.push((index, limit, item.symbol() == b":="));
                // If the dictionary knows the limit, policies and counters can read it too.
                if let Ok(Check::Sets(operator, pair)) =
                    item.as_check(scope, &self.settings.patterns)
                {
                    settings.push((operator, pair));
                }
                continue;
            }
            if item.name().eq_ignore_ascii_case(b"User-Password") {
                if self.settings.legacy_passwords {
                    let stored = Pair::new(known::CLEARTEXT_PASSWORD, item.text());
                    settings.push((Operator::AddIfAbsent, stored));
                }
                if item.symbol() == b"==" && self.checks_password_later(entry) {
                    continue;
                }
            }
            match item.as_check(scope, &self.settings.patterns) {
                Ok(Check::Sets(operator, pair)) => settings.push((operator, pair)),
                Ok(Check::Holds(true)) => {}
                Ok(Check::Holds(false)) => {
                    let note = || {
                        let (item, name) = (describe("check", item), escaped(item.name()));
                        Step::Note(format!("{item}, on {name}, does not hold"))
                    };
                    self.request.trace(None, note);
                    return Ok(false);
                }
                Err(cause) => return Err(item_error("check", item, cause)),
            }
        }
        // A reply item's expansion may read them.
        apply_changes(settings, &mut self.request.lists.control);
        let mut replies = Replies::default();
        for row in &entry.replies {
            let item = self.expanded(row).await;
            let item = &*item.map_err(|cause| item_error("reply", row, cause))?;
            let read = replies.read(item, self.dictionary);
            if !read.map_err(|cause| item_error("reply", item, cause))? {
                let place = describe("reply", item);
                self.settings
                    .ineffective_rows
                    .report(item, &place, self.request);
            }
        }
        self.falls_through = replies.falls_through;

        replies.apply(&mut self.request.lists.reply);
        for (index, limit, overrides) in limits {
            if overrides || self.limits[index].is_none() {
                self.limits[index] = Some(limit);
            }
        }
        self.has_matched = true;
        self.request
            .trace(None, || Step::Note(format!("{} matches", owner())));
        self.request.trace_changes(self.dictionary, None);
        Ok(true)
    }

    async fn expanded<'i>(&mut self, item: &'i Item) -> Result<Cow<'i, Item>, ItemError> {
        let text = resolve::expansion(item, self.context);
        let Some(text) = text.filter(|_| self.settings.expand_rows) else {
            return Ok(Cow::Borrowed(item));
        };
        let expanding = resolve::expand(item, text, self.backend, self.context, self.request);
        // Most logins never need its large future.
        Box::pin(expanding).await.map(Cow::Owned)
    }

    /// Whether the login has no User-Password to compare, as with CHAP, and will be checked against
    /// a password that the entry stores. An Auth-Type could have that check left out.
    fn checks_password_later(&self, entry: &Entry) -> bool {
        let (mut stores_password, mut has_auth_type) = (self.settings.legacy_passwords, false);
        for item in &entry.checks {
            let id = item.reference(self.dictionary).map(|own| own.attribute.id);
            let Ok(id) = id else { continue };
            stores_password |= known::STORED_PASSWORDS.contains(&id);
            has_auth_type |= id == known::AUTH_TYPE && !item.text().eq_ignore_ascii_case(b"Local");
        }
        stores_password && !has_auth_type && !self.request.lists.request.has(known::USER_PASSWORD)
    }

    async fn is_within_quotas(&mut self, name: &[u8]) -> Result<bool, Error> {
        let settings = self.settings;
        for (quota, limit) in settings.quotas.iter().zip(std::mem::take(&mut self.limits)) {
            let Some(limit) = limit else {
                continue;
            };
            let scope = Scope::new(self.dictionary, self.request);
            let used = quota.used(self.backend, name, scope).await?;
            if used >= limit {
                let name = &quota.name;
                self.request
                    .set_cause(format!("{name} is used up: {used} of {limit}"));
                return Ok(false);
            }
            self.request.send_name_to_nas();
            quota.limit_reply(limit.abs_diff(used), self.request);
        }
        Ok(true)
    }
}
