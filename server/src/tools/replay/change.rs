//! What differs between the two runs of one request.

use radgate_radius::{AttributeId, DataType, Dictionary, PacketCode, Pair, PairList, known};

use super::comparison::Comparison;
use super::recorded::Skip;
use crate::config::Config;
use crate::engine::dry_run::DryRunResult;

/// Stands for the user's name inside a value, so that the same change to many users reads the same.
const USER: &[u8] = b"<user>";

/// What a configuration does with a request. The error is why it discards it.
pub(super) type RunResult = Result<DryRunResult, Skip>;

/// It never holds a secret. Each pair is the old and the new.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Change {
    pub(super) request: &'static str,
    pub(super) outcome: [&'static str; 2],
    /// Present if the request would be proxied elsewhere.
    pub(super) route: Option<[Option<String>; 2]>,
    pub(super) reply: ListChange,
    pub(super) proxied: ListChange,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct ListChange {
    pub(super) removed: Vec<String>,
    pub(super) added: Vec<String>,
    /// Attributes whose instances come in another order. No other order counts (RFC 2865 section 5).
    pub(super) reordered: Vec<String>,
}

impl Change {
    pub(super) fn of_outcome(request: PacketCode, outcome: [&'static str; 2]) -> Self {
        Self {
            request: request.name().unwrap_or_default(),
            outcome,
            route: None,
            reply: ListChange::default(),
            proxied: ListChange::default(),
        }
    }

    pub(super) fn between(
        [old, new]: [&RunResult; 2],
        code: PacketCode,
        user: &[u8],
        comparison: &Comparison,
        ignored: &[AttributeId],
    ) -> Option<Self> {
        let mut change = Self::of_outcome(code, [outcome(old), outcome(new)]);
        let (Ok(old), Ok(new)) = (old, new) else {
            return Some(change);
        };
        let dictionaries =
            [&comparison.old, &comparison.new].map(|config| &*config.pipeline.dictionary);
        let compare = |old: &[Pair], new: &[Pair]| {
            ListChange::between([old, new], dictionaries, user, ignored)
        };
        change.reply = compare(
            &without_challenge(old.reply()),
            &without_challenge(new.reply()),
        );
        let same_route = match (&old.forwarded, &new.forwarded) {
            (Some(old), Some(new)) => {
                change.proxied = compare(&old.attributes, &new.attributes);
                comparison
                    .old
                    .homes
                    .addresses(&old.pool, code)
                    .eq(comparison.new.homes.addresses(&new.pool, code))
            }
            (old, new) => old.is_none() && new.is_none(),
        };
        if !same_route {
            change.route = Some([route(old, &comparison.old), route(new, &comparison.new)]);
        }
        let differs =
            change.is_of_decision() || !change.reply.is_empty() || !change.proxied.is_empty();
        differs.then_some(change)
    }

    /// Whether more than attributes changes.
    pub(super) fn is_of_decision(&self) -> bool {
        self.outcome[0] != self.outcome[1] || self.route.is_some()
    }
}

impl ListChange {
    pub(super) fn between(
        [old, new]: [&[Pair]; 2],
        dictionaries: [&Dictionary; 2],
        user: &[u8],
        ignored: &[AttributeId],
    ) -> Self {
        let mut change = Self::default();
        if old == new {
            return change;
        }
        let counts = |pair: &&Pair| !ignored.contains(&pair.id);
        let mut added: Vec<_> = new.iter().filter(counts).collect();
        for pair in old.iter().filter(counts) {
            match added.iter().position(|other| *other == pair) {
                Some(index) => drop(added.remove(index)),
                None => change.removed.push(describe(pair, dictionaries[0], user)),
            }
        }
        change.added.extend(
            added
                .into_iter()
                .map(|pair| describe(pair, dictionaries[1], user)),
        );
        if change.is_empty() {
            for pair in new.iter().filter(counts) {
                let is_alike = |other: &&Pair| other.id == pair.id && other.tag == pair.tag;
                if old.iter().filter(is_alike).ne(new.iter().filter(is_alike)) {
                    let name = name_in(&dictionaries[1].describe(pair)).to_owned();
                    if !change.reordered.contains(&name) {
                        change.reordered.push(name);
                    }
                }
            }
        }
        change
    }

    pub(super) fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.added.is_empty() && self.reordered.is_empty()
    }

    pub(super) fn touches(&self, name: &str) -> bool {
        let mut all = self
            .removed
            .iter()
            .chain(&self.added)
            .chain(&self.reordered);
        all.any(|described| name_in(described) == name)
    }
}

/// The `Name` of `Name = value`.
pub(super) fn name_in(described: &str) -> &str {
    described.split(' ').next().unwrap_or(described)
}

fn outcome(run: &RunResult) -> &'static str {
    match run {
        Ok(result) => result
            .verdict
            .reply
            .and_then(PacketCode::name)
            .unwrap_or("no reply"),
        Err(reason) => discard_name(*reason),
    }
}

pub(super) fn discard_name(reason: Skip) -> &'static str {
    match reason {
        Skip::UnknownClient => "unknown client",
        Skip::WrongSecret => "wrong secret",
        Skip::Unsigned => "discarded as unsigned",
        Skip::NotForUs => "no listener",
        _ => "discarded",
    }
}

fn route(result: &DryRunResult, config: &Config) -> Option<String> {
    let pool = &result.forwarded.as_ref()?.pool;
    let addresses = config.homes.addresses(pool, result.request.code);
    let addresses: Vec<_> = addresses.map(ToString::to_string).collect();
    Some(format!("pool {pool} ({})", addresses.join(", ")))
}

/// The reply, less the fresh challenge in an MS-CHAP-Error (RFC 2759 section 6).
pub(super) fn without_challenge(mut reply: PairList) -> PairList {
    for pair in reply
        .iter_mut()
        .filter(|pair| pair.id == known::MS_CHAP_ERROR)
    {
        if let Some(start) = pair.value.windows(3).position(|text| text == b" C=") {
            let digits = pair.value[start + 3..].iter_mut();
            digits
                .take_while(|digit| digit.is_ascii_hexdigit())
                .for_each(|digit| *digit = b'x');
        }
    }
    reply
}

fn describe(pair: &Pair, dictionary: &Dictionary, user: &[u8]) -> String {
    let is_text = dictionary
        .by_id(pair.id)
        .is_some_and(|attribute| attribute.data_type == DataType::String);
    let name = user.split(|&byte| byte == b'@').next().unwrap_or(user);
    match find_word(&pair.value, name).filter(|_| is_text && !dictionary.is_secret(pair)) {
        Some(at) => {
            let value = [&pair.value[..at], USER, &pair.value[at + name.len()..]].concat();
            dictionary.describe(&pair.derive(pair.id, &value).with_tag(pair.tag))
        }
        None => dictionary.describe(pair),
    }
}

fn find_word(text: &[u8], word: &[u8]) -> Option<usize> {
    let is_outside = |at: usize| !text.get(at).is_some_and(u8::is_ascii_alphanumeric);
    (0..text.len()).find(|&at| {
        !word.is_empty()
            && text[at..].starts_with(word)
            && (at == 0 || is_outside(at - 1))
            && is_outside(at + word.len())
    })
}
