//! The expansions that compute a value from text, such as `%{md5:...}`.

use data_encoding::BASE64;
use hmac::{Hmac, KeyInit, Mac};
use md4::Md4;
use md5::Md5;
use radgate_radius::text::{Append, append_hex};
use rand::seq::IndexedRandom;
use sha1::Sha1;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use self::Function::{OfPieces, OfText};
use super::arithmetic::calculate;
use crate::expanded::{Piece, Text};
use crate::windows_name;

/// Of what `lpad`, `rpad` and `randstr` make.
const MAX_LENGTH: usize = 4096;
const LOWER: &str = "abcdefghijklmnopqrstuvwxyz";
const UPPER: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZ";
const DIGITS: &str = "0123456789";
const PUNCTUATION: &str = r##"!"#$%&'()*+,-./:;<=>?@[\]^_`{|}~"##;
/// Without the characters that a reader may take for one another.
const DISTINCT: &str = "34679ACDEFGHJKLMNPQRTUVWXYabdefhijkmnprtuvwxy";

#[derive(Clone, Copy, Debug)]
pub(super) enum Function {
    OfText(fn(&[u8], &mut Text)),
    /// It tells the admin's text from what was substituted, so that users cannot add an argument.
    /// With bad arguments it gives `None`, and has written nothing.
    OfPieces(fn(&[Piece], &mut Text) -> Option<()>),
}

pub(super) const FUNCTIONS: [(&str, Function); 28] = [
    ("expr", OfPieces(expr)),
    ("tolower", OfText(to_lower)),
    ("toupper", OfText(to_upper)),
    ("md4", OfText(digest::<Md4>)),
    ("md5", OfText(digest::<Md5>)),
    ("sha1", OfText(digest::<Sha1>)),
    ("sha224", OfText(digest::<Sha224>)),
    ("sha256", OfText(digest::<Sha256>)),
    ("sha384", OfText(digest::<Sha384>)),
    ("sha512", OfText(digest::<Sha512>)),
    ("hmacmd5", OfPieces(hmac::<Hmac<Md5>>)),
    ("hmacsha1", OfPieces(hmac::<Hmac<Sha1>>)),
    ("base64", OfText(base64)),
    ("base64tohex", OfText(base64_to_hex)),
    ("nt-user", OfText(nt_user)),
    ("nt-domain", OfText(nt_domain)),
    ("urlquote", OfText(url_quote)),
    ("percent-encode", OfText(percent_encode)),
    ("urlunquote", OfText(url_unquote)),
    ("escape", OfPieces(escape)),
    ("unescape", OfText(unescape)),
    ("strlen", OfText(length)),
    ("until-nul", OfText(until_nul)),
    ("substring", OfPieces(substring)),
    ("lpad", OfPieces(pad_left)),
    ("rpad", OfPieces(pad_right)),
    ("rand", OfText(random_number)),
    ("randstr", OfText(random_string)),
];

fn expr(pieces: &[Piece], out: &mut Text) -> Option<()> {
    out.append_display(calculate(pieces)?);
    Some(())
}

fn to_lower(text: &[u8], out: &mut Text) {
    out.extend(text.iter().map(u8::to_ascii_lowercase));
}

fn to_upper(text: &[u8], out: &mut Text) {
    out.extend(text.iter().map(u8::to_ascii_uppercase));
}

fn digest<D: Digest>(text: &[u8], out: &mut Text) {
    append_hex(&D::digest(text), out);
}

/// `TEXT KEY`
fn hmac<M: Mac + KeyInit>(pieces: &[Piece], out: &mut Text) -> Option<()> {
    let (text, key) = first_and_rest(pieces)?;
    let mac = M::new_from_slice(&key).ok()?.chain_update(text);
    append_hex(&mac.finalize().into_bytes(), out);
    Some(())
}

fn base64(text: &[u8], out: &mut Text) {
    out.append_bytes(BASE64.encode(text).as_bytes());
}

fn base64_to_hex(text: &[u8], out: &mut Text) {
    append_hex(&BASE64.decode(text).unwrap_or_default(), out);
}

fn nt_user(name: &[u8], out: &mut Text) {
    out.append_bytes(&windows_name::split(name).1);
}

fn nt_domain(name: &[u8], out: &mut Text) {
    out.append_bytes(windows_name::domain(name).unwrap_or_default());
}

/// RFC 3986 section 2.3.
fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte)
}

fn url_quote(text: &[u8], out: &mut Text) {
    for &byte in text {
        if is_unreserved(byte) {
            out.push(byte);
        } else {
            out.append_display(format_args!("%{byte:02x}"));
        }
    }
}

fn percent_encode(text: &[u8], out: &mut Text) {
    for &byte in text {
        if is_unreserved(byte) {
            out.push(byte);
        } else {
            out.append_display(format_args!("%{byte:02X}"));
        }
    }
}

fn url_unquote(text: &[u8], out: &mut Text) {
    decode_hex_after(b'%', text, out);
}

fn unescape(text: &[u8], out: &mut Text) {
    decode_hex_after(b'=', text, out);
}

/// A `mark` without two hex digits stays as it is.
fn decode_hex_after(mark: u8, mut text: &[u8], out: &mut Text) {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    while let [first, rest @ ..] = text {
        if *first == mark
            && let [high, low, after @ ..] = rest
            && let (Some(high), Some(low)) = (digit(*high), digit(*low))
        {
            out.push((high * 16 + low) as u8);
            text = after;
        } else {
            out.push(*first);
            text = rest;
        }
    }
}

/// `KEPT TEXT`
fn escape(pieces: &[Piece], out: &mut Text) -> Option<()> {
    let (kept, text) = first_and_rest(pieces)?;
    let kept = String::from_utf8_lossy(&kept);
    let encode = |bytes: &[u8], out: &mut Text| {
        for byte in bytes {
            out.append_display(format_args!("={byte:02X}"));
        }
    };
    for chunk in text.utf8_chunks() {
        for letter in chunk.valid().chars() {
            if letter.is_ascii_alphanumeric() || "@.-_: /".contains(letter) || kept.contains(letter)
            {
                out.append_display(letter);
            } else {
                encode(letter.encode_utf8(&mut [0; 4]).as_bytes(), out);
            }
        }
        encode(chunk.invalid(), out);
    }
    Some(())
}

fn length(text: &[u8], out: &mut Text) {
    if !text.is_empty() {
        out.append_number(text.len() as u64);
    }
}

fn until_nul(text: &[u8], out: &mut Text) {
    out.extend(text.iter().copied().take_while(|byte| *byte != 0));
}

/// `TEXT START LENGTH`. A negative start counts from the end, and so does a negative length.
fn substring(pieces: &[Piece], out: &mut Text) -> Option<()> {
    let mut words = words(pieces);
    let (length, start): (i64, i64) = (number(&words.pop()?)?, number(&words.pop()?)?);
    let text = words.join(&b' ');
    let position = |number: i64, within: &[u8]| {
        let distance = usize::try_from(number.unsigned_abs()).unwrap_or(usize::MAX);
        if number < 0 {
            within.len().saturating_sub(distance)
        } else {
            within.len().min(distance)
        }
    };
    let rest = &text[position(start, &text)..];
    out.append_bytes(&rest[..position(length, rest)]);
    Some(())
}

fn pad_left(pieces: &[Piece], out: &mut Text) -> Option<()> {
    let (text, padding) = text_and_padding(pieces)?;
    out.extend(padding.into_iter().chain(text));
    Some(())
}

fn pad_right(pieces: &[Piece], out: &mut Text) -> Option<()> {
    let (text, padding) = text_and_padding(pieces)?;
    out.extend(text.into_iter().chain(padding));
    Some(())
}

/// `TEXT LENGTH [FILL]`. A longer text is cut, and an empty one stays empty.
fn text_and_padding(pieces: &[Piece]) -> Option<(Vec<u8>, Vec<u8>)> {
    let mut words = words(pieces).into_iter();
    let mut text = words.next().filter(|text| !text.is_empty())?;
    let length = number(&words.next()?).filter(|length: &usize| *length <= MAX_LENGTH)?;
    let fill = words.next().and_then(|word| word.first().copied());
    text.truncate(length);
    let padding = vec![fill.unwrap_or(b' '); length - text.len()];
    Some((text, padding))
}

fn random_number(limit: &[u8], out: &mut Text) {
    if let Some(limit) = number(limit.trim_ascii()).filter(|limit: &u64| *limit > 0) {
        out.append_number(rand::random_range(0..limit));
    }
}

/// Each letter of `classes` stands for one random character, and may have a count before it.
fn random_string(classes: &[u8], out: &mut Text) {
    let (mut made, mut count) = (Vec::new(), 0);
    for &class in classes {
        if class.is_ascii_digit() {
            count = MAX_LENGTH.min(count * 10 + usize::from(class - b'0'));
            continue;
        }
        let (alphabet, width) = match class {
            b'c' => (LOWER.to_owned(), 1),
            b'C' => (UPPER.to_owned(), 1),
            b'n' => (DIGITS.to_owned(), 1),
            b'a' => ([LOWER, UPPER, DIGITS].concat(), 1),
            b'!' => (PUNCTUATION.to_owned(), 1),
            b'.' => ([LOWER, UPPER, DIGITS, PUNCTUATION].concat(), 1),
            b's' => ([LOWER, UPPER, DIGITS, "./"].concat(), 1),
            b'o' => (DISTINCT.to_owned(), 1),
            b'h' => ([DIGITS, "abcdef"].concat(), 2),
            b'H' => ([DIGITS, "ABCDEF"].concat(), 2),
            _ => return,
        };
        let length = width * std::mem::take(&mut count).max(1);
        if made.len() + length > MAX_LENGTH {
            return;
        }
        made.extend((0..length).filter_map(|_| alphabet.as_bytes().choose(&mut rand::rng())));
    }
    out.append_bytes(&made);
}

/// Splits at each space that the admin wrote.
fn words(pieces: &[Piece]) -> Vec<Vec<u8>> {
    let (mut words, mut word) = (Vec::new(), Vec::new());
    for piece in pieces {
        for &byte in &piece.text {
            if byte == b' ' && !piece.substituted {
                words.push(std::mem::take(&mut word));
            } else {
                word.push(byte);
            }
        }
    }
    words.push(word);
    words
}

fn first_and_rest(pieces: &[Piece]) -> Option<(Vec<u8>, Vec<u8>)> {
    let words = words(pieces);
    let (first, rest) = words.split_first().filter(|(_, rest)| !rest.is_empty())?;
    Some((first.clone(), rest.join(&b' ')))
}

fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Text between `<` and `>` counts as substituted.
    fn result(name: &str, argument: &str) -> String {
        let piece = |(index, text): (usize, &str)| Piece {
            text: text.as_bytes().into(),
            substituted: index % 2 == 1,
            secret: false,
        };
        let pieces: Vec<_> = argument.split(['<', '>']).enumerate().map(piece).collect();
        let mut out = Text::new();
        match FUNCTIONS.iter().find(|(known, _)| *known == name) {
            Some((_, OfText(function))) => function(argument.as_bytes(), &mut out),
            Some((_, OfPieces(function))) => _ = function(&pieces, &mut out),
            None => panic!("there is no function {name}"),
        }
        String::from_utf8(out.to_vec()).unwrap()
    }

    #[test]
    fn a_space_in_a_users_text_starts_no_argument() {
        assert_eq!(result("lpad", "<a 9> 5 0"), "00a 9");
        assert_eq!(result("substring", "<ab 1 1> 0 2"), "ab");
        // RFC 2202 section 2, test case 2.
        assert_eq!(
            result("hmacmd5", "<what do ya want for nothing?> Jefe"),
            "750c783e6ab0b503eaa86e310a5db738"
        );
    }

    #[test]
    fn numbers_out_of_range_give_little_or_nothing() {
        assert_eq!(result("substring", "abc -9223372036854775808 9"), "abc");
        assert_eq!(result("substring", "abc 1 -9"), "");
        assert_eq!(result("rpad", "a 4097"), "");
        assert_eq!(result("randstr", "99999999999999999999h"), "");
        assert_eq!(result("rand", "0"), "");
    }

    #[test]
    fn a_random_string_follows_its_classes() {
        let made = result("randstr", "3nC2h");
        let shape = regex::Regex::new("^[0-9]{3}[A-Z][0-9a-f]{4}$").unwrap();
        assert!(shape.is_match(&made), "{made}");
    }
}
