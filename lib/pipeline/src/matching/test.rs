//! A comparison with a literal, a regex or an expansion: running it, describing it for the trace,
//! and compiling it.

use radgate_radius::text::{HIDDEN, append_quoted, escaped};
use radgate_radius::value::local_zone;
use radgate_radius::{Attribute, DataType, Dictionary, Octets, Pair, known, loggable_command};
use radgate_source::Place;

use super::{Comparison, Pattern, Schedule, parse_time_of_day, same_group};
use crate::expansion::{Template, Text};
use crate::literal::{ValueText, literal_value};
use crate::trace::Step;
use crate::{Build, Index, ListName, Reference, Request, Scope};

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

#[derive(Clone)]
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

    /// The same test with another regex, which a trace shows as `written`.
    pub(super) fn with_regex(&self, pattern: Pattern, written: &[u8]) -> Self {
        let right = shown(&self.subject, self.comparison, written);
        Self {
            subject: self.subject.clone(),
            comparison: self.comparison,
            check: Check::Regex(pattern),
            text: format!("{}{right}", &self.text[..self.right_at]).into(),
            right_at: self.right_at,
        }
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

impl Test {
    /// A secret that was copied elsewhere would be given away by what it is found to equal.
    fn describe(&self, scope: Scope) -> String {
        let is_secret = match &self.subject {
            Subject::First(reference)
            | Subject::Any(reference)
            | Subject::One(reference, _)
            | Subject::Groups(reference) => reference.all(scope).any(|pair| pair.tainted),
            Subject::Text(template) => template.expand(scope).secret,
        };
        if is_secret && self.right_at < self.text.len() {
            return format!("{}{HIDDEN}", &self.text[..self.right_at]);
        }
        self.text.to_string()
    }

    fn describe_subject(&self, scope: Scope) -> String {
        let pairs: Vec<_> = match &self.subject {
            Subject::First(reference) | Subject::Any(reference) if reference.is_clock() => {
                let now = local_zone().to_datetime(scope.request.time);
                return now.strftime("%a %H:%M:%S").to_string();
            }
            Subject::First(reference) => reference.first(scope).into_iter().collect(),
            Subject::One(reference, index) => index.pick(reference, scope).into_vec(),
            Subject::Any(reference) | Subject::Groups(reference) => reference.all(scope).collect(),
            Subject::Text(template) => {
                let mut quoted = Vec::new();
                append_quoted(&template.expand_for_trace(scope), &mut quoted);
                return String::from_utf8_lossy(&quoted).into_owned();
            }
        };
        let values: Vec<_> = pairs
            .iter()
            .map(|pair| scope.dictionary.describe_value(pair))
            .collect();
        if values.is_empty() {
            "nothing".to_owned()
        } else {
            values.join(", ")
        }
    }
}

impl Test {
    /// `right` may be missing only for `=*` and `!*`. A [`Subject::Text`] is called `written`.
    pub fn compile(
        subject: Subject,
        written: &[u8],
        comparison: Comparison,
        right: Option<ValueText>,
        build: &Build,
    ) -> Option<Self> {
        Self::compile_with_case(subject, written, comparison, right, false, build)
    }

    /// With `ignores_case`, a regex on the right matches in any letter case.
    pub fn compile_with_case(
        subject: Subject,
        written: &[u8],
        comparison: Comparison,
        right: Option<ValueText>,
        ignores_case: bool,
        build: &Build,
    ) -> Option<Self> {
        let subject = match subject {
            Subject::First(reference) | Subject::Any(reference) if reference.is_membership() => {
                Subject::Groups(reference)
            }
            other => other,
        };
        let mut text = match &subject {
            Subject::First(reference) | Subject::Groups(reference) => reference.to_string(),
            Subject::Any(reference) | Subject::One(reference, _) if written.is_empty() => {
                reference.to_string()
            }
            _ => String::from_utf8_lossy(written).into_owned(),
        };
        let mut right_at = usize::MAX;
        let check = match right {
            Some(right) if !matches!(comparison, Comparison::Present | Comparison::Absent) => {
                text = format!("{text} {} ", comparison.symbol());
                if ignores_case {
                    text.push_str("nocase ");
                }
                right_at = text.len();
                text.push_str(&shown(&subject, comparison, right.text));
                compile_check(&subject, comparison, &right, ignores_case, build)?
            }
            _ => {
                if comparison == Comparison::Absent {
                    text.push_str(" !* ANY");
                }
                Check::Existence
            }
        };
        Some(Self {
            subject,
            comparison,
            check,
            right_at: right_at.min(text.len()),
            text: text.into(),
        })
    }
}

/// Whether `right` gives away a secret that `subject` holds.
fn is_secret(subject: &Subject, right: &[u8]) -> bool {
    let references = match subject {
        Subject::Text(template) => template.references(),
        _ => Vec::from_iter(subject.reference()),
    };
    let mut attributes = references.iter().map(|left| &left.attribute);
    attributes.any(|attribute| attribute.is_secret_value(right))
}

/// The right side, for a trace.
fn shown(subject: &Subject, comparison: Comparison, right: &[u8]) -> String {
    if is_secret(subject, right) {
        return HIDDEN.to_owned();
    }
    let is_command = |left: &Reference| left.attribute.id == known::TACACS_COMMAND;
    let mut text = escaped(right);
    if comparison.takes_regex() {
        text = text.replace(r"\\", r"\");
    } else if subject.reference().is_some_and(is_command) {
        text = loggable_command(&text);
    }
    format!("\"{text}\"")
}

fn compile_check(
    subject: &Subject,
    comparison: Comparison,
    right: &ValueText,
    ignores_case: bool,
    build: &Build,
) -> Option<Check> {
    if !is_secret(subject, right.text) {
        build.loader.warn_of_lookalike(right.location);
    }
    let reference = subject.reference();
    let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
    if matches!(subject, Subject::Groups(_)) && !is_equality && !comparison.takes_regex() {
        let message = format!("groups cannot be compared with `{}`", comparison.symbol());
        build.loader.error(right.location, message);
        return None;
    }
    if let Some(clock) = reference.filter(|reference| reference.is_clock()) {
        return compile_clock_check(clock, comparison, right, build);
    }
    if comparison.takes_regex() {
        let compile = if ignores_case {
            Pattern::ignoring_case
        } else {
            Pattern::compile
        };
        let compile = || compile(right.text, right.location, build.loader);
        let is_secret = is_secret(subject, right.text);
        let pattern = build.loader.hiding_if(is_secret, right.location, compile);
        return pattern.map(Check::Regex);
    }
    match reference {
        None => Some(Check::Value(Octets::from_slice(right.text))),
        Some(reference) if right.expands => {
            Template::compile_value(&reference.attribute, right.text, right.location, build)
                .map(Check::Expanded)
        }
        Some(reference) => {
            literal_value(&reference.attribute, right.text, 0, right.location, build)
                .map(Check::Value)
        }
    }
}

fn compile_clock_check(
    clock: &Reference,
    comparison: Comparison,
    right: &ValueText,
    build: &Build,
) -> Option<Check> {
    let (name, shown) = (&clock.attribute.name, escaped(right.text));
    let is_schedule = clock.attribute.id == known::CURRENT_TIME;
    let is_equality = matches!(comparison, Comparison::Equal | Comparison::NotEqual);
    let problem = if comparison.takes_regex() || (is_schedule && !is_equality) {
        format!("{name} cannot be compared with `{}`", comparison.symbol())
    } else if is_schedule {
        match Schedule::parse(right.text) {
            Ok(schedule) => return Some(Check::Schedule(schedule)),
            Err(error) => format!("`{shown}` does not fit {name}: {error}"),
        }
    } else {
        match parse_time_of_day(right.text) {
            Some(seconds) => return Some(Check::TimeOfDay(seconds)),
            None => format!("`{shown}` does not fit {name}: expected H:MM or H:MM:SS"),
        }
    };
    build.loader.error(right.location, problem);
    None
}
