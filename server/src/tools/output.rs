//! What the commands' reports have in common.

use std::io::{self, ErrorKind, IsTerminal, Write};

use radgate_source::Diagnostic;

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
pub(crate) fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn print_diagnostics(diagnostics: &[Diagnostic]) {
    let colour = wants_colour(&io::stderr());
    for diagnostic in diagnostics {
        eprintln!("{}\n", diagnostic.render(colour));
    }
}

pub(crate) fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}
