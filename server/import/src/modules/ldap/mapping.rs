//! Which attributes of an entry go where: the `update` block of 3.x, or the file of 2.x.

use radgate_source::Place;

use crate::findings::Weight;
use crate::modules::copies::{lines, place_in, read_text};
use crate::modules::draft::Draft;
use crate::tree::Setting;

const OPERATORS: [&str; 4] = ["=", ":=", "+=", "-="];

struct Mapped {
    list: String,
    /// Empty if the values are whole items.
    attribute: String,
    operator: String,
    source: String,
    place: Place,
}

pub(super) fn convert(draft: &mut Draft) {
    let block = draft.block;
    let mut all = Vec::new();
    for update in block.blocks("update") {
        update.mark_all_read();
        all.extend(update.inner_settings().map(|setting| {
            let target = setting.name.trim_start_matches('&');
            let (list, attribute) = match target.split_once(':') {
                Some((_, tag)) if tag.parse::<u8>().is_ok() => ("reply", target),
                parts => parts.unwrap_or(("reply", target)),
            };
            Mapped {
                list: list.into(),
                attribute: attribute.into(),
                operator: setting.operator.clone(),
                source: setting.text(),
                place: setting.place.clone(),
            }
        }));
    }
    if let Some(file) = block.any(&["dictionary_mapping"]) {
        all.extend(read_attribute_map(draft, file));
    }
    draft.block_on(
        block.any(&["valuepair_attribute"]),
        "name it in `reply_items`, and keep the check items in another, named in `control_items`",
    );
    draft.block_on(
        block.enabled(&["compare_check_items"]),
        "map the attributes to control, and compare them with the request in a policy",
    );

    let mut password = block.any(&["password_attribute"]).map(Setting::text);
    for mapped in all {
        if mapped
            .attribute
            .eq_ignore_ascii_case("Password-With-Header")
            && password.is_none()
        {
            password = Some(mapped.source);
        } else {
            mapped.write(draft);
        }
    }
    if password.as_deref() != Some("userPassword") {
        draft.put("password_attribute", password.unwrap_or_default());
    }
}

fn read_attribute_map(draft: &Draft, setting: &Setting) -> Vec<Mapped> {
    let path = draft.locate(setting);
    let Ok(text) = read_text(&path) else {
        draft.block_on(Some(setting), "import again once the file can be read");
        return Vec::new();
    };
    let read = |(line, number): (&[u8], u32)| {
        let line = String::from_utf8_lossy(line);
        let mut words = line.split_whitespace();
        let list = match &*words.next()?.to_lowercase() {
            "checkitem" => "control",
            "replyitem" => "reply",
            _ => return None,
        };
        Some(Mapped {
            list: list.into(),
            attribute: words.next()?.replace("$GENERIC$", ""),
            source: words.next()?.into(),
            // A comparison is made only with `compare_check_items`.
            operator: words
                .next()
                .filter(|word| OPERATORS.contains(word))
                .unwrap_or("=")
                .into(),
            place: place_in(&path, number, draft.reader.origin),
        })
    };
    lines(&text).zip(1..).filter_map(read).collect()
}

impl Mapped {
    fn write(self, draft: &mut Draft) {
        let name = self.attribute.split(':').next().unwrap_or_default();
        let is_plain = self
            .source
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || letter == '-');
        let is_known = draft.context.dictionary.by_name(name).is_some();
        let mut target = format!("{}:{}", self.list, self.attribute);
        if self.operator != ":=" {
            target += &format!(" {}", self.operator);
        }
        let is_plain = is_plain && OPERATORS.contains(&&*self.operator);
        let items = format!("{}_items", self.list);
        let is_taken = draft
            .table
            .get("attributes")
            .is_some_and(|mapped| mapped.get(&target).is_some());
        match &*self.list {
            "control" | "reply" | "request"
                if name.is_empty() && is_plain && !draft.table.contains_key(&items) =>
            {
                draft.put(&items, self.source);
            }
            "control" | "reply" | "request" if is_known && is_plain && !is_taken => {
                draft.put_at(&["attributes", &target], self.source);
            }
            list => {
                // 2.x maps each hash from two attributes, and a missing password only refuses.
                let restricts = list != "reply" && !name.ends_with("-Password");
                let weight = if restricts {
                    Weight::Blocking
                } else {
                    Weight::LeftOut
                };
                let what = format!("this mapping to `{target}` is not carried over");
                let instead = "if entries use it, read it with `%{ldap:...}` in a policy";
                draft.report(weight, &self.place, what, instead);
            }
        }
    }
}
