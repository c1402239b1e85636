//! The latest logins, in rings whose entries are written over. A request that is not traced never
//! waits for a reader, and allocates nothing once the ring has gone round.

use std::cmp::Reverse;
use std::fmt::{self, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use parking_lot::{Mutex, MutexGuard};
use radgate_admin::Problem;
use radgate_admin::model::{Login, LoginFilter, Page, Story, page_size};
use radgate_pipeline::flow::Verdict;
use radgate_pipeline::{Pipeline, Request};
use radgate_radius::text::{HIDDEN, escaped, misleads_a_reader};
use radgate_radius::{Pair, known};

use super::rfc3339;
use super::search::Needle;
use super::traces::Traced;
use crate::serve::counts::Ending;

const ACCEPTS: usize = 4096;
const REFUSALS: usize = 16_384;
const TRACED: usize = 256;
const READING_TIME: Duration = Duration::from_millis(1);
/// A challenge that has had no answer for this long counts as abandoned.
const SILENCE: SignedDuration = SignedDuration::from_secs(60);
const MAX_FIELD_LENGTH: usize = 512;

/// Each sort has a ring of its own, so that a flood of one does not push out the others.
pub(super) struct Logins {
    last_id: AtomicU64,
    accepts: Ring,
    refusals: Ring,
    traced: Ring,
}

struct Ring {
    next: AtomicUsize,
    /// As many as a power of two.
    slots: Box<[Mutex<Entry>]>,
}

struct Entry {
    /// Zero while it is unused.
    id: u64,
    time: Timestamp,
    ending: Ending,
    method: &'static str,
    source: SocketAddr,
    /// The fields, one after another.
    text: Vec<u8>,
    ends: [u16; FIELDS],
    story: Option<Box<Story>>,
}

#[derive(Clone, Copy)]
enum Field {
    User,
    InnerUser,
    Nas,
    Station,
    Client,
    Command,
    Reason,
}

const FIELDS: usize = Field::Reason as usize + 1;

impl Default for Logins {
    fn default() -> Self {
        Self {
            last_id: AtomicU64::new(0),
            accepts: Ring::new(ACCEPTS),
            refusals: Ring::new(REFUSALS),
            traced: Ring::new(TRACED),
        }
    }
}

impl Logins {
    pub(super) fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(super) fn record(&self, request: &Request, verdict: &Verdict, pipeline: &Pipeline) {
        let ring = match Ending::of(verdict.reply) {
            Ending::Accept => &self.accepts,
            _ => &self.refusals,
        };
        if let Some(mut entry) = ring.claim() {
            entry.id = self.new_id();
            entry.fill(request, verdict, pipeline);
        }
    }

    /// Each round takes the place of the one before. To find it, this alone waits for a reader.
    #[cold]
    pub(super) fn record_traced(
        &self,
        request: &Request,
        verdict: &Verdict,
        pipeline: &Pipeline,
        Traced { login, story }: Traced,
    ) {
        let mut entries = self
            .traced
            .slots
            .iter()
            .filter_map(|slot| slot.try_lock_for(READING_TIME));
        let earlier = entries.find(|entry| entry.id == login);
        if let Some(mut entry) = earlier.or_else(|| self.traced.claim()) {
            (entry.id, entry.story) = (login, Some(story));
            entry.fill(request, verdict, pipeline);
        }
    }

    pub(super) fn page(&self, filter: &LoginFilter) -> Result<Page<Login>, Problem> {
        let before = match given(&filter.cursor) {
            Some(cursor) => (cursor.parse())
                .map_err(|_| Problem::Invalid("`cursor` must be the `next` of a page".into()))?,
            None => u64::MAX,
        };
        let (result, client) = (given(&filter.result), given(&filter.client));
        if result.is_some_and(|name| !["accept", "reject", "challenge", "no-reply"].contains(&name))
        {
            let message = "`result` must be `accept`, `reject`, `challenge` or `no-reply`";
            return Err(Problem::Invalid(message.into()));
        }
        let needle = given(&filter.q).map(Needle::new);
        let fits = |entry: &Entry| {
            let names = [Field::User, Field::InnerUser, Field::Station];
            let has = |needle: &Needle| {
                names
                    .iter()
                    .any(|name| needle.is_in_station(entry.field(*name)))
            };
            (1..before).contains(&entry.id)
                && result.is_none_or(|name| entry.result() == name)
                && client.is_none_or(|name| entry.field(Field::Client) == name.as_bytes())
                && needle.as_ref().is_none_or(has)
        };
        let mut found: Vec<_> = (self.slots())
            .filter_map(|slot| {
                let entry = slot.lock();
                fits(&entry).then_some((entry.id, slot))
            })
            .collect();
        found.sort_unstable_by_key(|(id, _)| Reverse(*id));
        let size = page_size(filter.limit);
        let next = (found.len() > size).then(|| found[size - 1].0.to_string());
        // Under load some have been written over meanwhile. What took their place is newer, and so
        // belongs on the first page only.
        let items = found.iter().take(size).filter_map(|(_, slot)| {
            let entry = slot.lock();
            fits(&entry).then(|| entry.model())
        });
        let mut items: Vec<_> = items.collect();
        items.sort_by_key(|login| Reverse(login.id));
        Ok(Page { items, next })
    }

    pub(super) fn find(&self, id: u64) -> Result<Login, Problem> {
        let found = self.slots().find_map(|slot| {
            let entry = slot.lock();
            (id != 0 && entry.id == id).then(|| Login {
                story: entry.story.as_deref().cloned(),
                ..entry.model()
            })
        });
        found.ok_or_else(|| Problem::NotFound(format!("login {id} is not among the recent ones")))
    }

    fn slots(&self) -> impl Iterator<Item = &Mutex<Entry>> {
        let rings = [&self.traced, &self.refusals, &self.accepts];
        (rings.into_iter())
            .flat_map(|ring| ring.slots.iter().take(ring.next.load(Ordering::Relaxed)))
    }
}

/// A form sends its empty fields too.
fn given(parameter: &Option<String>) -> Option<&str> {
    parameter
        .as_deref()
        .map(str::trim)
        .filter(|text| !text.is_empty())
}

impl Ring {
    fn new(size: usize) -> Self {
        let unused = || Entry {
            id: 0,
            time: Timestamp::UNIX_EPOCH,
            ending: Ending::NoReply,
            method: "",
            source: ([0; 4], 0).into(),
            text: Vec::new(),
            ends: [0; FIELDS],
            story: None,
        };
        Self {
            next: AtomicUsize::new(0),
            slots: (0..size).map(|_| Mutex::new(unused())).collect(),
        }
    }

    /// The oldest entry. A reader holds one slot at a time, so if that one is busy the next is free.
    fn claim(&self) -> Option<MutexGuard<'_, Entry>> {
        let next = || self.next.fetch_add(1, Ordering::Relaxed) & (self.slots.len() - 1);
        (0..4).find_map(|_| self.slots[next()].try_lock())
    }
}

impl Entry {
    fn fill(&mut self, request: &Request, verdict: &Verdict, pipeline: &Pipeline) {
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
            _ if request.is_tacacs_authorization => "TACACS+ authorization",
            true => "TACACS+ login",
            false => method,
        };
        self.time = request.time;
        self.ending = Ending::of(verdict.reply);
        self.source = request.source;
        self.text.clear();
        for (field, end) in fields.iter().zip(&mut self.ends) {
            (self.text).extend_from_slice(&field[..field.len().min(MAX_FIELD_LENGTH)]);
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

    fn result(&self) -> &'static str {
        match self.is_abandoned() {
            true => Ending::NoReply.name(),
            false => self.ending.name(),
        }
    }

    fn field(&self, field: Field) -> &[u8] {
        let index = field as usize;
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.text[start.into()..self.ends[index].into()]
    }

    fn model(&self) -> Login {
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
            reason: match self.is_abandoned() {
                true => "the device did not answer the last challenge".into(),
                false => text(Field::Reason),
            },
            user: text(Field::User),
            inner_user: text(Field::InnerUser),
            method: self.method.into(),
            client: text(Field::Client),
            source: self.source.ip().to_string(),
            nas: text(Field::Nas),
            station: text(Field::Station),
            command: text(Field::Command),
            traced: self.story.is_some(),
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
        let ring = Ring::new(1);
        let mut entry = ring.claim().expect("nobody reads it");
        (entry.ending, entry.time) = (Ending::Challenge, Timestamp::now());
        assert_eq!(entry.model().result, "challenge");
        entry.time -= SILENCE * 2;
        assert_eq!(entry.model().result, "no-reply");
    }
}
