//! A row of a check or reply table, which means what the same item does in the `users` file.

use std::borrow::Cow;

use foldhash::HashMap;
use parking_lot::Mutex;
use radgate_pipeline::edit::{Operator, split_tag};
use radgate_pipeline::matching::{
    Comparison, PERL_MARK, Pattern, Schedule, looks_like_perl, parse_time_of_day,
};
use radgate_pipeline::{ListName, Reference, Scope};
use radgate_radius::codec::MAX_TAG;
use radgate_radius::text::{escaped, unescape};
use radgate_radius::value::local_zone;
use radgate_radius::{Dictionary, Pair, known};

const MAX_PATTERNS: usize = 1024;

pub(super) struct Item {
    pub(super) id: Vec<u8>,
    pub(super) attribute: Vec<u8>,
    pub(super) operator: Vec<u8>,
    pub(super) value: Vec<u8>,
}

pub(super) enum Check {
    Holds(bool),
    Sets(Operator, Pair),
}

/// The regexes that rows have held, compiled.
#[derive(Default)]
pub(super) struct Patterns(Mutex<HashMap<Vec<u8>, Pattern>>);

impl Item {
    pub(super) fn name(&self) -> &[u8] {
        self.attribute.trim_ascii()
    }

    pub(super) fn symbol(&self) -> &[u8] {
        self.operator.trim_ascii()
    }

    /// The value, without any quotes around the whole of it.
    pub(super) fn text(&self) -> Cow<'_, [u8]> {
        match &self.value[..] {
            [b'"', inside @ .., b'"'] => unescape(inside).into(),
            [b'\'', inside @ .., b'\''] => inside.into(),
            value => value.into(),
        }
    }

    pub(super) fn as_reply(&self, dictionary: &Dictionary) -> Result<(Operator, Pair), String> {
        self.assignment(&self.reference(dictionary)?)
    }

    pub(super) fn as_check(&self, scope: Scope, patterns: &Patterns) -> Result<Check, String> {
        let subject = self.reference(scope.dictionary)?;
        let comparison = match self.symbol() {
            b":=" | b"+=" => None,
            b"=" => (!subject.is_setting()).then_some(Comparison::Equal),
            symbol => Some(Comparison::from_symbol(symbol).ok_or_else(|| self.bad_operator())?),
        };
        match comparison {
            Some(comparison) => self
                .holds(&subject, comparison, scope, patterns)
                .map(Check::Holds),
            None => self
                .assignment(&subject)
                .map(|(operator, pair)| Check::Sets(operator, pair)),
        }
    }

    fn reference(&self, dictionary: &Dictionary) -> Result<Reference, String> {
        let unknown = || format!("unknown attribute `{}`", escaped(self.name()));
        let written = str::from_utf8(self.name()).map_err(|_| unknown())?;
        let (name, tag) = match written.split_once(':') {
            Some((name, tag)) => (name, Some(parse_tag(tag.as_bytes()).ok_or_else(unknown)?)),
            None => (written, None),
        };
        let attribute = dictionary.by_name(name).ok_or_else(unknown)?;
        let tag = tag.filter(|_| attribute.tagged);
        Ok(Reference::new(ListName::Request, attribute, tag))
    }

    fn assignment(&self, target: &Reference) -> Result<(Operator, Pair), String> {
        let operator = Operator::from_symbol(self.symbol()).ok_or_else(|| self.bad_operator())?;
        Ok((operator, self.pair(target)?))
    }

    fn pair(&self, target: &Reference) -> Result<Pair, String> {
        let (attribute, whole) = (&target.attribute, self.text());
        if matches!(self.value[..], [b'`', .., b'`']) && !attribute.secret {
            return Err("a value in a table cannot hold expansions; a policy can".into());
        }
        let (tag, text) = match split_tag(&whole) {
            Some(split) if attribute.tagged && target.tag.is_none() => split,
            _ => (target.tag.unwrap_or(0), &whole[..]),
        };
        match attribute.parse(text, tag) {
            Ok(value) => Ok(Pair::from_octets(attribute.id, value).with_tag(tag)),
            Err(error) => Err(format!(
                "the value does not fit {}: {error}",
                attribute.name
            )),
        }
    }

    fn holds(
        &self,
        subject: &Reference,
        comparison: Comparison,
        scope: Scope,
        patterns: &Patterns,
    ) -> Result<bool, String> {
        let attribute = &subject.attribute;
        if subject.is_clock() || attribute.id == known::EXPIRATION {
            return self.holds_now(subject, comparison, scope);
        }
        let opposite = match comparison {
            Comparison::NotEqual => Some(Comparison::Equal),
            Comparison::DoesNotMatch => Some(Comparison::Matches),
            _ => None,
        };
        // To be outside a group is for none of the user's groups to match.
        if let Some(opposite) = opposite.filter(|_| subject.is_membership()) {
            return Ok(!self.holds(subject, opposite, scope, patterns)?);
        }
        let mut pairs = subject.all(scope);
        Ok(match comparison {
            Comparison::Present => pairs.next().is_some(),
            Comparison::Absent => pairs.next().is_none(),
            Comparison::Matches | Comparison::DoesNotMatch => {
                let pattern = patterns.compile(&self.value)?;
                pairs.any(|pair| {
                    let mut text = Vec::new();
                    attribute.print(&pair.value, &mut text);
                    pattern.is_match(&text) == (comparison == Comparison::Matches)
                })
            }
            _ => {
                let right = self.pair(subject)?.value;
                pairs.any(|pair| comparison.allows(attribute.compare(&pair.value, &right)))
            }
        })
    }

    fn holds_now(
        &self,
        subject: &Reference,
        comparison: Comparison,
        scope: Scope,
    ) -> Result<bool, String> {
        let misfit = || format!("the value does not fit {}", subject.attribute.name);
        let now = local_zone().to_datetime(scope.request.time);
        match (subject.attribute.id, comparison) {
            (known::EXPIRATION, Comparison::Equal) => {
                let end = self.pair(subject)?.as_integer().ok_or_else(misfit)?;
                Ok(scope.request.time.as_second() <= i64::from(end))
            }
            (known::CURRENT_TIME, Comparison::Equal | Comparison::NotEqual) => {
                let schedule = Schedule::parse(&self.text()).map_err(|_| misfit())?;
                Ok(schedule.contains(now) == (comparison == Comparison::Equal))
            }
            (known::TIME_OF_DAY, _) if !comparison.takes_regex() => {
                let right = parse_time_of_day(&self.text()).ok_or_else(misfit)?;
                let seconds = now.time().duration_since(jiff::civil::Time::midnight());
                Ok(comparison.allows(seconds.as_secs().cmp(&right.into())))
            }
            _ => Err(self.bad_operator()),
        }
    }

    fn bad_operator(&self) -> String {
        format!(
            "the operator `{}` has no meaning here",
            escaped(self.symbol())
        )
    }
}

impl Patterns {
    fn compile(&self, text: &[u8]) -> Result<Pattern, String> {
        if let Some(pattern) = self.0.lock().get(text) {
            return Ok(pattern.clone());
        }
        let mark = if looks_like_perl(text) { PERL_MARK } else { "" };
        let pattern = Pattern::new(&[mark.as_bytes(), text].concat())
            .map_err(|cause| format!("bad regex: {cause}"))?;
        let mut patterns = self.0.lock();
        if patterns.len() >= MAX_PATTERNS {
            patterns.clear();
        }
        patterns.insert(text.into(), pattern.clone());
        Ok(pattern)
    }
}

fn parse_tag(text: &[u8]) -> Option<u8> {
    let tag = str::from_utf8(text).ok()?.parse().ok()?;
    (tag <= MAX_TAG).then_some(tag)
}
