//! exec, and the splitting of its command lines.

use radgate_pipeline::Section;

use super::builder::{Conversion, InstanceBuilder};
use crate::findings::Impact;

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let Some(command) = block.first_of(&["program"]) else {
        let instead = "it serves Exec-Program items only, and any of those is reported by itself";
        return builder.leave_out(Impact::Replaced, instead);
    };
    if block.boolean(&["wait"]) == Some(false) {
        let instead = "radgate waits for a program: make an exec instance, and ignore its code";
        return builder.leave_out(Impact::LeftOut, instead);
    }
    let words = split_command(&command.text());
    let Some((program, arguments)) = words
        .split_first()
        .filter(|(first, _)| !first.contains('%'))
    else {
        return builder.leave_out(
            Impact::Blocking,
            "make an exec instance with a fixed program",
        );
    };
    let translate = |argument: &String| builder.expansion(argument, &command.place);
    let Some(arguments) = arguments.iter().map(translate).collect::<Option<Vec<_>>>() else {
        let instead = "make an exec instance, with radgate's expansions in its arguments";
        return builder.leave_out(Impact::Blocking, instead);
    };

    let program = builder.reader.raddb.locate(program);
    if program.starts_with(&builder.reader.raddb.directory) {
        let what = format!("{} is run from the old directory", program.display());
        let instead = "move it, and change `program`, before you remove that directory";
        builder.report(Impact::Replaced, &command.place, what, instead);
    }
    builder.put("program", program.display().to_string());
    if !arguments.is_empty() {
        builder.put("arguments", arguments);
    }
    builder.put("exit_codes", "freeradius");
    let timeout = builder
        .reader
        .number(block.first_of(&["timeout"]), 1..=30)
        .unwrap_or(10);
    builder.put("timeout", format!("{timeout}s"));
    block.ignore(&["shell_escape"]);

    let decides_logins = builder.context.usage.logins_mention(&block.label());
    let impact = if decides_logins {
        Impact::Blocking
    } else {
        Impact::LeftOut
    };
    let list = |key| block.first_of(&[key]).filter(|list| list.text() != "none");
    if let Some(output) = list("output_pairs") {
        match &*output.text() {
            "config" | "control" => builder.put("output", "control"),
            name @ ("reply" | "request") => builder.put("output", name),
            _ => {
                let what = "a program's output cannot go to this list";
                let instead = "send it to control, and copy it from there in a policy";
                builder.report(impact, &output.place, what, instead);
            }
        }
    }
    let is_input_implied =
        builder.reader.raddb.is_version_2 && block.first_of(&["input_pairs"]).is_none();
    let input = list("input_pairs").or(is_input_implied.then_some(command));
    if let Some(input) = input {
        let what = "the program no longer finds the attributes in its environment";
        let instead = "list those that it reads, if any, as in `environment = { USER_NAME = \"%{User-Name}\" }`";
        builder.report(impact, &input.place, what, instead);
    }
    if let Some(only) = block.first_of(&["packet_type"]) {
        let what = "the program runs for every type of packet";
        builder.report(impact, &only.place, what, "call it only where it is wanted");
    }
    builder.finish("exec", &Section::ALL)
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
