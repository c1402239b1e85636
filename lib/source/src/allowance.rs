//! The comments that silence a lint: `# radgate: allow(name, ...)` and `allow-file(name, ...)`.

use std::sync::{Arc, LazyLock};

use foldhash::{HashMap, HashSet};
use regex::bytes::Regex;

use super::Source;

/// The lints that one file's comments silence.
#[derive(Debug, Default)]
pub struct Allowances {
    in_file: HashSet<String>,
    by_line: HashMap<u32, HashSet<String>>,
}

impl Allowances {
    /// A comment after other text is for its own line. One that stands alone is for the next line
    /// that is neither blank nor a comment.
    pub(super) fn read(source: &Source) -> Arc<Self> {
        static COMMENT: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new(r"(?-u)#[ \t]*radgate:[ \t]*allow(-file)?\(([a-z0-9, \t-]*)\)")
                .expect("a fixed pattern")
        });
        let mut allowances = Self::default();
        if memchr::memmem::find(&source.bytes, b"radgate:").is_none() {
            return allowances.into();
        }
        let mut pending = HashSet::default();
        for (span, number) in source.lines().zip(1..) {
            let line = source.bytes[span].trim_ascii();
            for comment in COMMENT.captures_iter(line) {
                let names = String::from_utf8_lossy(&comment[2]);
                let names = names.split(',').map(|name| name.trim().to_owned());
                match comment.get(1) {
                    Some(_) => allowances.in_file.extend(names),
                    None => pending.extend(names),
                }
            }
            if !(pending.is_empty() || line.is_empty() || line.starts_with(b"#")) {
                let names = std::mem::take(&mut pending);
                allowances.by_line.insert(number, names);
            }
        }
        allowances.into()
    }

    pub fn silence(&self, lint: &str, line: u32) -> bool {
        let on_line = self.by_line.get(&line);
        self.in_file.contains(lint) || on_line.is_some_and(|names| names.contains(lint))
    }

    /// Whether a comment is meant for this very line.
    pub fn single_out(&self, line: u32) -> bool {
        self.by_line.contains_key(&line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comment_covers_one_line_or_the_file() {
        let text = "a # radgate: allow(x)\nb\n#radgate:allow(x, y) since\n# more\n\nc\nd\n\
                    # radgate: allow-file(z)";
        let source = Source::new("file", "file".into(), text.into());
        let lines = |lint| -> Vec<u32> {
            let silenced = |line: &u32| source.allowances().silence(lint, *line);
            (1..=7).filter(silenced).collect()
        };
        assert_eq!(lines("x"), [1, 6]);
        assert_eq!(lines("y"), [6]);
        assert_eq!(lines("z").len(), 7);
        assert!(lines("other").is_empty());
    }
}
