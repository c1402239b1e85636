//! Attributes as the fields of an HTML form, which is what rlm_rest calls `post`.

use percent_encoding::{percent_decode, percent_encode};
use radgate_pipeline::Scope;
use radgate_radius::text::from_utf8_or_latin_1;
use serde_json::{Map, Value};

use crate::data::ESCAPED;
use crate::json::Description;

/// `User-Name=bob&Class=0x01&Class=0x02`
pub(crate) fn describe_request(scope: Scope, description: Description) -> String {
    let fields = description.pairs(scope).map(|(name, attribute, pair)| {
        let mut text = Vec::new();
        attribute.print(&pair.value, &mut text);
        let [name, text] = [name.as_bytes(), &text].map(|text| percent_encode(text, ESCAPED));
        format!("{name}={text}")
    });
    fields.collect::<Vec<_>>().join("&")
}

/// The fields, as the members of a JSON answer that says the same. As in rlm_rest, `+` is no space.
pub(crate) fn members(body: &[u8]) -> Map<String, Value> {
    let decode = |text: &[u8]| from_utf8_or_latin_1(&Vec::from_iter(percent_decode(text)));
    let mut members = Map::new();
    for field in body.trim_ascii().split(|byte| *byte == b'&') {
        let mut halves = field.splitn(2, |byte| *byte == b'=');
        if let (Some(name), Some(value)) = (halves.next(), halves.next())
            && let Value::Array(values) = members
                .entry(decode(name))
                .or_insert(Value::Array(Vec::new()))
        {
            values.push(decode(value).into());
        }
    }
    members
}
