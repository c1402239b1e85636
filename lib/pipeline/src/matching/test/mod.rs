mod compile;
mod describe;

use radgate_radius::value::local_zone;
use radgate_radius::{Attribute, DataType, Dictionary, Octets, Pair};

use super::{Comparison, Pattern, Schedule};
use crate::expansion::{Template, Text};
use crate::trace::Step;
use crate::{Index, ListName, Reference, Request, Scope};
use radgate_source::Place;

/// One compiled comparison.
pub struct Test {
    pub subject: Subject,
    pub comparison: Comparison,
    pub check: Check,
    /// How it reads in a trace.
    text: Box<str>,
    /// Where the right side starts in `text`.
    right_at: usize,
}

pub enum Subject {
    /// The first instance, as in a policy.
    First(Reference),
    /// Whichever instance satisfies the test, as in the `users` file.
    Any(Reference),
    /// The nth or the last instance.
    One(Reference, Index),
    /// All instances as a set of groups. [`Test::compile`] makes it from `First` and `Any`.
    Groups(Reference),
    Text(Template),
}

/// The right side.
pub enum Check {
    Existence,
    Value(Octets),
    Expanded(Template),
    Regex(Pattern),
    /// Seconds after midnight.
    TimeOfDay(u32),
    Schedule(Schedule),
}

/// A test's result, and what it would do to the captures.
pub struct Finding {
    pub holds: bool,
    effect: Effect,
}

enum Effect {
    KeepCaptures,
    ClearCaptures,
    Capture { subject: Text, secret: bool },
}

impl Test {
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The templates whose module queries must be answered first.
    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        let left = match &self.subject {
            Subject::Text(template) => Some(template),
            _ => None,
        };
        let right = match &self.check {
            Check::Expanded(template) => Some(template),
            _ => None,
        };
        left.into_iter().chain(right)
    }

    /// Evaluates the test, updates the captures and traces it.
    #[inline]
    pub fn run(
        &self,
        dictionary: &Dictionary,
        request: &mut Request,
        cut: Option<(ListName, usize)>,
        place: &Place,
    ) -> bool {
        let scope = Scope {
            dictionary,
            request,
            cut,
        };
        let Finding { holds, effect } = self.evaluate(scope);
        if request.trace.is_some() {
            let (test, found) = (self.describe(scope), self.describe_subject(scope));
            request.trace(Some(place), || Step::Condition { test, found, holds });
        }
        match (effect, &self.check) {
            (Effect::Capture { subject, secret }, Check::Regex(pattern)) => {
                request.captures.set(pattern, subject, secret);
            }
            (Effect::ClearCaptures, _) => request.captures.clear(),
            _ => {}
        }
        holds
    }

    #[inline]
    pub fn evaluate(&self, scope: Scope) -> Finding {
        let absent = || Finding::plain(self.comparison == Comparison::Absent);
        match &self.subject {
            Subject::First(reference) | Subject::Any(reference) if reference.is_clock() => {
                Finding::plain(self.holds_now(scope.request))
            }
            Subject::First(reference) => match reference.first(scope) {
                Some(pair) => self.evaluate_pair(&reference.attribute, &pair, scope),
                None => absent(),
            },
            Subject::Any(reference) => {
                let mut finding = absent();
                for pair in reference.all(scope) {
                    finding = self.evaluate_pair(&reference.attribute, &pair, scope);
                    if finding.holds {
                        break;
                    }
                }
                finding
            }
            Subject::One(reference, index) => match index.pick(reference, scope).first() {
                Some(pair) => self.evaluate_pair(&reference.attribute, pair, scope),
                None => absent(),
            },
            Subject::Groups(reference) => self.evaluate_groups(reference, scope),
            Subject::Text(template) => {
                let expanded = template.expand(scope);
                match &self.check {
                    Check::Regex(pattern) => self.search(pattern, &expanded.text, expanded.secret),
                    Check::Value(right) => {
                        Finding::plain(self.comparison.allows(expanded.text[..].cmp(right)))
                    }
                    _ if expanded.text.is_empty() => absent(),
                    _ => Finding::plain(self.comparison == Comparison::Present),
                }
            }
        }
    }

    /// Tests one instance of the subject.
    #[inline]
    pub fn evaluate_pair(&self, attribute: &Attribute, pair: &Pair, scope: Scope) -> Finding {
        let compare = |right: &[u8]| {
            self.comparison
                .allows(attribute.compare(&pair.value, right))
        };
        let secret = attribute.is_secret_value(&pair.value) || pair.tainted;
        match &self.check {
            Check::Value(right) => Finding::plain(compare(right)),
            // An expansion that does not fit the type is like no value, and so compares as false.
            Check::Expanded(template) => {
                let right = attribute.parse(&template.expand(scope).text, 0);
                Finding::plain(right.is_ok_and(|right| compare(&right)))
            }
            Check::Regex(pattern) if attribute.data_type == DataType::String => {
                self.search(pattern, &pair.value, secret)
            }
            Check::Regex(pattern) => {
                let mut text = Text::new();
                attribute.print(&pair.value, &mut text);
                self.search(pattern, &text, secret)
            }
            _ => Finding::plain(self.comparison == Comparison::Present),
        }
    }

    /// A negative comparison holds if no group matches, and so also for a user who is in none.
    fn evaluate_groups(&self, reference: &Reference, scope: Scope) -> Finding {
        let mut groups = reference.all(scope);
        let found = match &self.check {
            Check::Value(name) => groups.find(|group| same_group(&group.value, name)),
            Check::Expanded(template) => {
                let name = template.expand(scope).text;
                groups.find(|group| same_group(&group.value, &name))
            }
            Check::Regex(pattern) => groups.find(|group| pattern.is_match(&group.value)),
            _ => groups.next(),
        };
        match (self.comparison, found) {
            (Comparison::Matches, Some(group)) => {
                self.evaluate_pair(&reference.attribute, &group, scope)
            }
            (Comparison::Matches, None) => Finding {
                holds: false,
                effect: Effect::ClearCaptures,
            },
            (Comparison::Equal | Comparison::Present, found) => Finding::plain(found.is_some()),
            (_, found) => Finding::plain(found.is_none()),
        }
    }

    fn search(&self, pattern: &Pattern, subject: &[u8], secret: bool) -> Finding {
        let matches = pattern.is_match(subject);
        if self.comparison == Comparison::DoesNotMatch {
            return Finding::plain(!matches);
        }
        let effect = if matches {
            Effect::Capture {
                subject: Text::from_slice(subject),
                secret,
            }
        } else {
            Effect::ClearCaptures
        };
        Finding {
            holds: matches,
            effect,
        }
    }

    fn holds_now(&self, request: &Request) -> bool {
        let now = local_zone().to_datetime(request.time);
        match &self.check {
            Check::Schedule(schedule) => {
                schedule.contains(now) == (self.comparison == Comparison::Equal)
            }
            Check::TimeOfDay(right) => {
                let seconds = now
                    .time()
                    .duration_since(jiff::civil::Time::midnight())
                    .as_secs();
                self.comparison.allows(seconds.cmp(&i64::from(*right)))
            }
            _ => self.comparison == Comparison::Present,
        }
    }
}

impl Subject {
    fn reference(&self) -> Option<&Reference> {
        match self {
            Self::First(reference)
            | Self::Any(reference)
            | Self::One(reference, _)
            | Self::Groups(reference) => Some(reference),
            Self::Text(_) => None,
        }
    }
}

impl Finding {
    #[inline]
    fn plain(holds: bool) -> Self {
        let effect = Effect::KeepCaptures;
        Self { holds, effect }
    }
}

/// Directories match names in any letter case, and a DN with or without spaces after its commas.
pub(super) fn same_group(one: &[u8], other: &[u8]) -> bool {
    fn folded(name: &str) -> impl Iterator<Item = char> {
        let parts = name.split_inclusive(',').enumerate();
        let parts = parts.map(|(index, part)| {
            if index > 0 && part.contains('=') {
                part.trim_start()
            } else {
                part
            }
        });
        parts.flat_map(str::chars).flat_map(char::to_lowercase)
    }
    match (str::from_utf8(one), str::from_utf8(other)) {
        (Ok(one), Ok(other)) => folded(one).eq(folded(other)),
        _ => one == other,
    }
}
