//! What radclient's second file asks of a reply.

use std::sync::Arc;

use radgate_pipeline::matching::{Comparison, Pattern, regex_as_written};
use radgate_radius::text_form::{Item, TextError};
use radgate_radius::{Attribute, DataType, Dictionary, Octets, PacketCode, Pair, PairList, known};

/// If there are rules, each attribute of the reply must have one, and each rule an attribute.
#[derive(Default)]
pub(crate) struct Filter {
    pub(crate) code: Option<PacketCode>,
    rules: Vec<Rule>,
}

struct Rule {
    attribute: Arc<Attribute>,
    tag: u8,
    comparison: Comparison,
    operand: Operand,
}

enum Operand {
    Value(Octets),
    Regex(Pattern),
    Nothing,
}

impl Filter {
    pub(crate) fn parse(text: &[u8], dictionary: &Dictionary) -> Result<Self, TextError> {
        let mut filter = Self::default();
        for item in dictionary.parse_comparisons(text)? {
            match item.attribute.id {
                known::PACKET_TYPE | known::RESPONSE_PACKET_TYPE => {
                    let number = item.to_pair()?.as_integer();
                    filter.code = number.and_then(|code| code.try_into().ok()).map(PacketCode);
                }
                known::MESSAGE_AUTHENTICATOR => {}
                _ => filter.rules.push(Rule::new(item, text)?),
            }
        }
        Ok(filter)
    }

    /// The instances of an attribute meet its rules in order.
    pub(super) fn objections(&self, reply: &PairList, dictionary: &Dictionary) -> Vec<String> {
        let mut objections = Vec::new();
        if self.rules.is_empty() {
            return objections;
        }
        let mut left: Vec<_> = reply.iter().collect();
        left.retain(|pair| pair.id != known::MESSAGE_AUTHENTICATOR);
        for rule in &self.rules {
            let is_its = |pair: &&Pair| {
                pair.id == rule.attribute.id && (rule.tag == 0 || rule.tag == pair.tag)
            };
            match left.iter().position(is_its).map(|at| left.remove(at)) {
                Some(pair) if !rule.allows(pair) => {
                    let found = dictionary.describe(pair);
                    objections.push(format!("{found} fails its `{}`", rule.comparison.symbol()));
                }
                None if rule.comparison != Comparison::Absent => {
                    objections.push(format!("{} is missing", rule.attribute.name));
                }
                _ => {}
            }
        }
        let unexpected = |pair| format!("{} is not in the filter", dictionary.describe(pair));
        objections.extend(left.into_iter().map(unexpected));
        objections
    }
}

impl Rule {
    fn new(item: Item, text: &[u8]) -> Result<Self, TextError> {
        let comparison = Comparison::from_symbol(item.operator.as_bytes());
        let comparison = comparison.unwrap_or(Comparison::Equal);
        let operand = match comparison {
            Comparison::Present | Comparison::Absent => Operand::Nothing,
            Comparison::Matches | Comparison::DoesNotMatch => Operand::Regex(regex(&item, text)?),
            _ => Operand::Value(item.to_pair()?.value),
        };
        Ok(Self {
            attribute: item.attribute,
            tag: item.tag,
            comparison,
            operand,
        })
    }

    fn allows(&self, pair: &Pair) -> bool {
        match &self.operand {
            Operand::Value(right) => {
                let ordering = self.attribute.compare(&pair.value, right);
                self.comparison.allows(ordering)
            }
            Operand::Regex(pattern) => {
                let mut text = Vec::new();
                match self.attribute.data_type {
                    DataType::String => text.extend_from_slice(&pair.value),
                    _ => self.attribute.print(&pair.value, &mut text),
                }
                pattern.is_match(&text) == (self.comparison == Comparison::Matches)
            }
            Operand::Nothing => self.comparison == Comparison::Present,
        }
    }
}

fn regex(item: &Item, text: &[u8]) -> Result<Pattern, TextError> {
    let written = match &text[item.span.clone()] {
        [b'"', inside @ .., b'"'] => regex_as_written(inside),
        _ => item.value.clone(),
    };
    Pattern::new(&written).map_err(|cause| TextError {
        message: format!("bad regex: {cause}"),
        span: item.span.clone(),
    })
}
