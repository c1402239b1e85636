//! Looks attributes up in a file of delimited fields, such as /etc/group or smbpasswd.

use std::sync::Arc;

use foldhash::HashMap;
use radgate_pipeline::edit::literal_value;
use radgate_pipeline::expansion::Text;
use radgate_pipeline::{
    Build, Code, Context, ListName, Module, ModuleId, ModuleType, Outcome, Reference, Request,
};
use radgate_radius::{Attribute, Pair, known};
use radgate_source::{Location, Setting, Table};

pub(crate) const TYPE: ModuleType = ModuleType::new("passwd", build).safe_in_dry_run();

struct Passwd {
    id: ModuleId,
    key: Reference,
    /// The lines that each key is in.
    by_key: HashMap<Box<[u8]>, Vec<Line>>,
}

/// The attributes that one line gives, each with its list.
type Line = Arc<[(ListName, Pair)]>;

/// What the fields of a line are.
struct Format {
    key: Arc<Attribute>,
    fields: Vec<Field>,
}

enum Field {
    Unused,
    Key { is_list: bool },
    Value(ListName, Arc<Attribute>),
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let delimiter = table.get("delimiter").map_or(Some(b':'), load_delimiter);
    let allows_multiple_keys = table.boolean("allow_multiple_keys", false);
    let ignores_nis = table.boolean("ignore_nislike", true);
    let (file, format) = (table.require("filename"), table.require("format"));
    let (file, format, delimiter) = (file?, Format::load(format?, build)?, delimiter?);
    let source = build.loader.read_for(&file.path()?, &file.location())?;

    let mut by_key = HashMap::<Box<[u8]>, Vec<Line>>::default();
    for span in source.lines() {
        let text = &source.bytes[span.clone()];
        match text.first() {
            None | Some(b'#') => continue,
            Some(b'+' | b'-') if ignores_nis => continue,
            Some(_) => {}
        }
        let (keys, line) = format.read(text, delimiter, &source.at(span), build);
        for key in keys.into_iter().filter(|key| !key.is_empty()) {
            let lines = by_key.entry(key.into()).or_default();
            if allows_multiple_keys || lines.is_empty() {
                lines.push(line.clone());
            }
        }
    }
    Some(Box::new(Passwd {
        id: build.instances.find(name)?,
        key: Reference::new(ListName::Request, format.key, None),
        by_key,
    }))
}

fn load_delimiter(setting: Setting) -> Option<u8> {
    if let [delimiter] = setting.string()?.as_bytes() {
        return Some(*delimiter);
    }
    setting.error("`delimiter` must be one ASCII character");
    None
}

impl Format {
    fn load(setting: Setting, build: &Build) -> Option<Self> {
        let (mut keys, mut fields) = (Vec::new(), Vec::new());
        for written in setting.string()?.split(':') {
            let name = written.trim_start_matches(['*', ',', '=', '~']);
            let marks = &written[..written.len() - name.len()];
            if written.is_empty() {
                fields.push(Field::Unused);
                continue;
            }
            let attribute = build.attribute(name, &setting.location())?;
            fields.push(match marks {
                "" => Field::Value(ListName::Control, attribute),
                "=" => Field::Value(ListName::Reply, attribute),
                "~" => Field::Value(ListName::Request, attribute),
                "*" | "*," => {
                    keys.push(attribute);
                    let is_list = marks == "*,";
                    Field::Key { is_list }
                }
                _ => {
                    setting.error(format!("`{name}` can follow only `*`, `*,`, `=` or `~`"));
                    return None;
                }
            });
        }
        let Ok([key]) = <[_; 1]>::try_from(keys) else {
            setting.error("`format` needs exactly one field with `*`, which is the key");
            return None;
        };
        Some(Self { key, fields })
    }

    /// Gives the keys of a line, and its attributes. The last field takes the rest of the line.
    fn read<'a>(
        &self,
        line: &'a [u8],
        delimiter: u8,
        location: &Location,
        build: &Build,
    ) -> (Vec<&'a [u8]>, Line) {
        let (mut keys, mut pairs) = (Vec::new(), Vec::new());
        let texts = line.splitn(self.fields.len(), |byte| *byte == delimiter);
        for (field, text) in self.fields.iter().zip(texts) {
            match field {
                Field::Key { is_list: true } => keys.extend(text.split(|byte| *byte == b',')),
                Field::Key { is_list: false } => keys.push(text),
                Field::Value(list, attribute) if !text.is_empty() => {
                    // Another field of the line may be a password.
                    let read = || literal_value(attribute, text, 0, location, build);
                    let value = build.loader.hiding_if(true, location, read);
                    pairs
                        .extend(value.map(|value| (*list, Pair::from_octets(attribute.id, value))));
                }
                Field::Value(..) | Field::Unused => {}
            }
        }
        (keys, pairs.into())
    }
}

impl Module for Passwd {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let names = [known::USER_NAME, known::STRIPPED_USER_NAME];
        let is_by_name = names.contains(&self.key.attribute.id);
        if is_by_name && request.lookup_name().is_none() {
            return Code::NotFound.into();
        }
        let mut found = Vec::new();
        for pair in self.key.all(context.scope(request)) {
            let mut key = Text::new();
            self.key.attribute.print(&pair.value, &mut key);
            found.extend(self.by_key.get(&key[..]).into_iter().flatten());
        }
        if found.is_empty() {
            return Code::NotFound.into();
        }
        for (list, pair) in found.into_iter().flat_map(|line| line.iter()) {
            if let Some(list) = request.lists.get_mut(*list) {
                list.push(pair.clone());
            }
        }
        if is_by_name {
            request.note_found_by(self.id);
        }
        Code::Ok.into()
    }
}
