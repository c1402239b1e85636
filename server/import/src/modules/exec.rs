//! exec, and the splitting of its command lines.

use radgate_pipeline::Section;

use super::draft::{Draft, Part};
use crate::findings::Weight;

pub(super) fn convert(mut draft: Draft) -> Part {
    let block = draft.block;
    let Some(command) = block.any(&["program"]) else {
        let instead = "it serves Exec-Program items only, and any of those is reported by itself";
        return draft.leave_out(Weight::Replaced, instead);
    };
    if block.switch(&["wait"]) == Some(false) {
        let instead = "radgate waits for a program: make an exec instance, and ignore its code";
        return draft.leave_out(Weight::LeftOut, instead);
    }
    let words = split_command(&command.text());
    let Some((program, arguments)) = words
        .split_first()
        .filter(|(first, _)| !first.contains('%'))
    else {
        return draft.leave_out(
            Weight::Blocking,
            "make an exec instance with a fixed program",
        );
    };
    let translate = |argument: &String| draft.expansion(argument, &command.place);
    let Some(arguments) = arguments.iter().map(translate).collect::<Option<Vec<_>>>() else {
        let instead = "make an exec instance, with radgate's expansions in its arguments";
        return draft.leave_out(Weight::Blocking, instead);
    };

    let program = draft.reader.origin.locate(program);
    if program.starts_with(&draft.reader.origin.directory) {
        let what = format!("{} is run from the old directory", program.display());
        let instead = "move it, and change `program`, before you remove that directory";
        draft.report(Weight::Replaced, &command.place, what, instead);
    }
    draft.put("program", program.display().to_string());
    if !arguments.is_empty() {
        draft.put("arguments", arguments);
    }
    draft.put("exit_codes", "freeradius");
    let timeout = draft
        .reader
        .number(block.any(&["timeout"]), 1..=30)
        .unwrap_or(10);
    draft.put("timeout", format!("{timeout}s"));
    block.pass_over(&["shell_escape"]);

    let decides_logins = draft.context.usage.logins_mention(&block.label());
    let weight = if decides_logins {
        Weight::Blocking
    } else {
        Weight::LeftOut
    };
    let list = |key| block.any(&[key]).filter(|list| list.text() != "none");
    if let Some(output) = list("output_pairs") {
        match &*output.text() {
            "config" | "control" => draft.put("output", "control"),
            name @ ("reply" | "request") => draft.put("output", name),
            _ => {
                let what = "a program's output cannot go to this list";
                let instead = "send it to control, and copy it from there in a policy";
                draft.report(weight, &output.place, what, instead);
            }
        }
    }
    let is_input_implied =
        draft.reader.origin.is_version_2 && block.any(&["input_pairs"]).is_none();
    let input = list("input_pairs").or(is_input_implied.then_some(command));
    if let Some(input) = input {
        let what = "the program no longer finds the attributes in its environment";
        let instead = "list those that it reads, if any, as in `environment = { USER_NAME = \"%{User-Name}\" }`";
        draft.report(weight, &input.place, what, instead);
    }
    if let Some(only) = block.any(&["packet_type"]) {
        let what = "the program runs for every type of packet";
        draft.report(weight, &only.place, what, "call it only where it is wanted");
    }
    draft.carry("exec", &Section::ALL)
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
