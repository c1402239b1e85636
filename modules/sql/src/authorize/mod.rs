//! Finds a user, and applies the items of the user, the groups and the profile.

mod item;
mod joined;
mod layout;
mod lookup;
mod quota;
mod reply;

use std::sync::Arc;

use radgate_db::number;
use radgate_pipeline::edit::{Changes, apply_changes};
use radgate_pipeline::trace::Step;
use radgate_pipeline::{Build, Code, Identity, ModuleId, Request, Scope};
use radgate_radius::text::escaped;
use radgate_radius::{AttributeId, Dictionary, Pair, known};
use radgate_source::Table;

use self::item::{Check, Item, ItemError, Patterns};
use self::lookup::{Entry, Lookup};
use self::quota::Quota;
use self::reply::{IneffectiveRows, Replies};
use crate::database::{Database, Error};
use crate::query::Binder;

const USER_PROFILE: AttributeId = AttributeId::standard(1062);

pub(crate) struct Authorize {
    binder: Binder,
    lookup: Lookup,
    quotas: Vec<Quota>,
    patterns: Patterns,
    ineffective_rows: IneffectiveRows,
    read_groups: bool,
    default_profile: Option<Vec<u8>>,
}

/// The state of one request while its entries are tried.
struct Evaluation<'a> {
    settings: &'a Authorize,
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
            binder: binder.clone(),
            lookup: Lookup::load(queries, database, binder, build),
            quotas: Quota::load_all(&table.table("quotas"), binder, build),
            patterns: Patterns::default(),
            ineffective_rows: IneffectiveRows::default(),
            read_groups: table.boolean("read_groups", true),
            default_profile: profile.map(Vec::from),
        }
    }

    pub(crate) async fn run(
        &self,
        store: ModuleId,
        database: &Database,
        name: &[u8],
        dictionary: &Dictionary,
        request: &mut Request,
    ) -> Result<Code, Error> {
        let found = self
            .lookup
            .find(database, name, dictionary, request)
            .await?;
        // A name that `safe_characters` has encoded is compared octet by octet.
        if self.binder.encoding.safe_characters.is_none() {
            request.adopt_spelling(name, &found.stored_name);
        }
        add_memberships(&found.groups, request);
        let mut evaluation = Evaluation {
            settings: self,
            dictionary,
            request,
            limits: vec![None; self.quotas.len()],
            has_matched: false,
            falls_through: None,
        };
        let is_listed = !found.user.checks.is_empty();

        if is_listed || (!self.lookup.reads_checks() && !found.user.replies.is_empty()) {
            evaluation.try_entry(&found.user, "user")?;
        }
        if evaluation.has_matched || (!is_listed && !found.groups.is_empty()) {
            evaluation.request.note_found_by(store);
        }
        if evaluation.falls_through.unwrap_or(self.read_groups) {
            evaluation.try_groups(found.groups_to_try()?)?;
        }
        let profile = evaluation
            .request
            .lists
            .control
            .value(USER_PROFILE)
            .map(Vec::from);
        if evaluation.falls_through != Some(false)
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
            evaluation.try_groups(of_profile.groups_to_try()?)?;
        }
        if !evaluation.is_within_quotas(database, name).await? {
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
    fn try_groups(&mut self, groups: &[Entry]) -> Result<(), Error> {
        for group in groups {
            if self.try_entry(group, "group")? && self.falls_through != Some(true) {
                break;
            }
        }
        Ok(())
    }

    /// Applies the entry if it matches, and says whether it did.
    fn try_entry(&mut self, entry: &Entry, kind: &str) -> Result<bool, Error> {
        let owner = || format!("the {kind} `{}`", escaped(&entry.name));
        let describe =
            |list, item: &Item| format!("{list} item {} of {}", escaped(&item.id), owner());
        let item_error = |list, item, cause: ItemError| {
            Error::refused(format!("{}: {cause}", describe(list, item)))
        };
        let (mut settings, mut limits) = (Changes::new(), Vec::new());
        for item in &entry.checks {
            let is_named = |quota: &Quota| quota.name.as_bytes().eq_ignore_ascii_case(item.name());
            if let Some(index) = self.settings.quotas.iter().position(is_named) {
                let bad_limit = || item_error("check", item, ItemError::BadLimit);
                let limit = number(&item.text()).ok_or_else(bad_limit)?;
                limits.push((index, limit, item.symbol() == b":="));
                continue;
            }
            let scope = Scope::new(self.dictionary, self.request);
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
        let mut replies = Replies::default();
        for item in &entry.replies {
            let read = replies.read(item, self.dictionary);
            if !read.map_err(|cause| item_error("reply", item, cause))? {
                let place = describe("reply", item);
                self.settings
                    .ineffective_rows
                    .report(item, &place, self.request);
            }
        }
        self.falls_through = replies.falls_through;

        let lists = &mut self.request.lists;
        apply_changes(settings, &mut lists.control);
        replies.apply(&mut lists.reply);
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

    async fn is_within_quotas(&mut self, database: &Database, name: &[u8]) -> Result<bool, Error> {
        let settings = self.settings;
        for (quota, limit) in settings.quotas.iter().zip(std::mem::take(&mut self.limits)) {
            let Some(limit) = limit else {
                continue;
            };
            let scope = Scope::new(self.dictionary, self.request);
            let used = quota.used(database, &settings.binder, name, scope).await?;
            if used >= limit {
                let name = &quota.name;
                self.request
                    .set_cause(format!("{name} is used up: {used} of {limit}"));
                return Ok(false);
            }
            // Or the NAS would account under the outer name, and the quota would never be used up.
            let is_after_tunnel = matches!(self.request.identity(), Identity::Proved(_));
            let is_inner = self.request.is_inner();
            let lists = &mut self.request.lists;
            if (is_inner || is_after_tunnel) && !lists.reply.has(known::USER_NAME) {
                lists
                    .reply
                    .extend(lists.request.find(known::USER_NAME).cloned());
            }
            quota.limit_reply(limit.abs_diff(used), self.request);
        }
        Ok(true)
    }
}
