//! A command in backticks or in `%{exec:...}` becomes an exec instance of its own.

use std::cell::Cell;

use radgate_pipeline::ListName;
use radgate_source::Place;

use super::builder::{Context, Instance, InstanceBuilder};
use super::exec;
use crate::findings::Unsupported;
use crate::freeradius::reader::Reader;
use crate::freeradius::tree::{Block, Item, Quote, Setting, Value};
use crate::output::ModuleConfig;

pub(crate) struct Command<'a> {
    pub(crate) line: &'a str,
    /// The list that takes the attributes that it prints, if that is what it prints.
    pub(crate) output: Option<ListName>,
    pub(crate) place: &'a Place,
}

pub(super) fn convert(
    name: &str,
    command: &Command,
    context: &Context,
    reader: &Reader,
) -> Result<ModuleConfig, Unsupported> {
    let value = |text: &str| {
        Some(Value {
            raw: text.to_owned(),
            quote: Quote::None,
        })
    };
    let setting = |(name, text): (&str, &str)| {
        Item::Setting(Setting {
            name: name.into(),
            operator: "=".into(),
            value: value(text),
            variable: None,
            place: command.place.clone(),
            is_read: Cell::new(false),
            is_ignored: Cell::new(false),
        })
    };
    let settings = [
        ("program", command.line),
        ("input_pairs", "request"),
        (
            "output_pairs",
            command.output.map_or("none", ListName::name),
        ),
    ];
    let block = Block {
        name: "exec".into(),
        argument: value(name),
        items: settings.map(setting).into(),
        place: command.place.clone(),
        is_read: Cell::new(true),
        is_ignored: Cell::new(false),
    };
    match exec::convert(InstanceBuilder::new(context, reader, &block)).instance {
        Instance::Converted(module) => {
            reader.findings.left_out(
                command.place,
                "`explain`, `test` and `replay` do not run this command, and take it to print nothing",
                &format!("if it changes nothing, set `read_only = true` in [modules.{name}]"),
            );
            Ok(module)
        }
        _ => Err(Unsupported::new(
            "this command cannot be carried over",
            "make an exec instance with a fixed program",
        )),
    }
}
