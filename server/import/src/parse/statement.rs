//! One setting, brace or directive at a time.

use radgate_source::Location;

use super::Mistake;
use super::scanner::Scanner;
use crate::tree::{Quote, Value};

pub(super) enum Statement {
    Setting(Head),
    Open(Head),
    Close,
    Include { path: Value, is_optional: bool },
    Template(String),
}

/// A setting, or a block's name with its argument as the value.
#[derive(Default)]
pub(super) struct Head {
    pub(super) name: String,
    pub(super) operator: &'static str,
    pub(super) value: Option<Value>,
}

pub(super) fn next(scanner: &mut Scanner) -> Result<Option<(Statement, Location)>, Mistake> {
    while scanner.is_at_end_of_item() {
        let start = scanner.position;
        match scanner.peek() {
            None => return Ok(None),
            Some(b'}') => {
                scanner.position += 1;
                return Ok(Some((Statement::Close, scanner.location(start))));
            }
            Some(_) => scanner.position += 1,
        }
    }
    let start = scanner.position;
    let name = scanner.name()?;
    if name.is_empty() {
        let message = "expected a name; a block's `{` belongs on the line of its name";
        return Err(scanner.mistake(start, message));
    }
    scanner.skip_blanks();
    let statement = match &*name.to_ascii_lowercase() {
        directive @ ("$include" | "$-include" | "$include-") => Statement::Include {
            path: last_value(scanner)?,
            is_optional: directive != "$include",
        },
        "$template" => Statement::Template(last_value(scanner)?.text()),
        _ if name == "if" || name == "elsif" => {
            let condition = scanner.condition()?;
            open(scanner, name, Some(condition))?
        }
        _ => item(scanner, name)?,
    };
    Ok(Some((statement, scanner.location(start))))
}

fn item(scanner: &mut Scanner, name: String) -> Result<Statement, Mistake> {
    if let Some(operator) = scanner.operator() {
        scanner.skip_blanks();
        let value = match scanner.peek() {
            Some(b'/') if operator.ends_with('~') => scanner.regex()?,
            _ => last_value(scanner)?,
        };
        return Ok(Statement::Setting(Head {
            name,
            operator,
            value: Some(value),
        }));
    }
    if scanner.is_at_end_of_item() {
        return Ok(Statement::Setting(Head {
            name,
            ..Head::default()
        }));
    }
    if scanner.peek() == Some(b'{') {
        return open(scanner, name, None);
    }
    let after_name = scanner.position;
    if name == "else" && scanner.name()? == "if" {
        let condition = scanner.condition()?;
        return open(scanner, "elsif".into(), Some(condition));
    }
    scanner.position = after_name;
    let argument = scanner.argument()?;
    open(scanner, name, Some(argument))
}

fn open(scanner: &mut Scanner, name: String, value: Option<Value>) -> Result<Statement, Mistake> {
    scanner.skip_blanks();
    if !scanner.take(b'{') {
        let message = "expected `{` here, or `=` after the first word";
        return Err(scanner.mistake(scanner.position, message));
    }
    let operator = "";
    Ok(Statement::Open(Head {
        name,
        operator,
        value,
    }))
}

fn last_value(scanner: &mut Scanner) -> Result<Value, Mistake> {
    let value = scanner.value()?;
    if !scanner.is_at_end_of_item() {
        let message = match value.quote {
            Quote::None => "a value with spaces needs quotes",
            _ => "expected the end of the line after the closing quote",
        };
        return Err(scanner.mistake(scanner.position, message));
    }
    Ok(value)
}
