//! unlang's `/regex/flags`, as the policy language's string.

use radgate_pipeline::matching::{PERL_MARK, Pattern};

use super::walk::Walk;
use super::{Result, refuse};

impl Walk<'_, '_> {
    /// What follows `=~`.
    pub(super) fn regex(&self, written: &str, flags: &str) -> Result<String> {
        let mut pattern = written.replace(r"\/", "/");
        if self.translator.doubles_backslashes {
            pattern = pattern.replace(r"\\", r"\");
        }
        if pattern.contains("%{") {
            return refuse(
                "a regex holds an expansion, and radgate's are fixed",
                "capture that part with `(...)`, and compare \"%{1}\" with `expand \"...\"`",
            );
        }
        if flags.contains(|flag| !"im".contains(flag)) {
            return refuse(
                "a regex has a flag other than `i` and `m`",
                "write the regex without it",
            );
        }
        let is_plain = |next: char| next.is_ascii_alphanumeric() || " ^@_-|:/,=".contains(next);
        let is_posix = self.translator.is_version_2
            || (pattern.replace(r"\.", "").chars().all(is_plain) && !flags.contains('m'));
        if !is_posix {
            let lines = if flags.contains('m') { "(?m)" } else { "" };
            pattern = format!("{PERL_MARK}{lines}{pattern}");
        }
        let prefix = if flags.contains('i') { "nocase " } else { "" };
        if let Err(cause) = Pattern::new(pattern.as_bytes()) {
            return refuse(
                format!("radgate cannot run this regex: {cause}"),
                "say the same with several tests, joined by `&&` and `!`",
            );
        }
        let pattern = pattern.replace("\\\"", "\"").replace('"', "\\\"");
        Ok(format!("{prefix}\"{pattern}\""))
    }
}
