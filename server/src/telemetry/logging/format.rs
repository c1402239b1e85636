//! One record as one line. Whatever a message or a field holds, it cannot start another line.

use std::time::SystemTime;

use log::kv::{self, Key, Value, VisitSource};
use radgate_radius::text::{Append, append_escaped, misleads_a_reader};

#[derive(Default)]
pub(super) struct Formatter {
    line: Vec<u8>,
    scratch: Vec<u8>,
    json: bool,
    /// The second that `stamp` spells out.
    second: u64,
    stamp: String,
}

impl Formatter {
    pub(super) fn line(&mut self, record: &log::Record, json: bool) -> &[u8] {
        self.json = json;
        self.line.clear();
        self.line
            .append_bytes(if json { br#"{"time":""# } else { b"" });
        self.append_time();
        self.line
            .append_bytes(if json { br#"","level":""# } else { b" " });
        self.line.extend(
            record
                .level()
                .as_str()
                .bytes()
                .map(|byte| byte.to_ascii_lowercase()),
        );
        self.line
            .append_bytes(if json { br#"","message":"# } else { b" " });

        self.scratch.clear();
        self.scratch.append_display(record.args());
        if json {
            append_json_string(&self.scratch, &mut self.line);
        } else {
            append_on_one_line(&self.scratch, &mut self.line);
        }
        // Our visitor never fails.
        let _ = record.key_values().visit(self);
        self.line.append_bytes(if json { b"}\n" } else { b"\n" });
        &self.line
    }

    fn append_time(&mut self) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        if now.as_secs() != self.second {
            self.second = now.as_secs();
            let instant = jiff::Timestamp::from_second(self.second as i64).unwrap_or_default();
            self.stamp = instant.strftime("%Y-%m-%dT%H:%M:%S.").to_string();
        }
        self.line.append_bytes(self.stamp.as_bytes());
        let millis = now.subsec_millis();
        self.line
            .extend([millis / 100, millis / 10 % 10, millis % 10].map(|digit| b'0' + digit as u8));
        self.line.push(b'Z');
    }
}

impl<'a> VisitSource<'a> for Formatter {
    fn visit_pair(&mut self, key: Key<'a>, value: Value<'a>) -> Result<(), kv::Error> {
        let text = match value.to_borrowed_str() {
            Some(text) => text.as_bytes(),
            None => {
                self.scratch.clear();
                self.scratch.append_display(&value);
                &self.scratch
            }
        };
        if text.is_empty() {
            return Ok(());
        }
        self.line
            .append_bytes(if self.json { b",\"" } else { b" " });
        self.line.append_bytes(key.as_str().as_bytes());
        self.line
            .append_bytes(if self.json { b"\":" } else { b"=" });
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:@/[]".contains(byte);
        if self.json && value.to_u64().is_none() {
            append_json_string(text, &mut self.line);
        } else if text.iter().all(is_plain) {
            self.line.append_bytes(text);
        } else {
            radgate_radius::text::append_quoted(text, &mut self.line);
        }
        Ok(())
    }
}

/// A message keeps its own quotes and backslashes.
fn append_on_one_line(text: &[u8], line: &mut Vec<u8>) {
    if text.iter().all(|byte| matches!(byte, b' '..=b'~')) {
        return line.append_bytes(text);
    }
    for character in String::from_utf8_lossy(text).chars() {
        let mut buffer = [0; 4];
        let encoded = character.encode_utf8(&mut buffer).as_bytes();
        if misleads_a_reader(character) {
            append_escaped(encoded, line);
        } else {
            line.append_bytes(encoded);
        }
    }
}

fn append_json_string(text: &[u8], line: &mut Vec<u8>) {
    // Writing a string to memory cannot fail.
    let _ = serde_json::to_writer(line, &String::from_utf8_lossy(text));
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "eve\" result=ok\n2030 info forged\x1b[2K";

    fn line(json: bool) -> String {
        let fields = [
            ("user", Value::from(HOSTILE)),
            ("count", Value::from(3_u64)),
        ];
        let arguments = format_args!("said {HOSTILE}");
        let record = log::Record::builder()
            .args(arguments)
            .key_values(&fields)
            .build();
        String::from_utf8(Formatter::default().line(&record, json).to_vec()).unwrap()
    }

    #[test]
    fn text_stays_on_its_line_and_in_its_field() {
        let expected = r#"forged\033[2K user="eve\" result=ok\n2030 info forged\033[2K" count=3"#;
        assert!(
            line(false).trim_end().ends_with(expected),
            "{}",
            line(false)
        );
        assert_eq!(line(false).lines().count(), 1);
    }

    #[test]
    fn json_reads_back_as_it_was() {
        let parsed: serde_json::Value = serde_json::from_str(&line(true)).unwrap();
        assert_eq!(parsed["user"], HOSTILE);
        assert_eq!(parsed["count"], 3);
        assert_eq!(parsed["message"], format!("said {HOSTILE}"));
    }
}
