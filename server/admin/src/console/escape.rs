//! How every value gets into a page: `askama.toml` names this escaper.
//!
//! What a form must send back unchanged uses `|e("xml")`, which escapes markup alone.

use std::fmt::{self, Write};

use askama::filters::{Escaper, Html};

/// Escapes markup, and spells out the characters that would hide or reorder text.
#[derive(Clone, Copy)]
pub(super) struct Visible;

impl Escaper for Visible {
    fn write_escaped_str<W: Write>(&self, mut out: W, text: &str) -> fmt::Result {
        let mut written = 0;
        for (at, character) in text.char_indices().filter(|(_, c)| is_unseen(*c)) {
            Html.write_escaped_str(&mut out, &text[written..at])?;
            write!(out, "[U+{:04X}]", u32::from(character))?;
            written = at + character.len_utf8();
        }
        Html.write_escaped_str(out, &text[written..])
    }
}

/// Controls, line separators, and Unicode's Default_Ignorable_Code_Point, which has the bidi marks.
fn is_unseen(character: char) -> bool {
    character.is_control()
        || matches!(character,
            '\u{AD}' | '\u{34F}' | '\u{61C}' | '\u{115F}'..='\u{1160}' | '\u{17B4}'..='\u{17B5}'
            | '\u{180B}'..='\u{180F}' | '\u{200B}'..='\u{200F}' | '\u{2028}'..='\u{202E}'
            | '\u{2060}'..='\u{206F}' | '\u{3164}' | '\u{FE00}'..='\u{FE0F}' | '\u{FEFF}'
            | '\u{FFA0}' | '\u{FFF0}'..='\u{FFFB}' | '\u{1BCA0}'..='\u{1BCA3}'
            | '\u{1D173}'..='\u{1D17A}' | '\u{E0000}'..='\u{E0FFF}')
}
