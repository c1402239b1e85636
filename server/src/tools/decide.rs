//! Answers queries by access rules, with one line of JSON for each.

use std::io::{self, BufRead, Read, Write};

use jiff::Timestamp;
use radgate_rules::{Answer, Moment, Query, Reason, Rules};

const MAX_LINE_LENGTH: u64 = 16 << 20;

pub(crate) fn answer_all(
    rules: &Rules,
    mut input: impl BufRead,
    mut output: impl Write,
) -> io::Result<()> {
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = input.fill_buf()? {
        return Err(io::Error::other(
            "the queries are UTF-16; send them as UTF-8",
        ));
    }
    let mut line = Vec::new();
    while input
        .by_ref()
        .take(MAX_LINE_LENGTH)
        .read_until(b'\n', &mut line)?
        > 0
    {
        let is_too_long = line.len() as u64 == MAX_LINE_LENGTH && !line.ends_with(b"\n");
        if is_too_long {
            input.skip_until(b'\n')?;
        }
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        if !text.trim_ascii().is_empty() {
            let answer = match Query::from_json(text, Moment::local(Timestamp::now()))
                .filter(|_| !is_too_long)
            {
                Some(query) => rules.decide(&query),
                None => Answer::because(Reason::BadQuery),
            };
            writeln!(output, "{}", answer.to_json())?;
            output.flush()?;
        }
        line.clear();
    }
    Ok(())
}
