//! The findings of a replay, added up within a fixed size, and printed as text or JSON.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};
use radgate_radius::Octets;
use radgate_radius::text::append_quoted;
use serde_json::{Map, Value, json};

use super::arrival::Unusable;
use super::change::{Change, ListChange};
use super::comparison::{Cause, Origin};
use super::finding::{Difference, Replayed};
use super::recorded::{InputPlace, Skip, Skipped};
use crate::tools::output::counted;

const MAX_GROUPS: usize = 10_000;
const MAX_CHANGES_IN_GROUP: usize = 16;
const MAX_UNKNOWN_NAMES: usize = 20;
const MAX_EXAMPLES: usize = 3;
/// Over all groups. Beyond it, the numbers of users are lower bounds.
const MAX_USERS: usize = 3_000_000;
const MAX_LISTED: usize = 100_000;
/// Raised when a member changes its meaning or goes away. New members may appear at any time.
const JSON_VERSION: u32 = 1;
const SHOWN_GROUPS: usize = 50;
const SHOWN_CHANGES: usize = 4;

#[derive(Default)]
pub struct Report {
    has_old: bool,
    /// If they are wanted, the earliest requests that differ, by their positions.
    listed: Option<BTreeMap<u64, Listed>>,
    replayed: u64,
    different: u64,
    assumed_answers: u64,
    /// Requests for which a module was not run that could have decided the answer.
    assumed_verdicts: u64,
    /// How many of those each instance accounts for.
    modules_not_run: BTreeMap<String, u64>,
    inferred_causes: u64,
    /// Requests that differ because of a line for which there was no room.
    ungrouped: u64,
    pub(super) skipped: Skipped,
    /// The first, by the alphabet, of the attributes that were left out of detail records.
    unknown_names: BTreeSet<String>,
    groups: HashMap<Origin, Group>,
    /// Hashes of a cause and a user.
    users: HashSet<u64>,
}

struct Listed {
    origin: Origin,
    place: InputPlace,
    user: Octets,
    outcome: [&'static str; 2],
}

/// The requests that differ because of one line.
struct Group {
    /// As found for the earliest request, whose position is `first`.
    cause: Arc<Cause>,
    first: u64,
    requests: u64,
    users: u64,
    /// The earliest users, each with the position of a request.
    examples: Vec<(u64, Octets)>,
    changes: Vec<ChangeCount>,
}

struct ChangeCount {
    change: Change,
    requests: u64,
    first: u64,
}

impl Report {
    pub(super) fn new(has_old: bool, lists_requests: bool) -> Self {
        Self {
            has_old,
            listed: lists_requests.then(BTreeMap::new),
            ..Self::default()
        }
    }

    pub(crate) fn replayed(&self) -> u64 {
        self.replayed
    }

    pub(crate) fn has_differences(&self) -> bool {
        self.different > 0
    }

    /// How many requests were treated alike only as far as anyone can tell during an outage.
    pub(crate) fn not_compared(&self) -> u64 {
        self.skipped.counts.get(&Skip::Outage).copied().unwrap_or(0)
    }

    pub(super) fn add(
        &mut self,
        position: u64,
        place: InputPlace,
        finding: Result<Replayed, Unusable>,
    ) {
        match finding {
            Ok(replayed) => {
                let is_not_compared = !replayed.outages.is_empty() && replayed.difference.is_none();
                for outage in replayed.outages {
                    self.skipped.note(0, outage);
                }
                if is_not_compared {
                    return self.skipped.count(Skip::Outage);
                }
                self.replayed += 1;
                self.assumed_answers += u64::from(replayed.answer_is_assumed);
                self.assumed_verdicts += u64::from(!replayed.modules_not_run.is_empty());
                for name in replayed.modules_not_run {
                    *self.modules_not_run.entry(name).or_default() += 1;
                }
                self.unknown_names.extend(replayed.unknown_names);
                while self.unknown_names.len() > MAX_UNKNOWN_NAMES {
                    self.unknown_names.pop_last();
                }
                if let Some(difference) = replayed.difference {
                    self.list(position, place, &difference);
                    self.add_difference(position, difference);
                }
            }
            Err(Unusable { reason, note }) => {
                self.skipped.count(reason);
                if let Some((line, text)) = note {
                    self.skipped.note(line, text);
                }
            }
        }
    }

    fn list(&mut self, position: u64, place: InputPlace, difference: &Difference) {
        let Some(listed) = &mut self.listed else {
            return;
        };
        let request = Listed {
            origin: difference.cause.origin.clone(),
            place,
            user: difference.user.clone(),
            outcome: difference.change.outcome,
        };
        listed.insert(position, request);
        if listed.len() > MAX_LISTED {
            listed.pop_last();
        }
    }

    fn listed_by_origin(&self) -> HashMap<&Origin, Vec<&Listed>> {
        let mut by_origin: HashMap<_, Vec<_>> = HashMap::default();
        for request in self.listed.iter().flat_map(BTreeMap::values) {
            by_origin.entry(&request.origin).or_default().push(request);
        }
        by_origin
    }

    fn add_difference(&mut self, position: u64, difference: Difference) {
        let Difference {
            user,
            change,
            cause,
            cause_is_inferred,
        } = difference;
        self.different += 1;
        self.inferred_causes += u64::from(cause_is_inferred);
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&cause.origin) {
            self.ungrouped += 1;
            return;
        }
        let is_new_user = !user.is_empty()
            && self.has_exact_users()
            && self
                .users
                .insert(FixedState::default().hash_one((&cause.origin, &user)));
        let group = self
            .groups
            .entry(cause.origin.clone())
            .or_insert_with(|| Group {
                cause: cause.clone(),
                first: position,
                requests: 0,
                users: 0,
                examples: Vec::new(),
                changes: Vec::new(),
            });
        if position < group.first {
            (group.first, group.cause) = (position, cause);
        }
        group.requests += 1;
        group.users += u64::from(is_new_user);
        group.add_example(position, user);
        group.add_change(position, change);
    }

    fn has_exact_users(&self) -> bool {
        self.users.len() < MAX_USERS
    }

    /// The largest first.
    fn groups(&self) -> Vec<&Group> {
        let mut groups: Vec<_> = self.groups.values().collect();
        groups.sort_by_key(|group| (Reverse(group.requests), group.first));
        groups
    }
}

impl Group {
    /// Batches finish in any order, which must not decide the examples.
    fn add_example(&mut self, position: u64, user: Octets) {
        let is_late = self
            .examples
            .get(MAX_EXAMPLES - 1)
            .is_some_and(|(last, _)| *last < position);
        if is_late || user.is_empty() {
            return;
        }
        match self.examples.iter_mut().find(|(_, name)| *name == user) {
            Some((earliest, _)) => *earliest = position.min(*earliest),
            None => self.examples.push((position, user)),
        }
        self.examples.sort();
        self.examples.truncate(MAX_EXAMPLES);
    }

    /// It keeps the kinds of change that come first in the traffic.
    fn add_change(&mut self, position: u64, change: Change) {
        match self.changes.iter_mut().find(|count| count.change == change) {
            Some(count) => {
                count.requests += 1;
                count.first = position.min(count.first);
            }
            None => {
                self.changes.push(ChangeCount {
                    change,
                    requests: 1,
                    first: position,
                });
                self.changes.sort_by_key(|count| count.first);
                self.changes.truncate(MAX_CHANGES_IN_GROUP);
            }
        }
    }

    fn examples(&self) -> impl Iterator<Item = &[u8]> {
        self.examples.iter().map(|(_, user)| user.as_slice())
    }

    /// The most frequent first.
    fn changes(&self) -> Vec<&ChangeCount> {
        let mut changes: Vec<_> = self.changes.iter().collect();
        changes.sort_by_key(|count| (Reverse(count.requests), count.first));
        changes
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let groups = self.groups();
        let listed = self.listed_by_origin();
        let shown = self.listed.as_ref().map_or(SHOWN_GROUPS, |_| MAX_GROUPS);
        for group in groups.iter().take(shown) {
            write_group(group, self.has_exact_users(), out)?;
            for request in listed.get(&group.cause.origin).into_iter().flatten() {
                let (unit, number) = request.place.unit_and_number();
                let (user, outcome) = (quoted(&request.user), outcome_text(request.outcome));
                writeln!(out, "  {unit} {number}: {user}, {outcome}")?;
            }
            writeln!(out)?;
        }
        if self.listed.is_some() && self.different > MAX_LISTED as u64 {
            writeln!(out, "Only the first {MAX_LISTED} requests are listed.\n")?;
        }
        let not_shown = groups.iter().skip(shown).map(|group| group.requests);
        let not_shown = not_shown.sum::<u64>() + self.ungrouped;
        if not_shown > 0 {
            writeln!(
                out,
                "Other lines affect {}; --json lists more.\n",
                counted(not_shown, "request")
            )?;
        }
        match (self.replayed, self.different) {
            (0, _) => writeln!(out, "Replayed no request.")?,
            (all, 0) => writeln!(out, "Replayed {}: no differences.", counted(all, "request"))?,
            (all, different) => writeln!(
                out,
                "Replayed {}: {different} would be treated differently.",
                counted(all, "request")
            )?,
        }
        if self.assumed_answers > 0 {
            let hint = if self.has_old {
                "see --home"
            } else {
                "the old server's own reply stood for it"
            };
            writeln!(
                out,
                "The home server's answer was assumed for {} ({hint}).",
                self.assumed_answers
            )?;
        }
        if self.assumed_verdicts > 0 {
            let modules = self.modules_not_run.iter();
            let modules =
                Vec::from_iter(modules.map(|(name, count)| format!("`{name}` for {count}")));
            writeln!(
                out,
                "The verdict was assumed for {}, as a module that could change it was not run: {}.",
                self.assumed_verdicts,
                modules.join(", ")
            )?;
        }
        if self.inferred_causes > 0 {
            writeln!(
                out,
                "The line was inferred from like requests for {} (see --trace-all).",
                self.inferred_causes
            )?;
        }
        if !self.unknown_names.is_empty() {
            let names = Vec::from_iter(self.unknown_names.iter().map(String::as_str));
            writeln!(
                out,
                "Left out, as neither configuration knows them: {}.",
                names.join(", ")
            )?;
        }
        if !self.skipped.counts.is_empty() {
            writeln!(out, "Skipped:")?;
        }
        for (reason, count) in &self.skipped.counts {
            writeln!(out, "{count:>9} {}", reason.names().1)?;
        }
        let mut notes = self.skipped.notes.iter();
        notes.try_for_each(|(_, note)| writeln!(out, "warning: {note}"))
    }
}

fn write_group(group: &Group, has_exact_users: bool, out: &mut Formatter<'_>) -> fmt::Result {
    match &group.cause.origin {
        Origin::Line { side, file, line } => write!(out, "{file}:{line} ({}): ", side.name())?,
        Origin::Kind(_) => {}
        Origin::Unknown => write!(out, "No line found: ")?,
    }
    writeln!(out, "{}", group.cause.text)?;
    write!(out, "  {}", counted(group.requests, "request"))?;
    let examples: Vec<_> = group.examples().map(quoted).collect();
    if !examples.is_empty() {
        let bound = if has_exact_users { "" } else { "at least " };
        let more = if group.users > examples.len() as u64 {
            ", ..."
        } else {
            ""
        };
        write!(
            out,
            " of {bound}{}: {}{more}",
            counted(group.users, "user"),
            examples.join(", ")
        )?;
    }
    writeln!(out)?;
    let mut others = group.requests;
    for ChangeCount {
        change, requests, ..
    } in group.changes().into_iter().take(SHOWN_CHANGES)
    {
        write!(out, "  {requests} x ")?;
        write_change(change, out)?;
        others -= requests;
    }
    if others > 0 {
        writeln!(out, "  {others} x other changes")?;
    }
    Ok(())
}

fn outcome_text(outcome: [&str; 2]) -> String {
    match outcome {
        [old, new] if old == new => format!("still {old}"),
        [old, new] => format!("{old} -> {new}"),
    }
}

fn write_change(change: &Change, out: &mut Formatter<'_>) -> fmt::Result {
    writeln!(out, "{}", outcome_text(change.outcome))?;
    if let Some(route) = &change.route {
        let [old, new] = route
            .each_ref()
            .map(|route| route.as_deref().unwrap_or("not proxied"));
        writeln!(out, "      {old} -> {new}")?;
    }
    for (list, prefix) in [(&change.reply, ""), (&change.proxied, "proxy-request:")] {
        for (sign, items) in [
            ("-", &list.removed),
            ("+", &list.added),
            ("order of", &list.reordered),
        ] {
            for item in items {
                writeln!(out, "      {sign} {prefix}{item}")?;
            }
        }
    }
    Ok(())
}

impl Report {
    pub(crate) fn to_json(&self) -> Value {
        let skipped = self.skipped.counts.iter();
        let skipped: Map<_, _> = skipped
            .map(|(reason, &count)| (reason.names().0.into(), count.into()))
            .collect();
        let listed = self.listed_by_origin();
        let with_list = |group: &Group| {
            let mut json = group_json(group);
            if self.listed.is_some() {
                let requests = listed.get(&group.cause.origin).into_iter().flatten();
                json["list"] = requests.copied().map(listed_json).collect();
            }
            json
        };
        json!({
            "version": JSON_VERSION,
            "replayed": self.replayed,
            "different": self.different,
            "assumed_answers": self.assumed_answers,
            "assumed_verdicts": self.assumed_verdicts,
            "modules_not_run": self.modules_not_run,
            "inferred_causes": self.inferred_causes,
            "ungrouped": self.ungrouped,
            "users_are_exact": self.has_exact_users(),
            "skipped": skipped,
            "unknown_attributes": self.unknown_names,
            "warnings": self.skipped.notes.iter().map(|(_, note)| note.as_str()).collect::<Value>(),
            "groups": self.groups().into_iter().map(with_list).collect::<Value>(),
        })
    }
}

fn listed_json(request: &Listed) -> Value {
    let (unit, number) = request.place.unit_and_number();
    let ([old, new], user) = (request.outcome, String::from_utf8_lossy(&request.user));
    json!({ unit: number, "user": user, "old": old, "new": new })
}

fn group_json(group: &Group) -> Value {
    let mut cause = json!({ "text": group.cause.text });
    if let Origin::Line { side, file, line } = &group.cause.origin {
        cause["side"] = side.name().into();
        cause["file"] = (**file).into();
        cause["line"] = (*line).into();
    }
    let list = |list: &ListChange| json!({ "removed": list.removed, "added": list.added, "reordered": list.reordered });
    let changes = group.changes().into_iter().map(
        |ChangeCount {
             change, requests, ..
         }| {
            json!({
                "requests": requests,
                "request": change.request,
                "old": change.outcome[0],
                "new": change.outcome[1],
                "route": change.route.as_ref().map(|[old, new]| json!({ "old": old, "new": new })),
                "reply": list(&change.reply),
                "proxied": list(&change.proxied),
            })
        },
    );
    json!({
        "cause": cause,
        "requests": group.requests,
        "users": group.users,
        "examples": group.examples().map(String::from_utf8_lossy).collect::<Value>(),
        "changes": changes.collect::<Value>(),
    })
}

fn quoted(user: &[u8]) -> String {
    let mut text = Vec::new();
    append_quoted(user, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}
