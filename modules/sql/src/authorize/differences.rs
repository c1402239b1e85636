//! The rows that radgate can read, but does not read as FreeRADIUS 3 does.

use radgate_pipeline::edit::split_tag;
use radgate_radius::known::auth_type;
use radgate_radius::{Attribute, DataType, Dictionary, known};

use super::item::Item;

/// How the two differ, in words that quote nothing of the value.
pub(super) fn of(item: &Item, is_check: bool, dictionary: &Dictionary) -> Option<&'static str> {
    let target = item.reference(dictionary).ok()?;
    let attribute = &target.attribute;
    if item.name() != item.attribute {
        return Some("FreeRADIUS refuses the spaces around the attribute's name");
    }
    if is_check && attribute.id == known::AUTH_TYPE {
        let method = item.pair(&target, &item.text()).ok()?.as_integer();
        return match (item.symbol(), method) {
            (b"==", Some(auth_type::LOCAL)) => None,
            (b"==", Some(auth_type::REJECT)) => {
                Some("it rejects the login, whereas FreeRADIUS passes over the row")
            }
            (b"==", _) => Some("it never holds, whereas FreeRADIUS passes over the row"),
            (_, Some(auth_type::LOCAL)) => {
                Some("the password is checked as usual, whereas FreeRADIUS 3 rejects the login")
            }
            _ => None,
        };
    }
    let is_assignment = matches!(item.symbol(), b":=" | b"+=");
    if is_check && !is_assignment && [known::PREFIX, known::SUFFIX].contains(&attribute.id) {
        return Some("it makes no Stripped-User-Name, whereas FreeRADIUS strips the name");
    }
    if is_check && !is_assignment && target.misses_groups() {
        return Some(
            "it compares with the request, which holds no groups, whereas FreeRADIUS with `unix` tests the user's Unix groups",
        );
    }
    let has_plain_value = !matches!(item.symbol(), b"=~" | b"!~" | b"=*" | b"!*");
    if attribute.tagged && target.tag.is_none() && split_tag(&item.text()).is_some() {
        return Some("the value starts with a tag, which FreeRADIUS 3 takes for part of it");
    }
    of_value(item, is_check, attribute).filter(|_| has_plain_value)
}

fn of_value(item: &Item, is_check: bool, attribute: &Attribute) -> Option<&'static str> {
    let text = item.text();
    let quoted = match &item.value[..] {
        [quote @ b'"', inside @ .., b'"'] | [quote @ b'\'', inside @ .., b'\''] => {
            Some((*quote, inside))
        }
        _ => None,
    };
    if quoted.is_some_and(|(quote, inside)| has_bare(quote, inside)) {
        return Some("FreeRADIUS ends the value at the quote inside it");
    }
    let has_spaces = text.trim_ascii() != &*text;
    let refuses_spaces = "FreeRADIUS refuses the spaces around the value";
    match (attribute.data_type, text.trim_ascii()) {
        (DataType::String, _) => {
            let keeps_escapes = is_check || attribute.secret || attribute.id == known::USER_NAME;
            (keeps_escapes && text != item.unescaped())
                .then_some("a backslash stays as it is written, whereas FreeRADIUS reads an escape")
        }
        (DataType::Octets, [b'0', b'x' | b'X', digits @ ..]) => {
            if digits.len() % 2 == 1 || !digits.iter().all(u8::is_ascii_hexdigit) {
                return Some("it is read as text, whereas FreeRADIUS refuses it as bad hex");
            }
            has_spaces.then_some(refuses_spaces)
        }
        (DataType::Octets, _) => quoted
            .filter(|(_, inside)| *inside != &*text)
            .map(|_| "a backslash is read as an escape, whereas FreeRADIUS keeps it"),
        (kind, _) if kind.is_unsigned() || kind == DataType::Date => None,
        _ => has_spaces.then_some(refuses_spaces),
    }
}

/// Whether the text has the quote without a backslash before it.
fn has_bare(quote: u8, text: &[u8]) -> bool {
    let mut octets = text.iter();
    while let Some(&octet) = octets.next() {
        if octet == b'\\' {
            octets.next();
        } else if octet == quote {
            return true;
        }
    }
    false
}
