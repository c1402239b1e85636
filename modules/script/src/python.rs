//! `python`: the script is given tuples of attributes, and returns tuples of changes.

use radgate_pipeline::edit::{Amendment, Cursor, Effect, Operator};
use radgate_pipeline::matching::Comparison;
use radgate_pipeline::{
    Build, ListName, Lists, Module, ModuleType, Reference, Request, Scope, Section,
};
use radgate_radius::DataType;
use radgate_radius::text::unescape;
use radgate_source::{Setting, Table};

use crate::message::{AttributeError, LISTS, Message, Reader};
use crate::module::{Language, Script};
use crate::settings::{self, FUNCTIONS, function_of, path_octets, warn_if_absent};
use crate::wire::{Fields, put_all, put_field};

pub(crate) const TYPE: ModuleType = ModuleType::new("python", build).safe_in_dry_run();

/// The shim travels in this variable, so that `ps` shows one short line for each process.
const SHIM: (&str, &str) = ("RADGATE_SHIM", include_str!("../shims/shim.py"));
const BOOTSTRAP: &str = "import os; exec(os.environ.pop('RADGATE_SHIM'))";

const FORMS: [(&str, &str); 3] = [("request", "request"), ("tuple", "tuple"), ("dict", "dict")];
/// Those that FreeRADIUS knows, but that only compare.
const COMPARISONS: [&str; 3] = ["=~", "!~", "=*"];

/// The opcodes of Python's pickle format that a call is made of. `pickle.loads` builds the tuples
/// several times faster than the shim could.
mod pickle {
    pub(super) const MARK: u8 = b'(';
    pub(super) const BYTE: u8 = b'K';
    pub(super) const NONE: u8 = b'N';
    pub(super) const STRING: u8 = b'X';
    pub(super) const TUPLE_FROM_MARK: u8 = b't';
    pub(super) const TUPLE_OF_TWO: u8 = 0x86;
    pub(super) const STOP: u8 = b'.';
}

struct Python {
    /// For each of [`FUNCTIONS`].
    has_function: Vec<bool>,
    passes_all_lists: bool,
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let names = table.table("functions");
    let keys = FUNCTIONS.into_iter().chain(["instantiate"]);
    let functions: Vec<_> = keys
        .map(|key| names.get(key).and_then(function_name).unwrap_or_default())
        .collect();
    names.finish();

    let mut launch = settings::launch(name, table, build, "/usr/bin/python3", &functions);
    let arguments = ["-c", BOOTSTRAP, name];
    launch.arguments.extend(arguments.map(Into::into));
    launch.variables.push(SHIM);
    let directories = table.list("python_path").into_iter().filter_map(|setting| {
        let path = setting.path()?;
        warn_if_absent(&path, &setting.location(), build);
        Some(path_octets(path))
    });
    put_all(&mut launch.set_up, directories);
    let form = table.choice("lists", &FORMS);
    put_field(&mut launch.set_up, form.as_bytes());
    let python = Python {
        has_function: functions.iter().map(|name| !name.is_empty()).collect(),
        passes_all_lists: form != "request",
    };
    Some(Box::new(Script::new(python, launch, table)))
}

fn function_name(setting: Setting<'_>) -> Option<&str> {
    let name = setting.string()?;
    if !name.contains('.') || name.split('.').any(str::is_empty) {
        setting.error("write the module and then the function, as in \"billing.authorize\"");
    }
    Some(name)
}

impl Language for Python {
    fn function(&self, section: Section, _: &Request) -> Option<usize> {
        Some(function_of(section)).filter(|function| self.has_function[*function])
    }

    /// A tuple of the function and of a tuple of the lists.
    fn call(&self, function: usize, scope: Scope) -> Result<Message, AttributeError> {
        let mut message = Message::new();
        let start = [pickle::BYTE, function as u8, pickle::MARK];
        message.octets.extend_from_slice(&start);
        let count = if self.passes_all_lists {
            LISTS.len()
        } else {
            1
        };
        for list in LISTS.into_iter().take(count) {
            let pairs = scope.request.lists.get(list);
            if pairs.is_empty() {
                message.octets.push(pickle::NONE);
                continue;
            }
            message.octets.push(pickle::MARK);
            for pair in pairs.iter() {
                let (name, value) =
                    message.put_pair(scope.dictionary, list, pair, &[pickle::STRING]);
                if str::from_utf8(value).is_err() {
                    let name = String::from_utf8_lossy(name).into_owned();
                    return Err(AttributeError::NotUtf8(name));
                }
                message.octets.push(pickle::TUPLE_OF_TWO);
            }
            message.octets.push(pickle::TUPLE_FROM_MARK);
        }
        let end = [pickle::TUPLE_FROM_MARK, pickle::TUPLE_OF_TWO, pickle::STOP];
        message.octets.extend_from_slice(&end);
        Ok(message)
    }

    /// Each change has three fields: the list's position and the operator, the name, and the value.
    fn apply(
        &self,
        reader: Reader,
        mut fields: Fields,
        to: &mut Lists,
    ) -> Result<(), AttributeError> {
        let mut changes = Vec::new();
        while let Some([position, operator @ ..]) = fields.next()
            && let Some(list) = LISTS.get(usize::from(*position))
        {
            let (name, text) = (without_list(fields.field()), fields.field());
            let Some((attribute, tag)) = reader.attribute(name) else {
                continue;
            };
            if let Some(symbol) = COMPARISONS.iter().find(|one| one.as_bytes() == operator) {
                return Err(AttributeError::Operator(attribute.name.clone(), symbol));
            }
            let effect = effect_of(operator);
            let values = match effect {
                Effect::Clear => Vec::new(),
                // FreeRADIUS reads the value as if it stood in double quotes.
                _ if attribute.data_type == DataType::String && text.contains(&b'\\') => {
                    vec![reader.pair(&attribute, tag, &unescape(text))?]
                }
                _ => vec![reader.pair(&attribute, tag, text)?],
            };
            let amendment = Amendment {
                target: Reference::new(*list, attribute, Some(tag).filter(|tag| *tag != 0)),
                effect,
                source: None,
            };
            changes.push((amendment, values));
        }
        for (amendment, values) in changes {
            if let Some(list) = to.get_mut(amendment.target.list) {
                let mut cursor = Cursor::at_end(list);
                amendment.apply(values, list, &mut cursor);
            }
        }
        Ok(())
    }
}

/// FreeRADIUS takes `&reply:Name`, and goes by the tuple that it stands in.
fn without_list(name: &[u8]) -> &[u8] {
    let name = name.strip_prefix(b"&").unwrap_or(name);
    let rest_after = |list: &ListName| {
        name.strip_prefix(list.name().as_bytes())?
            .strip_prefix(b":")
    };
    LISTS.iter().find_map(rest_after).unwrap_or(name)
}

/// As in FreeRADIUS, what is no operator counts as `=`.
fn effect_of(operator: &[u8]) -> Effect {
    match operator {
        b":=" => Effect::Apply(Operator::SetFirst),
        b"+=" => Effect::Apply(Operator::Add),
        b"-=" => Effect::Apply(Operator::Remove),
        b"^=" => Effect::Prepend,
        b"!*" => Effect::Clear,
        b"==" => Effect::Keep(Comparison::Equal),
        b"!=" => Effect::Keep(Comparison::NotEqual),
        b"<" => Effect::Limit(Comparison::Less),
        b"<=" => Effect::Limit(Comparison::LessOrEqual),
        b">" => Effect::Limit(Comparison::Greater),
        b">=" => Effect::Limit(Comparison::GreaterOrEqual),
        _ => Effect::Apply(Operator::AddIfAbsent),
    }
}
