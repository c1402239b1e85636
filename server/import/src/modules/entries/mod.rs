//! Copies the files in the format of `users`. Lines keep their numbers, and change only where
//! radgate would read them differently.

mod editor;
mod line;
mod objections;

use std::path::Path;

use self::editor::{Editor, Memory};
use self::line::Line;
use super::copies::{Copies, Include, lines, place_in, read_text};
use super::draft::Draft;
use crate::findings::Weight;
use crate::tree::Setting;

pub(super) fn copy(draft: &mut Draft, setting: &Setting, target: &str) {
    let source = draft.locate(setting);
    Copies::make(draft, &source, &setting.place, target, &rewrite);
}

/// Whether the file can be read and has nothing but comments.
pub(super) fn is_blank(draft: &Draft, setting: &Setting) -> bool {
    let Ok(text) = read_text(&draft.locate(setting)) else {
        return false;
    };
    lines(&text).all(|line| matches!(line.trim_ascii_start(), [] | [b'#', ..]))
}

fn rewrite(copies: &mut Copies, source: &Path, text: &[u8]) -> Vec<u8> {
    let origin = copies.draft.reader.origin;
    let mut place = place_in(source, 0, origin);
    let mut memory = Memory::default();
    let mut copy = Vec::new();
    for text in lines(text) {
        place.line += 1;
        if let Some(include) = Include::read(text) {
            let paths = include.paths(source, origin);
            let names = paths
                .iter()
                .map(|path| copies.include(path, &place, &rewrite));
            let includes: Vec<_> = names.map(|name| format!("$INCLUDE {name}")).collect();
            copy.extend(includes.join("\n").bytes());
        } else if text.starts_with(b"#") {
            copy.extend(text);
        } else if let Some(line) = Line::read(text) {
            let mut editor = Editor {
                draft: copies.draft,
                place: &place,
                memory: &mut memory,
            };
            copy.extend(editor.edit(line));
        } else {
            let (what, instead) = ("this line cannot be read", "correct it in the copy");
            copies.draft.report(Weight::Blocking, &place, what, instead);
            copy.extend(text);
        }
        copy.push(b'\n');
    }
    copy
}
