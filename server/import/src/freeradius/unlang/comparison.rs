//! One test of a condition.

use std::net::IpAddr;

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use radgate_pipeline::{Code, ListName};
use radgate_radius::text::escaped;
use radgate_radius::{DataType, known};

use super::operand::{Operand, Reference, quoted};
use super::scope::Scope;
use super::statement::{Condition, Ternary};
use crate::findings::{Unsupported, unsupported};
use crate::freeradius::tree::{Quote, Value};
use crate::freeradius::xlat;
use crate::freeradius::xlat::{Resolver, split_list};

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
            _ if is_bare && let (Some(list), "") = split_list(&value.raw) => {
                self.check_readable(list)?;
                Condition::test(format!("\"%{{{list}:[#]}}\" != 0"))
            }
            _ if is_bare && let Ok(truth) = value.raw.parse() => Condition::Constant(truth),
            _ if is_bare && value.raw.contains(char::is_alphabetic) => {
                let reference = self.source(&value.raw)?;
                self.check_computed(&reference)?;
                existence(&reference)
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
        if value.quote != Quote::None || !is_name {
            return self.operand(value);
        }
        if let Some(constant) = self.constant(&value.raw) {
            return Ok(Operand::Literal(constant));
        }
        match self.source(&value.raw) {
            // Any other word may be an attribute that we lack.
            Err(_) if self.context.environment_values.contains(&value.raw) => self.operand(value),
            found => found.map(Operand::Reference),
        }
    }

    fn compare_values(
        &self,
        cast: Option<&str>,
        left: &Value,
        operator: &str,
        right: &Value,
    ) -> Result<Ternary, Unsupported> {
        let is_literal = !right.raw.contains('%') && cast.is_none();
        let may_be_of = |reference: &Reference| {
            let is_quoted_or_plain = !right.raw.starts_with('&') && octets_of(right).is_none();
            !is_quoted_or_plain || self.literal(&reference.attribute, &right.text()).is_ok()
        };
        let sole = self.sole_attribute(left).filter(|_| is_literal);
        let left = match sole.filter(may_be_of) {
            Some(reference) => Operand::Reference(reference),
            None => self.left_side(left)?,
        };
        if let Some(octets) =
            octets_of(right).filter(|_| cast.is_none() && !self.context.is_version_2)
            && let Some(test) = self.compare_octets(&left, operator, &octets)?
        {
            return Ok(test);
        }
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
            (Some("string"), left) => {
                let right = match right {
                    Operand::Reference(_) => format!("expand {}", as_text(&right)),
                    _ => as_right_side(&right),
                };
                let test = format!("{} {operator} {right}", as_text(&left));
                Ok(if_present(left.reference(), Condition::test(test)))
            }
            (Some(cast @ ("integer" | "integer64" | "short" | "byte")), left) => {
                let fits = fits_cast(&left, cast);
                let (left, right) = (as_number(&left), as_right_side(&right));
                let test = |operator| {
                    let test = Condition::test(format!("integer {left} {operator} {right}"));
                    fits.clone().and(test)
                };
                let (yes, no) = (test(operator), test(opposite(operator)));
                let defined = yes.clone().or(no.clone());
                Ok(Ternary { yes, no, defined })
            }
            (Some("ipaddr" | "ipv6addr"), Operand::Reference(left))
                if is_address(&Operand::Reference(left.clone())) =>
            {
                self.compare_attribute(&left, operator, &right)
            }
            (Some("ipaddr" | "ipv6addr"), left) if operator == "==" => match &right {
                Operand::Reference(address) if is_address(&right) => {
                    self.compare_attribute(address, operator, &left)
                }
                Operand::Literal(address) if address.parse::<IpAddr>().is_ok() => {
                    self.within(&left, "<=", address)
                }
                _ => unsupported("this cast needs an address on the right", REWRITE),
            },
            (Some(_), _) => unsupported(
                "radgate has no such cast",
                "assign the value to a Tmp- attribute of that type, and compare that",
            ),
        }
    }

    /// A bare `0x...` stands for octets, whatever is on the left. `None` where ours does too.
    fn compare_octets(
        &self,
        left: &Operand,
        operator: &str,
        octets: &[u8],
    ) -> Result<Option<Ternary>, Unsupported> {
        let (hex, attribute) = (format!("0x{}", HEXLOWER.encode(octets)), left.reference());
        if let Some(attribute) = attribute {
            if attribute.is_integer() || attribute.attribute.data_type == DataType::Octets {
                return Ok(None);
            }
            if attribute.is_every_instance() {
                return unsupported("`[*]` cannot be compared with `0x...`", REWRITE);
            }
            self.check_computed(attribute)?;
        }
        let test = match attribute.filter(|it| it.attribute.data_type != DataType::String) {
            Some(typed) => Condition::test(format!("\"0x%{{hex:{typed}}}\" {operator} \"{hex}\"")),
            // Text that is written in hex is read as such.
            None if operator == "==" => {
                let text = as_text(left);
                let unquoted = &text[1..text.len() - 1];
                let as_it_is = Condition::test(format!("{text} == \"{}\"", escaped(octets)));
                as_it_is.or(Condition::test(format!(
                    "\"%{{tolower:{unquoted}}}\" == \"{hex}\""
                )))
            }
            None => return unsupported("text can only be tested to equal `0x...`", REWRITE),
        };
        Ok(Some(if_present(attribute, test)))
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
        self.want_groups(name, store)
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

/// A test of an attribute's text, which FreeRADIUS abandons if the attribute is absent.
fn if_present(attribute: Option<&Reference>, test: Condition) -> Ternary {
    let defined = attribute.map_or(Condition::Constant(true), existence);
    Ternary {
        no: defined.clone().and(test.clone().negated()),
        yes: defined.clone().and(test),
        defined,
    }
}

pub(super) fn existence(reference: &Reference) -> Condition {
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

/// The octets of a bare `0x...`.
fn octets_of(value: &Value) -> Option<Vec<u8>> {
    let digits = value.raw.strip_prefix("0x");
    let digits = digits.filter(|digits| value.quote == Quote::None && !digits.is_empty())?;
    HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok()
}

/// Octets can be cast only to a number of their own width.
fn fits_cast(operand: &Operand, cast: &str) -> Condition {
    let width = match cast {
        "byte" => 1,
        "short" => 2,
        "integer" => 4,
        _ => 8,
    };
    match operand.reference() {
        Some(reference) if reference.attribute.data_type == DataType::Octets => {
            Condition::test(format!("\"%{{strlen:%{{bytes:{reference}}}}}\" == {width}"))
        }
        _ => Condition::Constant(true),
    }
}

fn as_number(operand: &Operand) -> String {
    match operand {
        Operand::Reference(reference) if reference.attribute.data_type == DataType::Octets => {
            format!("\"0x%{{hex:{reference}}}\"")
        }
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
