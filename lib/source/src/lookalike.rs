//! Characters that cannot be seen, or that pass for others. A rule or a name with one in it looks
//! right and matches nothing. Text that is simply written in another script has none.

use std::fmt;

use icu_normalizer::ComposingNormalizerBorrowed;
use icu_properties::props::{
    Dash, DefaultIgnorableCodePoint, EastAsianWidth, GeneralCategory, Script,
};
use icu_properties::{CodePointMapData, CodePointSetData};
use unicode_security::{GeneralSecurityProfile, skeleton};

use super::mask::mask_secrets;
use super::{Diagnostic, Loader, Location};

/// The alphabets that share the shapes of many letters with Latin.
const LATIN_LIKE_SCRIPTS: [(Script, &str); 6] = [
    (Script::Cyrillic, "Cyrillic"),
    (Script::Greek, "Greek"),
    (Script::Armenian, "Armenian"),
    (Script::Cherokee, "Cherokee"),
    (Script::Coptic, "Coptic"),
    (Script::Lisu, "Lisu"),
];
/// Their texts use full-width forms and a wide space as a matter of course.
const EAST_ASIAN_SCRIPTS: [Script; 4] = [
    Script::Han,
    Script::Hiragana,
    Script::Katakana,
    Script::Hangul,
];
const IDEOGRAPHIC_SPACE: char = '\u{3000}';
const BRAILLE_BLANK: char = '\u{2800}';

/// One such character. It prints as its name, such as "a no-break space (U+00A0)".
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lookalike {
    character: char,
    /// In bytes, from the start of the text.
    offset: usize,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Invisible,
    Space,
    /// An accent that is stored apart from a letter that has a character of its own with it.
    SeparateAccent,
    /// It passes for this ASCII character.
    Resembles(char),
    /// A Latin letter in a word of the named script.
    StrayLatin(&'static str),
    StrayCyrillic,
}

impl Lookalike {
    pub const LINT: &str = "lookalike-character";

    /// Whether it is a dash, a quote or the like, which a real name may well have.
    pub fn is_punctuation(&self) -> bool {
        matches!(self.kind, Kind::Resembles(ascii) if ascii.is_ascii_punctuation())
    }

    /// The first one in `text`, which may be a regex.
    pub fn find(text: &str) -> Option<Self> {
        find_all(text).first().copied()
    }

    /// A sentence about the first one, for text that stands in no file.
    pub fn describe_in(what: &str, text: &str) -> Option<String> {
        let found = Self::find(text)?;
        let position = text[..found.offset].chars().count() + 1;
        Some(format!("{what} has {found}, as character {position}"))
    }

    /// The character itself, if `location` spells it out.
    pub fn narrow(self, location: &Location) -> Location {
        let mut buffer = [0; 4];
        location.narrowed_to(self.character.encode_utf8(&mut buffer).as_bytes())
    }
}

impl fmt::Display for Lookalike {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = format!("U+{:04X}", u32::from(self.character));
        match self.kind {
            Kind::Invisible | Kind::Space => {
                write!(formatter, "{} ({code})", name_of_blank(self.character))
            }
            Kind::SeparateAccent => write!(
                formatter,
                "a combining accent ({code}), where keyboards send letter and accent as one"
            ),
            Kind::Resembles(plain) => {
                let name = match latin_like_script(self.character) {
                    Some(script) => format!("a {script} letter"),
                    None if is_full_width(self.character) => "a full-width character".into(),
                    None if plain == '-' => "a typographic dash".into(),
                    None if plain == '\'' || plain == '"' => "a typographic quote".into(),
                    None => "a character".into(),
                };
                write!(formatter, "{name} ({code}) that looks like `{plain}`")
            }
            Kind::StrayCyrillic => write!(formatter, "a Cyrillic letter ({code}) in a Latin word"),
            Kind::StrayLatin(script) => write!(
                formatter,
                "the Latin letter `{}` ({code}) in a {script} word",
                self.character
            ),
        }
    }
}

impl Loader {
    /// Warns if the text at `location` has one. An escape such as `\302\240` is taken to be meant.
    /// Never give it the value of a secret attribute.
    #[inline]
    pub fn warn_of_lookalike(&self, location: &Location) {
        if let Ok(text) = str::from_utf8(location.bytes()) {
            self.warn_of_lookalike_in(text, location);
        }
    }

    pub(super) fn warn_of_lookalike_in(&self, text: &str, location: &Location) {
        let found = Lookalike::find(text).filter(|found| !is_in_secret(text, found.offset));
        if let Some(found) = found {
            self.warn(|| {
                Diagnostic::warning(&found.narrow(location), format!("this text has {found}"))
                    .help("it does not equal the text that it looks like; type it again")
                    .lint(Lookalike::LINT)
            });
        }
    }
}

/// As in `psk=...` or `password ...`, but not in `secretary`.
fn is_in_secret(text: &str, offset: usize) -> bool {
    let mut masked = text.as_bytes().to_vec();
    mask_secrets(&mut masked);
    masked[offset] == b'*' && text[..offset].contains(['=', ':', ' '])
}

/// One spelling for all those that a directory, a device or a reader may take for the same: in lower
/// case, without look-alikes, and with single spaces between its words.
pub fn fold(text: &str) -> String {
    let mut found = find_all(text).into_iter().peekable();
    let mut plain = String::with_capacity(text.len());
    for (offset, character) in text.char_indices() {
        let lookalike = found.next_if(|next| next.offset == offset);
        match lookalike.map(|lookalike| lookalike.kind) {
            Some(Kind::Invisible) => {}
            Some(Kind::Space) => plain.push(' '),
            // A ligature stands for several letters, which normalising spells out.
            Some(Kind::Resembles(ascii)) if compatible_ascii(character).is_none() => {
                plain.push(ascii);
            }
            // Its lower case has a separate dot, but directories take it for a plain `i`.
            _ if character == '\u{130}' => plain.push('i'),
            _ => plain.push(character),
        }
    }
    let normal = ComposingNormalizerBorrowed::new_nfkc().normalize(&plain);
    let words: Vec<_> = normal.split_whitespace().collect();
    words.join(" ").to_lowercase()
}

/// In the order of the text.
fn find_all(text: &str) -> Vec<Lookalike> {
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Vec::new();
    }
    let is_east_asian = text
        .chars()
        .any(|character| EAST_ASIAN_SCRIPTS.contains(&script(character)));
    let mut found = Vec::new();
    let mut previous = ' ';
    for (offset, character) in text.char_indices() {
        found.extend(
            classify(character, previous, is_east_asian).map(|kind| Lookalike {
                character,
                offset,
                kind,
            }),
        );
        previous = character;
    }
    for word in words(text) {
        found.extend(mixed_script_letters(&word));
    }
    found.sort_by_key(|lookalike| lookalike.offset);
    found.dedup_by_key(|lookalike| lookalike.offset);
    found
}

/// What is wrong with a character whatever word it is in.
fn classify(character: char, previous: char, is_east_asian: bool) -> Option<Kind> {
    if matches!(character, ' '..='~' | '\t' | '\n' | '\r') {
        return None;
    }
    if is_east_asian && (character == IDEOGRAPHIC_SPACE || is_full_width(character)) {
        return None;
    }
    if character.is_whitespace() || character == BRAILLE_BLANK {
        return Some(Kind::Space);
    }
    if character.is_control()
        || CodePointSetData::new::<DefaultIgnorableCodePoint>().contains(character)
    {
        return (!is_part_of_spelling(character, previous)).then_some(Kind::Invisible);
    }
    if category(character) == GeneralCategory::NonspacingMark {
        let pair = String::from_iter([previous, character]);
        let is_composed = ComposingNormalizerBorrowed::new_nfc().is_normalized(&pair);
        return (previous.is_ascii_alphabetic() && !is_composed).then_some(Kind::SeparateAccent);
    }
    resembled_ascii(character).map(Kind::Resembles)
}

/// Persian and the Indic scripts need the joiners (RFC 5892 appendix A), and ideographs and emoji
/// the variation selectors.
fn is_part_of_spelling(character: char, previous: char) -> bool {
    let shapes_its_neighbour = matches!(
        character,
        '\u{200c}' | '\u{200d}' | '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'..='\u{e01ef}'
    );
    shapes_its_neighbour
        && !previous.is_ascii()
        && script(previous) != Script::Latin
        && latin_like_script(previous).is_none()
}

/// For what belongs to no other script's ordinary writing.
fn resembled_ascii(character: char) -> Option<char> {
    if !matches!(script(character), Script::Latin | Script::Common) {
        return None;
    }
    match character {
        '\u{2018}'..='\u{201b}' => return Some('\''),
        '\u{201c}'..='\u{201f}' => return Some('"'),
        '\u{2010}'..='\u{2212}' if CodePointSetData::new::<Dash>().contains(character) => {
            return Some('-');
        }
        // UTS 39 allows the letters of every living language, such as the Turkish dotless i.
        _ if character.identifier_allowed() => return None,
        _ => {}
    }
    match category(character) {
        // Ordinal marks, powers and signs, as in "Mª", "m²" and "№", look like nothing else.
        GeneralCategory::OtherLetter
        | GeneralCategory::OtherNumber
        | GeneralCategory::OtherSymbol => None,
        _ => compatible_ascii(character).or_else(|| confusable_ascii(character)),
    }
}

/// The start of its compatibility form, if that is all ASCII.
fn compatible_ascii(character: char) -> Option<char> {
    let text = character.to_string();
    let normal = ComposingNormalizerBorrowed::new_nfkc().normalize(&text);
    normal.chars().next().filter(|_| normal.is_ascii())
}

/// By the table of UTS 39, section 4.
fn confusable_ascii(character: char) -> Option<char> {
    let text = character.to_string();
    match skeleton(&text).collect::<Vec<_>>()[..] {
        // The table gives `l` for every upright stroke.
        ['l'] if character.is_uppercase() => Some('I'),
        [plain] if plain.is_ascii_graphic() => Some(plain),
        _ => None,
    }
}

/// Runs of letters, with their offsets. In a regex, the letters of a `[class]` and of an escape such
/// as `\b` are no part of a word.
fn words(text: &str) -> Vec<Vec<(usize, char)>> {
    let (mut words, mut word) = (Vec::new(), Vec::new());
    let (mut is_escaped, mut is_in_class) = (false, false);
    for (offset, character) in text.char_indices() {
        let is_syntax = is_in_class || (is_escaped && character.is_ascii());
        if character.is_alphabetic() && !is_syntax {
            word.push((offset, character));
        } else if !word.is_empty() {
            words.push(std::mem::take(&mut word));
        }
        if !is_escaped && matches!(character, '[' | ']') {
            is_in_class = character == '[';
        }
        is_escaped = character == '\\' && !is_escaped;
    }
    words.push(word);
    words
}

/// The letters that let a word of two scripts pass for a word of one. In "VLANгости" none do.
fn mixed_script_letters(word: &[(usize, char)]) -> Vec<Lookalike> {
    let letters = || word.iter().copied();
    let latin: Vec<_> = letters()
        .filter(|&(_, letter)| script(letter) == Script::Latin)
        .collect();
    let others: Vec<_> = letters()
        .filter_map(|(offset, letter)| Some((offset, letter, latin_like_script(letter)?)))
        .collect();
    let (Some(&(offset, character)), Some(&(_, _, other_script))) = (latin.first(), others.first())
    else {
        return Vec::new();
    };
    let as_latin = |&(offset, character, _): &(usize, char, &str)| {
        let kind = Kind::Resembles(confusable_ascii(character)?);
        Some(Lookalike {
            character,
            offset,
            kind,
        })
    };
    let confusable: Vec<_> = others.iter().filter_map(as_latin).collect();
    if confusable.len() == others.len() {
        return confusable;
    }
    // The table lacks some letters that only resemble small capitals, as in "admiн".
    if let [(offset, character, _)] = others[..]
        && latin.len() > 1
        && script(character) == Script::Cyrillic
    {
        return vec![Lookalike {
            character,
            offset,
            kind: Kind::StrayCyrillic,
        }];
    }
    let is_abbreviation = latin.len() > 1 && latin.iter().all(|(_, letter)| letter.is_uppercase());
    if is_abbreviation
        || !latin
            .iter()
            .all(|&(_, letter)| has_greek_or_cyrillic_lookalike(letter))
    {
        return Vec::new();
    }
    vec![Lookalike {
        character,
        offset,
        kind: Kind::StrayLatin(other_script),
    }]
}

/// Whether a letter of the basic Greek or Cyrillic alphabet looks like this Latin one.
fn has_greek_or_cyrillic_lookalike(latin: char) -> bool {
    let mut alphabets = ('\u{391}'..='\u{3c9}').chain('\u{400}'..='\u{45f}');
    alphabets.any(|letter| confusable_ascii(letter) == Some(latin))
}

fn name_of_blank(character: char) -> &'static str {
    match character {
        '\u{8}' => r"a backspace, which JSON and TOML make of `\b`",
        '\u{a0}' | '\u{2007}' | '\u{202f}' => "a no-break space",
        '\u{ad}' => "a soft hyphen",
        '\u{200b}' => "a zero-width space",
        '\u{200c}' => "a zero-width non-joiner",
        '\u{200d}' => "a zero-width joiner",
        '\u{2060}' => "a word joiner",
        '\u{feff}' => "a zero-width no-break space, or byte-order mark",
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            "an invisible mark of writing direction"
        }
        '\u{2028}' | '\u{2029}' => "a line or paragraph separator",
        IDEOGRAPHIC_SPACE => "an ideographic space",
        _ if character.is_control() => "a control character",
        _ if character.is_whitespace() || character == BRAILLE_BLANK => "an unusual space",
        _ => "an invisible character",
    }
}

fn script(character: char) -> Script {
    CodePointMapData::<Script>::new().get(character)
}

fn category(character: char) -> GeneralCategory {
    CodePointMapData::<GeneralCategory>::new().get(character)
}

fn is_full_width(character: char) -> bool {
    CodePointMapData::<EastAsianWidth>::new().get(character) == EastAsianWidth::Fullwidth
}

fn latin_like_script(character: char) -> Option<&'static str> {
    let own = script(character);
    let found = LATIN_LIKE_SCRIPTS.iter().find(|(known, _)| *known == own);
    found.map(|(_, name)| *name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_is_named() {
        for (text, name) in [
            ("clear\u{a0}counters", "a no-break space (U+00A0)"),
            ("re\u{200b}load", "a zero-width space (U+200B)"),
            ("bob\u{200d}", "a zero-width joiner (U+200D)"),
            ("net\u{ad}ops", "a soft hyphen (U+00AD)"),
            ("\u{202e}nimda", "writing direction (U+202E)"),
            ("a\u{3164}", "an invisible character (U+3164)"),
            ("a\u{3000}b", "an ideographic space (U+3000)"),
            ("reload\u{8}", "a backspace"),
            (
                "\u{430}dmin",
                "Cyrillic letter (U+0430) that looks like `a`",
            ),
            ("r\u{3bf}ot", "Greek letter (U+03BF) that looks like `o`"),
            ("des\u{43a}", "Cyrillic letter (U+043A)"),
            ("ивaн", "Latin letter `a` (U+0061) in a Cyrillic word"),
            ("running\u{2013}config", "typographic dash (U+2013)"),
            ("o\u{2019}brien", "typographic quote (U+2019)"),
            ("\u{ff52}eload", "full-width character (U+FF52)"),
            ("con\u{fb01}gure", "(U+FB01) that looks like `f`"),
            ("\u{261}uest", "(U+0261) that looks like `g`"),
            ("a.\u{2217}", "(U+2217) that looks like `*`"),
            ("jose\u{301}", "a combining accent (U+0301)"),
        ] {
            let found = Lookalike::find(text).map(|found| found.to_string());
            assert!(
                found.as_ref().is_some_and(|found| found.contains(name)),
                "{text}: {found:?}"
            );
        }
    }

    #[test]
    fn ordinary_text_has_none() {
        let texts = "иван; сара; josé; Nguyễn; Işık; Straße; Kaʻiulani; Mª; Ægir; 田中; 田中\u{3000}太郎; \
                     営業１課; Wi-Fiルーター; 김민준; Γιώργος; محمد; علی\u{200c}رضا; שרה; क्\u{200d}ष; สมชาย; \
                     иван@example.org; CORP\\иван; VLANгости; ITотдел; [a-zа-я]+; \\bиван\\b; a\tb; 5 €";
        for text in texts.split("; ") {
            assert_eq!(Lookalike::find(text), None, "{text}");
        }
    }

    #[test]
    fn folding_joins_the_spellings_of_one_text() {
        for text in [
            " Con\u{fb01}gure  t ",
            "c\u{43e}n\u{200b}figure\u{a0}T",
            "\u{ff23}onfigure\u{7} t",
        ] {
            assert_eq!(fold(text), "configure t");
        }
        assert_eq!(fold("JOSE\u{301}"), "josé");
        assert_eq!(fold("Иван"), "иван");
    }
}
