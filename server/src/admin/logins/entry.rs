//! One login, kept in memory that the next one can use again.

use std::fmt::{self, Write};
use std::net::SocketAddr;

use jiff::{SignedDuration, Timestamp};
use radgate_admin::model::{Login, RenderedTrace};
use radgate_pipeline::flow::Verdict;
use radgate_pipeline::{Pipeline, Request};
use radgate_radius::text::{HIDDEN, escaped, misleads_a_reader};
use radgate_radius::{Pair, known};

use crate::admin::rfc3339;
use crate::telemetry::counters::Ending;

/// A challenge that has had no answer for this long counts as abandoned.
const SILENCE: SignedDuration = SignedDuration::from_secs(60);
const MAX_FIELD_LENGTH: usize = 512;

pub(super) struct Entry {
    /// Zero while it is unused.
    pub(super) id: u64,
    time: Timestamp,
    ending: Ending,
    method: &'static str,
    source: SocketAddr,
    /// The fields, one after another.
    text: Vec<u8>,
    ends: [u16; FIELDS],
    pub(super) trace: Option<Box<RenderedTrace>>,
}

#[derive(Clone, Copy)]
pub(super) enum Field {
    User,
    InnerUser,
    Nas,
    Station,
    Client,
    Command,
    Reason,
}

const FIELDS: usize = Field::Reason as usize + 1;

impl Entry {
    pub(super) fn unused() -> Self {
        Self {
            id: 0,
            time: Timestamp::UNIX_EPOCH,
            ending: Ending::NoReply,
            method: "",
            source: ([0; 4], 0).into(),
            text: Vec::new(),
            ends: [0; FIELDS],
            trace: None,
        }
    }

    pub(super) fn fill(&mut self, request: &Request, verdict: &Verdict, pipeline: &Pipeline) {
        let mut fields: [&[u8]; FIELDS] = [&[]; FIELDS];
        let (mut method, mut is_tacacs) = ("", false);
        // Backwards, so that the first of two is the one that stays.
        for pair in request.lists.request.iter().rev() {
            match pair.id {
                known::USER_NAME => fields[Field::User as usize] = shown(pair),
                known::INNER_TUNNEL_USER_NAME => fields[Field::InnerUser as usize] = shown(pair),
                known::NAS_IDENTIFIER => fields[Field::Nas as usize] = shown(pair),
                known::CALLING_STATION_ID => fields[Field::Station as usize] = shown(pair),
                known::TACACS_COMMAND => fields[Field::Command as usize] = shown(pair),
                known::TACACS_SERVICE | known::TACACS_PRIVILEGE_LEVEL => is_tacacs = true,
                known::EAP_MESSAGE => method = eap_method(&pair.value),
                known::USER_PASSWORD if method.is_empty() => method = "PAP",
                known::CHAP_PASSWORD => method = "CHAP",
                known::MS_CHAP_RESPONSE => method = "MS-CHAP",
                known::MS_CHAP2_RESPONSE => method = "MS-CHAPv2",
                _ => {}
            }
        }
        fields[Field::Client as usize] = request.client_name.as_bytes();
        let command;
        if let typed @ [_, ..] = fields[Field::Command as usize] {
            command = radgate_radius::loggable_command(&String::from_utf8_lossy(typed));
            fields[Field::Command as usize] = command.as_bytes();
        }
        self.method = match is_tacacs {
            _ if request.is_tacacs_authorization() => "TACACS+ authorization",
            true => "TACACS+ login",
            false => method,
        };
        self.time = request.time;
        self.ending = Ending::of(verdict.reply);
        self.source = request.source;
        self.text.clear();
        for (field, end) in fields.iter().zip(&mut self.ends) {
            self.text
                .extend_from_slice(&field[..field.len().min(MAX_FIELD_LENGTH)]);
            *end = self.text.len() as u16;
        }
        let limit = self.text.len() + MAX_FIELD_LENGTH;
        // It fails where the reason is cut short.
        let _ = write!(
            Bounded(&mut self.text, limit),
            "{}",
            verdict.reason.display(pipeline)
        );
        self.ends[Field::Reason as usize] = self.text.len() as u16;
    }

    fn is_abandoned(&self) -> bool {
        matches!(self.ending, Ending::Challenge)
            && Timestamp::now().duration_since(self.time) > SILENCE
    }

    pub(super) fn result(&self) -> &'static str {
        if self.is_abandoned() {
            Ending::NoReply.name()
        } else {
            self.ending.name()
        }
    }

    pub(super) fn field(&self, field: Field) -> &[u8] {
        let index = field as usize;
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.text[start.into()..self.ends[index].into()]
    }

    pub(super) fn model(&self) -> Login {
        let text = |field| match str::from_utf8(self.field(field)) {
            Ok(text) if !text.contains(|c: char| c.is_control() || misleads_a_reader(c)) => {
                text.to_owned()
            }
            _ => escaped(self.field(field)),
        };
        Login {
            id: self.id,
            time: rfc3339(self.time),
            result: self.result().into(),
            reason: if self.is_abandoned() {
                "the device did not answer the last challenge".into()
            } else {
                text(Field::Reason)
            },
            user: text(Field::User),
            inner_user: text(Field::InnerUser),
            method: self.method.into(),
            client: text(Field::Client),
            source: self.source.ip().to_string(),
            nas: text(Field::Nas),
            station: text(Field::Station),
            command: text(Field::Command),
            traced: self.trace.is_some(),
            story: None,
        }
    }
}

fn shown(pair: &Pair) -> &[u8] {
    if pair.tainted {
        HIDDEN.as_bytes()
    } else {
        &pair.value
    }
}

/// By the type of the last response (RFC 3748 section 4.1), so it serves a proxied login too.
fn eap_method(message: &[u8]) -> &'static str {
    match message.get(4) {
        Some(4) => "EAP-MD5",
        Some(6) => "EAP-GTC",
        Some(13) => "EAP-TLS",
        Some(21) => "TTLS",
        Some(25) => "PEAP",
        Some(26) => "EAP-MSCHAPv2",
        _ => "EAP",
    }
}

/// Appends up to a total length.
struct Bounded<'a>(&'a mut Vec<u8>, usize);

impl Write for Bounded<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let Self(out, limit) = self;
        let fitting = &text[..text.floor_char_boundary(*limit - out.len())];
        out.extend_from_slice(fitting.as_bytes());
        if fitting.len() == text.len() {
            Ok(())
        } else {
            Err(fmt::Error)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_challenge_that_stays_unanswered_becomes_no_reply() {
        let mut entry = Entry::unused();
        (entry.ending, entry.time) = (Ending::Challenge, Timestamp::now());
        assert_eq!(entry.model().result, "challenge");
        entry.time -= SILENCE * 2;
        assert_eq!(entry.model().result, "no-reply");
    }
}
