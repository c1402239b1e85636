//! One test of a condition.

use radgate_pipeline::{Code, ListName};
use radgate_radius::{DataType, known};

use super::operand::{Operand, Reference, quoted};
use super::scope::Scope;
use super::statement::{Condition, Ternary};
use crate::findings::{Unsupported, unsupported};
use crate::freeradius::tree::{Quote, Value};
use crate::freeradius::xlat;
use crate::freeradius::xlat::split_list;

pub(super) struct Comparison<'c> {
    pub(super) cast: Option<&'c str>,
    pub(super) left: &'c Value,
    pub(super) operator: &'c str,
    pub(super) right: &'c Right,
}

pub(super) enum Right {
    Value(Value),
    Regex { pattern: String, flags: String },
}

const REWRITE: &str = "write the test in the policy language";

impl Scope<'_> {
    /// A value that stands alone.
    pub(super) fn bare_value(&self, value: &Value) -> Result<Ternary, Unsupported> {
        let is_bare = value.quote == Quote::None;
        let condition = match Code::from_name(&value.raw) {
            Some(code) if is_bare => Condition::Code(code.to_string()),
            _ if is_bare && split_list(&value.raw) == (Some(ListName::OuterRequest), "") => {
                Condition::Exists("outer.request:User-Name".into())
            }
            _ => match self.left_side(value)? {
                Operand::Reference(reference) => {
                    self.check_computed(&reference)?;
                    existence(&reference)
                }
                Operand::Expanded(text) => Condition::Exists(quoted(&text)),
                Operand::Literal(text) if is_bare => Condition::Constant(text.parse() != Ok(0)),
                Operand::Literal(text) => Condition::Constant(!text.is_empty()),
            },
        };
        Ok(Ternary::total(condition))
    }

    pub(super) fn compare(&self, comparison: Comparison) -> Result<Ternary, Unsupported> {
        let Comparison {
            cast,
            left,
            operator,
            right,
        } = comparison;
        let (positive, is_negated) = match operator {
            "=*" => return self.bare_value(left),
            "!*" => return Ok(self.bare_value(left)?.negated()),
            "!=" => ("==", true),
            "!~" => ("=~", true),
            other => (other, false),
        };
        let test = match right {
            Right::Regex { pattern, flags } => self.match_regex(left, pattern, flags)?,
            Right::Value(_) if positive == "=~" => {
                return unsupported("the regex is not between slashes", REWRITE);
            }
            Right::Value(right) => self.compare_values(cast, left, positive, right)?,
        };
        let test = if is_negated { test.negated() } else { test };
        // Version 2 goes on after an absent attribute, as we do.
        if self.context.is_version_2 {
            return Ok(Ternary::total(test.yes));
        }
        Ok(test)
    }

    fn left_side(&self, value: &Value) -> Result<Operand, Unsupported> {
        let is_name = value.raw.contains(|next: char| next.is_ascii_alphabetic());
        if value.quote == Quote::None && is_name {
            return self.source(&value.raw).map(Operand::Reference);
        }
        self.operand(value)
    }

    fn compare_values(
        &self,
        cast: Option<&str>,
        left: &Value,
        operator: &str,
        right: &Value,
    ) -> Result<Ternary, Unsupported> {
        let is_literal = !right.raw.contains('%') && cast.is_none();
        let left = match self.sole_attribute(left).filter(|_| is_literal) {
            Some(reference) => Operand::Reference(reference),
            None => self.left_side(left)?,
        };
        let right = match (&left, self.sole_attribute(right)) {
            (Operand::Reference(_), Some(other)) => Operand::Reference(other),
            (Operand::Reference(reference), None) => self.operand_for(reference, right)?,
            _ => self.operand(right)?,
        };
        if let Operand::Literal(network) = &right
            && network.parse::<ipnet::IpNet>().is_ok()
            && (cast.is_some_and(|cast| cast.starts_with("ip")) || is_address(&left))
            && operator.starts_with('<')
        {
            return self.within(&left, operator, network);
        }
        match (cast, left) {
            (None, Operand::Reference(left)) => self.compare_attribute(&left, operator, &right),
            (None, Operand::Literal(left)) if let Operand::Literal(right) = &right => Ok(
                Ternary::total(Condition::Constant(fold(&left, operator, right))),
            ),
            (None, left) => Ok(compare_text(&left, operator, &right)),
            (Some("integer" | "integer64" | "short" | "byte"), left) => {
                let (left, right) = (as_number(&left), as_right_side(&right));
                let test = |operator| Condition::test(format!("integer {left} {operator} {right}"));
                let (yes, no) = (test(operator), test(opposite(operator)));
                let defined = yes.clone().or(no.clone());
                Ok(Ternary { yes, no, defined })
            }
            (Some("ipaddr" | "ipv6addr"), Operand::Reference(left))
                if is_address(&Operand::Reference(left.clone())) =>
            {
                self.compare_attribute(&left, operator, &right)
            }
            (Some(_), _) => unsupported(
                "radgate has no such cast",
                "assign the value to a Tmp- attribute of that type, and compare that",
            ),
        }
    }

    fn compare_attribute(
        &self,
        left: &Reference,
        operator: &str,
        right: &Operand,
    ) -> Result<Ternary, Unsupported> {
        self.check_computed(left)?;
        let mut attributes = vec![left];
        let value = match right {
            Operand::Literal(text) => self.literal(&left.attribute, text)?,
            Operand::Expanded(text) => format!("expand {}", quoted(&zero_if_empty(left, text))),
            Operand::Reference(other) => {
                attributes.push(other);
                format!("&{other}")
            }
        };
        let inverse = format!("{left} {} {value}", opposite(operator));
        let text = format!("{left} {operator} {value}");
        Ok(on_attributes(&attributes, text, Some(inverse)))
    }

    fn within(
        &self,
        left: &Operand,
        operator: &str,
        network: &str,
    ) -> Result<Ternary, Unsupported> {
        let is_host = (network.parse::<ipnet::IpNet>())
            .is_ok_and(|network| network.prefix_len() == network.max_prefix_len());
        let mut test = match left {
            Operand::Reference(left) if is_address(&Operand::Reference(left.clone())) => {
                on_attributes(&[left], format!("{left} in \"{network}\""), None)
            }
            _ => Ternary::total(Condition::test(format!(
                "{} in \"{network}\"",
                as_text(left)
            ))),
        };
        // Nothing lies strictly within a network of one address.
        if operator == "<" && is_host {
            (test.yes, test.no) = (Condition::Constant(false), test.defined.clone());
        }
        Ok(test)
    }

    fn match_regex(
        &self,
        left: &Value,
        pattern: &str,
        flags: &str,
    ) -> Result<Ternary, Unsupported> {
        let regex = self.regex(pattern, flags)?;
        let left = self.left_side(left)?;
        let subject = match &left {
            Operand::Reference(reference) => reference.to_string(),
            other => as_text(other),
        };
        let text = format!("{subject} =~ {regex}");
        // Unlang's `!~` sets the captures too, and ours does not.
        let inverse = Some(format!("{subject} !~ {regex}")).filter(|_| !self.reads_captures);
        if let Operand::Reference(reference) = &left {
            self.check_computed(reference)?;
            return Ok(on_attributes(&[reference], text, inverse));
        }
        Ok(on_attributes(&[], text, inverse))
    }

    /// FreeRADIUS works some attributes out when they are compared. Ours must be there by then.
    fn check_computed(&self, reference: &Reference) -> Result<(), Unsupported> {
        let name = &*reference.attribute.name;
        let store = match name {
            _ if reference.list != ListName::Request => return Ok(()),
            "LDAP-Group" => "ldap",
            "SQL-Group" => "sql",
            "Group" | "Group-Name" => {
                return unsupported(
                    "radgate does not look up Unix groups",
                    "test LDAP-Group or SQL-Group, or list the members in `users`",
                );
            }
            "Prefix" | "Suffix" | "Expiration" => {
                return unsupported(
                    format!("a policy cannot compare {name}"),
                    "test User-Name with a regex, or list the `expiration` module",
                );
            }
            _ => return Ok(()),
        };
        if self.user_lookups.iter().any(|kind| kind == store) {
            return Ok(());
        }
        unsupported(
            format!("{name} is tested where `{store}` may not have looked the user up"),
            format!(
                "radgate knows the groups only after that: put `module {store} as authorize` before the test"
            ),
        )
    }
}

/// A test that FreeRADIUS abandons unless these attributes exist.
fn on_attributes(attributes: &[&Reference], text: String, inverse: Option<String>) -> Ternary {
    let is_always_there = |reference: &&Reference| {
        let id = reference.attribute.id;
        let of_the_packet = [known::PACKET_TYPE, known::CLIENT_SHORTNAME];
        known::MEMBERSHIPS.contains(&id)
            || [known::CURRENT_TIME, known::TIME_OF_DAY].contains(&id)
            || (reference.list == ListName::Request && of_the_packet.contains(&id))
    };
    let optional = attributes
        .iter()
        .copied()
        .filter(|reference| !is_always_there(reference));
    let defined = optional
        .clone()
        .map(existence)
        .fold(Condition::Constant(true), Condition::and);
    let needs: Vec<_> = optional.map(Reference::without_index).collect();
    let test = |text| Condition::Test {
        text,
        needs: needs.clone(),
    };
    let yes = test(text);
    // With `[*]`, both a test and its opposite can hold for some instance.
    let has_many = attributes
        .iter()
        .any(|reference| reference.is_every_instance());
    let no = match inverse.filter(|_| !has_many) {
        Some(inverse) => test(inverse),
        None => defined.clone().and(yes.clone().negated()),
    };
    Ternary { yes, no, defined }
}

fn existence(reference: &Reference) -> Condition {
    match reference.index.as_deref().map(str::parse::<u16>) {
        Some(Ok(_)) => Condition::Exists(reference.to_string()),
        _ => Condition::Exists(reference.without_index()),
    }
}

/// Strings compare as numbers if both are numbers, and otherwise byte by byte.
fn compare_text(left: &Operand, operator: &str, right: &Operand) -> Ternary {
    let may_be_number = match right {
        Operand::Literal(text) => text.parse::<i64>().is_ok(),
        _ => operator != "==",
    };
    let (left, right) = (as_text(left), as_right_side(right));
    let bytewise = |operator| format!("{left} {operator} {right}");
    if !may_be_number {
        return on_attributes(&[], bytewise(operator), Some(bytewise(opposite(operator))));
    }
    let numeric = |operator| Condition::test(format!("integer {}", bytewise(operator)));
    let is_a_count = left.ends_with("[#]}\"") && left.matches('%').count() == 1;
    if operator == "==" || is_a_count {
        return Ternary::total(numeric(operator));
    }
    let not_numbers = numeric(opposite(operator)).negated();
    Ternary::total(numeric(operator).or(Condition::test(bytewise(operator)).and(not_numbers)))
}

fn fold(left: &str, operator: &str, right: &str) -> bool {
    let order = match (left.parse::<i64>(), right.parse::<i64>()) {
        (Ok(left), Ok(right)) => left.cmp(&right),
        _ => left.cmp(right),
    };
    match operator {
        "<" => order.is_lt(),
        "<=" => order.is_le(),
        ">" => order.is_gt(),
        ">=" => order.is_ge(),
        _ => order.is_eq(),
    }
}

fn opposite(operator: &str) -> &'static str {
    match operator {
        "<" => ">=",
        "<=" => ">",
        ">" => "<=",
        ">=" => "<",
        _ => "!=",
    }
}

fn is_address(operand: &Operand) -> bool {
    use DataType::{AnyAddress, Ipv4Address, Ipv4Prefix, Ipv6Address, Ipv6Prefix};
    matches!(operand, Operand::Reference(reference) if matches!(
        reference.attribute.data_type,
        Ipv4Address | Ipv6Address | AnyAddress | Ipv4Prefix | Ipv6Prefix
    ))
}

/// FreeRADIUS reads an empty text as the number 0.
pub(super) fn zero_if_empty(target: &Reference, text: &str) -> String {
    let is_one_expansion = xlat::is_one_expansion(text);
    if target.is_integer() && is_one_expansion && !text.contains(":-") {
        return format!("%{{{text}:-0}}");
    }
    text.to_owned()
}

/// As a STRING that is expanded.
fn as_text(operand: &Operand) -> String {
    match operand {
        Operand::Reference(reference) => format!("\"%{{{reference}}}\""),
        Operand::Literal(text) => quoted(&text.replace('%', "%%")),
        Operand::Expanded(text) => quoted(text),
    }
}

fn as_number(operand: &Operand) -> String {
    match operand {
        Operand::Reference(reference) if reference.attribute.data_type != DataType::String => {
            format!("\"%{{integer:{reference}}}\"")
        }
        other => as_text(other),
    }
}

fn as_right_side(operand: &Operand) -> String {
    match operand {
        Operand::Reference(reference) => format!("&{reference}"),
        Operand::Literal(text) if text.parse::<u64>().is_ok() && !text.starts_with('+') => {
            text.clone()
        }
        Operand::Literal(text) => quoted(text),
        Operand::Expanded(text) => format!("expand {}", quoted(text)),
    }
}
