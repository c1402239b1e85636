//! The findings of a replay, added up within a fixed size.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};
use radgate_radius::Octets;

use super::arrival::Unusable;
use super::cause::{Cause, Origin};
use super::change::Change;
use super::judge::{Difference, Replayed};
use super::skip::{Skip, Skipped};

const MAX_GROUPS: usize = 10_000;
const MAX_CHANGES_IN_GROUP: usize = 16;
const MAX_UNKNOWN_NAMES: usize = 20;
const MAX_EXAMPLES: usize = 3;
/// Over all groups. Beyond it, the numbers of users are lower bounds.
const MAX_USERS: usize = 3_000_000;

#[derive(Default)]
pub struct Report {
    pub(super) replayed: u64,
    pub(super) different: u64,
    pub(super) assumed_answers: u64,
    pub(super) inferred_causes: u64,
    /// Requests that differ because of a line for which there was no room.
    pub(super) ungrouped: u64,
    pub(super) skipped: Skipped,
    /// The first, by the alphabet, of the attributes that were left out of detail records.
    pub(super) unknown_names: BTreeSet<String>,
    groups: HashMap<Origin, Group>,
    /// Hashes of a cause and a user.
    users: HashSet<u64>,
}

/// The requests that differ because of one line.
pub(super) struct Group {
    /// As found for the earliest request, whose position is `first`.
    pub(super) cause: Arc<Cause>,
    first: u64,
    pub(super) requests: u64,
    pub(super) users: u64,
    /// The earliest users, each with the position of a request.
    examples: Vec<(u64, Octets)>,
    changes: Vec<Tally>,
}

pub(super) struct Tally {
    pub(super) change: Change,
    pub(super) requests: u64,
    first: u64,
}

impl Report {
    pub(crate) fn replayed(&self) -> u64 {
        self.replayed
    }

    pub(crate) fn has_differences(&self) -> bool {
        self.different > 0
    }

    /// How many requests fared the same only as far as anyone can tell during an outage.
    pub(crate) fn not_compared(&self) -> u64 {
        self.skipped.counts.get(&Skip::Outage).copied().unwrap_or(0)
    }

    pub(super) fn add(&mut self, position: u64, finding: Result<Replayed, Unusable>) {
        match finding {
            Ok(replayed) => {
                let is_unjudged = !replayed.outages.is_empty() && replayed.difference.is_none();
                for outage in replayed.outages {
                    self.skipped.note(0, outage);
                }
                if is_unjudged {
                    return self.skipped.count(Skip::Outage);
                }
                self.replayed += 1;
                self.assumed_answers += u64::from(replayed.answer_is_assumed);
                self.unknown_names.extend(replayed.unknown_names);
                while self.unknown_names.len() > MAX_UNKNOWN_NAMES {
                    self.unknown_names.pop_last();
                }
                if let Some(difference) = replayed.difference {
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

    pub(super) fn has_exact_users(&self) -> bool {
        self.users.len() < MAX_USERS
    }

    /// The largest first.
    pub(super) fn groups(&self) -> Vec<&Group> {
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
        match self.changes.iter_mut().find(|tally| tally.change == change) {
            Some(tally) => {
                tally.requests += 1;
                tally.first = position.min(tally.first);
            }
            None => {
                self.changes.push(Tally {
                    change,
                    requests: 1,
                    first: position,
                });
                self.changes.sort_by_key(|tally| tally.first);
                self.changes.truncate(MAX_CHANGES_IN_GROUP);
            }
        }
    }

    pub(super) fn examples(&self) -> impl Iterator<Item = &[u8]> {
        self.examples.iter().map(|(_, user)| user.as_slice())
    }

    /// The most frequent first.
    pub(super) fn changes(&self) -> Vec<&Tally> {
        let mut changes: Vec<_> = self.changes.iter().collect();
        changes.sort_by_key(|tally| (Reverse(tally.requests), tally.first));
        changes
    }
}
