//! exec, and the splitting of its command lines.

use radgate_pipeline::Section;
use radgate_source::Place;
use toml::Table;

use super::builder::{Conversion, InstanceBuilder};
use super::exec_items;
use crate::findings::{Impact, Unsupported, unsupported};
use crate::freeradius::xlat::list_named;

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let Some(command) = block.first_of(&["program"]) else {
        return convert_for_items(builder);
    };
    let waits = block.boolean(&["wait"]) != Some(false);
    builder.table = match command_table(&builder, &command.text(), &command.place, waits) {
        Ok(table) => table,
        Err(cause) => return builder.leave_out(Impact::Blocking, cause.instead),
    };
    let output = block.first_of(&["output_pairs"]);
    if let Some(output) = output.filter(|list| list.text() != "none") {
        match &*output.text() {
            "config" | "control" => builder.put("output", "control"),
            name @ ("reply" | "request") => builder.put("output", name),
            _ => {
                let impact = if builder.context.usage.logins_mention(&block.label()) {
                    Impact::Blocking
                } else {
                    Impact::LeftOut
                };
                let what = "a program's output cannot go to this list";
                let instead = "send it to control, and copy it from there in a policy";
                builder.report(impact, &output.place, what, instead);
            }
        }
    }
    if let Some(only) = block.first_of(&["packet_type"]) {
        builder.put("packet_type", only.text());
    }
    builder.finish("exec", &Section::ALL)
}

/// An instance without a program runs those that the reply's items name.
fn convert_for_items(mut builder: InstanceBuilder) -> Conversion {
    let (block, context) = (builder.block, builder.context);
    if !exec_items::are_run(context.root, &context.usage) {
        let instead = "it serves Exec-Program items only, and no file has one";
        return builder.leave_out(Impact::Replaced, instead);
    }
    // The attribute says whether to wait, and the output goes to the reply.
    block.settings("wait");
    block.settings("output_pairs");
    for item in exec_items::find(context.root, builder.reader.raddb) {
        match command_table(&builder, &item.command, &block.place, item.waits) {
            Ok(mut table) if item.waits => {
                table.insert("output".into(), "reply".into());
                builder.put_at(&["exec_program_wait", &item.command], table);
            }
            Ok(table) => builder.put_at(&["exec_program", &item.command], table),
            Err(Unsupported { what, instead }) => {
                let what = format!("in an Exec-Program item, {what}");
                builder.report(Impact::Blocking, &block.place, what, instead);
            }
        }
    }
    let what =
        "an Exec-Program item from SQL or LDAP gives `fail`, unless a file has its command too";
    let instead = "add such a command to the instance";
    builder.report(Impact::Replaced, &block.place, what, instead);
    let sections = [
        Section::PostAuth,
        Section::PostAuthReject,
        Section::Accounting,
    ];
    builder.finish("exec_items", &sections)
}

/// The keys that say what is run and what it is given.
fn command_table(
    builder: &InstanceBuilder,
    command: &str,
    place: &Place,
    waits: bool,
) -> Result<Table, Unsupported> {
    let (block, raddb) = (builder.block, builder.reader.raddb);
    let words = split_command(command);
    let Some((program, arguments)) = words
        .split_first()
        .filter(|(first, _)| !first.contains('%'))
    else {
        let instead = "make an exec instance with a fixed program";
        return unsupported("the program is not fixed", instead);
    };
    let translate = |argument: &String| builder.expansion(argument, place);
    let Some(arguments) = arguments.iter().map(translate).collect::<Option<Vec<_>>>() else {
        let instead = "make an exec instance, with radgate's expansions in its arguments";
        return unsupported("an argument cannot be expanded", instead);
    };

    let program = raddb.locate(program);
    if program.starts_with(&raddb.directory) {
        let what = format!("{} is run from the old directory", program.display());
        let instead = "move it, and change `program`, before you remove that directory";
        builder.report(Impact::Replaced, place, what, instead);
    }
    let mut keys = InstanceBuilder::new(builder.context, builder.reader, block);
    keys.put("program", program.display().to_string());
    if !arguments.is_empty() {
        keys.put("arguments", arguments);
    }
    keys.put("exit_codes", "freeradius");
    let timeout = builder.reader.number(block.first_of(&["timeout"]), 1..=30);
    if waits {
        keys.put("timeout", format!("{}s", timeout.unwrap_or(10)));
    } else {
        keys.put("wait", false);
        keys.put("timeout", "10m");
        keys.put("max_processes", 256);
        let what = "a program that nothing waits for is ended after 10 minutes, and at most 256 copies run at once";
        let instead = "raise `timeout` or `max_processes` if that is too little";
        builder.report(Impact::Replaced, place, what, instead);
    }

    let input = block.first_of(&["input_pairs"]).map(|input| input.text());
    let input = input.as_deref().or(raddb.is_version_2.then_some("request"));
    let shell_escape = block.boolean(&["shell_escape"]);
    if let Some(input) = input.filter(|input| *input != "none") {
        // `check` refuses a list that radgate cannot pass.
        keys.put("input", list_named(input).map_or(input, |list| list.name()));
        keys.put_boolean("shell_escape", shell_escape, true);
    }
    Ok(keys.table)
}

/// At white space outside quotes and expansions. The quotes are taken off.
pub(super) fn split_command(command: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut word: Option<String> = None;
    let (mut quote, mut depth) = (None, 0_usize);
    for letter in command.chars() {
        match letter {
            _ if letter.is_whitespace() && quote.is_none() && depth == 0 => {
                words.extend(word.take());
            }
            _ if quote == Some(letter) && depth == 0 => quote = None,
            '"' | '\'' if word.is_none() => (quote, word) = (Some(letter), Some(String::new())),
            _ => {
                let word = word.get_or_insert_default();
                if letter == '{' && (depth > 0 || word.ends_with('%')) {
                    depth += 1;
                } else if letter == '}' {
                    depth = depth.saturating_sub(1);
                }
                word.push(letter);
            }
        }
    }
    words.extend(word);
    words
}

#[cfg(test)]
mod tests {
    use super::split_command;

    #[test]
    fn quotes_and_expansions_hold_an_argument_together() {
        assert_eq!(
            split_command("/bin/x  'a b' \"\" --n=%{%{A}:-c d} e"),
            ["/bin/x", "a b", "", "--n=%{%{A}:-c d}", "e"]
        );
    }
}
