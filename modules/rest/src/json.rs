//! Attributes as JSON, in the shapes that services written for FreeRADIUS's rlm_rest use.

use radgate_pipeline::edit::{Changes, Operator};
use radgate_pipeline::{ListName, Reference, Scope};
use radgate_radius::text::{escaped, from_utf8_or_latin_1};
use radgate_radius::text_form::TextError;
use radgate_radius::value::ValueError;
use radgate_radius::{Attribute, DataType, Dictionary, Pair, known};
use serde_json::{Map, Value, json};

use crate::service::BodyError;

/// What is wrong with an answer. No message quotes a value.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AnswerError {
    #[error(transparent)]
    Body(#[from] BodyError),
    #[error("the answer is not a JSON object")]
    NotAnObject,
    #[error("the answer has the Content-Type `{0}`; have the service send JSON, or set `force_to`")]
    MediaType(String),
    #[error("`{name}` in the answer: {cause}")]
    Member { name: String, cause: MemberError },
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum MemberError {
    #[error("{}", .0.message)]
    Name(TextError),
    #[error("only attributes of request, reply and control can be set")]
    ReadOnly,
    #[error("`op` must be `:=`, `=`, `+=` or `-=`")]
    Operator,
    #[error("`value` is missing")]
    NoValue,
    #[error("a value must be a string or a number")]
    WrongType,
    #[error("the value does not fit: {0}")]
    Value(ValueError),
}

pub(crate) fn text(octets: &[u8]) -> Value {
    from_utf8_or_latin_1(octets).into()
}

/// How the whole request is put into a body.
#[derive(Clone, Copy)]
pub(crate) struct Description {
    pub(crate) with_secrets: bool,
    pub(crate) with_tags: bool,
}

impl Description {
    /// The pairs that are sent, each with the name that it is sent under.
    pub(crate) fn pairs<'a>(
        self,
        scope: Scope<'a>,
    ) -> impl Iterator<Item = (String, &'a Attribute, &'a Pair)> {
        scope.request.lists.request.iter().filter_map(move |pair| {
            let attribute: &Attribute = scope.dictionary.by_id(pair.id)?;
            if pair.id == known::MESSAGE_AUTHENTICATOR
                || (!self.with_secrets && scope.dictionary.is_secret(pair))
            {
                return None;
            }
            let name = match pair.tag {
                tag @ 1.. if self.with_tags => format!("{}:{tag}", attribute.name),
                _ => attribute.name.to_string(),
            };
            Some((name, attribute, pair))
        })
    }
}

/// `{"User-Name": {"type": "string", "value": ["bob"]}, ...}`
pub(crate) fn describe_request(scope: Scope, description: Description) -> Value {
    let mut object = Map::new();
    for (name, attribute, pair) in description.pairs(scope) {
        let member = object
            .entry(name)
            .or_insert_with(|| json!({ "type": attribute.data_type.name(), "value": [] }));
        if let Some(values) = member["value"].as_array_mut() {
            values.push(describe_value(attribute, pair));
        }
    }
    object.into()
}

/// An integer is a number, unless the dictionary has a name for it.
fn describe_value(attribute: &Attribute, pair: &Pair) -> Value {
    if attribute.data_type == DataType::String {
        return text(&pair.value);
    }
    let mut printed = Vec::new();
    attribute.print(&pair.value, &mut printed);
    let number = str::from_utf8(&printed)
        .ok()
        .and_then(|digits| digits.parse::<u64>().ok());
    match number {
        Some(number) if attribute.data_type.is_unsigned() => number.into(),
        _ => text(&printed),
    }
}

/// Reads `{"control:Cleartext-Password": "pw", "Class": {"op": "+=", "value": ["a", "b"]}}`.
pub(crate) fn parse_answer(
    body: &[u8],
    dictionary: &Dictionary,
) -> Result<Vec<(ListName, Changes)>, AnswerError> {
    let Ok(Value::Object(members)) = serde_json::from_slice(body) else {
        return Err(AnswerError::NotAnObject);
    };
    parse_members(&members, dictionary)
}

pub(crate) fn parse_members(
    members: &Map<String, Value>,
    dictionary: &Dictionary,
) -> Result<Vec<(ListName, Changes)>, AnswerError> {
    let mut edits = Vec::new();
    for (name, member) in members {
        let edit = parse_member(name, member, dictionary).map_err(|cause| {
            let shown: String = name.chars().take(64).collect();
            AnswerError::Member {
                name: escaped(shown.as_bytes()),
                cause,
            }
        })?;
        edits.extend(edit);
    }
    Ok(edits)
}

fn parse_member(
    name: &str,
    member: &Value,
    dictionary: &Dictionary,
) -> Result<Option<(ListName, Changes)>, MemberError> {
    let listed = name
        .split_once(':')
        .and_then(|(list, name)| Some((ListName::from_name(list)?, name)));
    let (list, name) = listed.unwrap_or((ListName::Reply, name));
    let (attribute, tag) = match dictionary.parse_name(name.as_bytes()) {
        Ok(found) => found,
        // A service may well say more than concerns us, such as `"status": "ok"`.
        Err(_) if !name.contains(':') && listed.is_none() => return Ok(None),
        Err(error) => return Err(MemberError::Name(error)),
    };
    if matches!(list, ListName::ProxyRequest | ListName::ProxyReply)
        || Reference::new(list, attribute.clone(), None).is_virtual()
    {
        return Err(MemberError::ReadOnly);
    }
    let (mut operator, values) = match member {
        Value::Object(fields) => (
            parse_operator(fields.get("op"))?,
            fields.get("value").ok_or(MemberError::NoValue)?,
        ),
        plain => (Operator::Set, plain),
    };
    let mut changes = Changes::new();
    for value in values
        .as_array()
        .map_or(std::slice::from_ref(values), Vec::as_slice)
    {
        let text = match value {
            Value::Null => continue,
            Value::String(text) => text.clone(),
            Value::Number(number) => number.to_string(),
            _ => return Err(MemberError::WrongType),
        };
        let value = attribute
            .parse(text.as_bytes(), tag)
            .map_err(MemberError::Value)?;
        changes.push((
            operator,
            Pair::from_octets(attribute.id, value).with_tag(tag),
        ));
        if operator == Operator::Set {
            operator = Operator::Add;
        }
    }
    Ok(Some((list, changes)))
}

fn parse_operator(symbol: Option<&Value>) -> Result<Operator, MemberError> {
    let Some(symbol) = symbol else {
        return Ok(Operator::Set);
    };
    let operator = symbol
        .as_str()
        .and_then(|symbol| Operator::from_symbol(symbol.as_bytes()));
    operator.ok_or(MemberError::Operator)
}
