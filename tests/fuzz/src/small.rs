//! The parsers that need no file. The first byte picks one.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use jiff::civil::date;
use radgate_password::stored::Stored;
use radgate_pipeline::expansion::{Piece, calculate};
use radgate_pipeline::matching::{Pattern, Schedule, parse_time_of_day};
use radgate_radius::text::{escaped, unescape};
use radgate_radius::text_form::paragraphs;
use radgate_radius::{Attribute, Pair, PairList, known};
use radgate_source::{self, Diagnostic, Source};

use crate::dictionaries::FULL;
use crate::scratch::{Scratch, render, split_once};

pub(crate) fn fuzz(input: &[u8], scratch: &Scratch) {
    match input {
        [b'a', text @ ..] => arithmetic(text),
        [b'd', start, length, text @ ..] => diagnostic(text, (*start).into(), (*length).into()),
        [b'e', text @ ..] => assert_eq!(unescape(escaped(text).as_bytes()), text),
        [b'f', text @ ..] => file_decoding(text),
        [b'h', text @ ..] => stored_password(text),
        [b'p', stored @ ..] => drop(PairList::restore(&mut &stored[..])),
        [b'r', text @ ..] => regex(text, scratch),
        [b's', text @ ..] => schedule(text),
        [b't', text @ ..] => text_form(text),
        [b'v', text @ ..] => values(text),
        _ => {}
    }
}

/// `$` switches between the admin's text and substituted text.
fn arithmetic(text: &[u8]) {
    let pieces: Vec<_> = text
        .split(|byte| *byte == b'$')
        .enumerate()
        .map(|(index, text)| Piece {
            text: text.into(),
            substituted: index % 2 == 1,
            secret: false,
        })
        .collect();
    calculate(&pieces);
}

fn diagnostic(text: &[u8], start: usize, length: usize) {
    let name = String::from_utf8_lossy(split_once(text, b'\n').0);
    let source = Source::new(&name, PathBuf::new(), text.to_vec());
    let location = source.at(start..start + length);
    render(&[Diagnostic::error(&location, &*name).help(&*name)]);
}

fn file_decoding(bytes: &[u8]) {
    if let Ok(decoded) = radgate_source::decode(bytes.to_vec()) {
        assert!(!decoded.contains(&b'\r'));
    }
}

/// A slow hash takes as long as its text asks for, so only its header is read.
fn stored_password(text: &[u8]) {
    let control = PairList::from_iter([Pair::new(known::PASSWORD_WITH_HEADER, text)]);
    if let Ok(stored) = Stored::find(&control)
        && !stored.is_slow()
    {
        let _ = stored.matches(b"password");
    }
}

fn regex(text: &[u8], scratch: &Scratch) {
    let (regex, subject) = split_once(text, b'\n');
    let location = Source::new("regex", PathBuf::new(), Vec::new()).at(0..0);
    if let Some(pattern) = Pattern::compile(regex, &location, &scratch.loader()) {
        pattern.is_match(subject);
    }
}

fn schedule(text: &[u8]) {
    parse_time_of_day(text);
    let Ok(schedule) = Schedule::parse(text) else {
        return;
    };
    for day in 1..=7 {
        for (hour, minute) in [(0, 0), (12, 30), (23, 59)] {
            let time = date(2030, 1, day).at(hour, minute, 59, 0);
            let has_time_left = schedule.seconds_left(time) != Some(0);
            assert_eq!(has_time_left, schedule.contains(time), "{time}");
        }
    }
}

/// A mistake lies within the text, and what was read prints in a form that reads the same.
fn text_form(text: &[u8]) {
    for span in paragraphs(text) {
        let (text, mut pairs) = (&text[span], PairList::new());
        let mistakes = [
            FULL.parse_pairs(text, &mut pairs).err(),
            FULL.parse_comparisons(text).err(),
            FULL.parse_name(text).err(),
        ];
        for mistake in mistakes.into_iter().flatten() {
            assert!(text.get(mistake.span).is_some(), "{}", mistake.message);
        }
        for pair in pairs.iter().filter(|pair| !pair.value.is_empty()) {
            let (mut printed, mut again) = (Vec::new(), PairList::new());
            FULL.print_pair(pair, &mut printed);
            assert_eq!(FULL.parse_pairs(&printed, &mut again), Ok(()));
            assert_eq!(again[..], *std::slice::from_ref(pair));
        }
    }
}

/// Whatever a type reads, it accepts, and prints in a form that it reads as the same value.
fn values(text: &[u8]) {
    static ONE_OF_EACH_TYPE: LazyLock<Vec<Arc<Attribute>>> = LazyLock::new(|| {
        let ours = FULL
            .attributes()
            .filter(|one| one.name.starts_with("Type-"));
        ours.cloned().collect()
    });
    for attribute in &*ONE_OF_EACH_TYPE {
        let Some(value) = attribute
            .parse(text, 0)
            .ok()
            .filter(|value| !value.is_empty())
        else {
            continue;
        };
        assert!(attribute.accepts(&value), "{}", attribute.name);
        let mut printed = Vec::new();
        attribute.print(&value, &mut printed);
        let again = attribute.parse(&printed, 0).ok();
        assert_eq!(again, Some(value), "{}", attribute.name);
    }
}
