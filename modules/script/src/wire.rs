//! What radgate and a shim say to each other. Both come from one binary, so they always agree.
//!
//! A *field* is a length of four octets, the lowest first, and that many octets. A *frame* is a
//! field that holds one letter and then further fields. Frames go both ways over a socket, which
//! is the shim's standard input.
//!
//! Each call begins with a *number* of four octets, and the set-up counts as call 0. In `R` and `E`
//! a number stands between the letter and the fields. That of `R` is its call's, and that of `E` is
//! the last call's that the shim began. A script shares its process with the shim and can upset it,
//! so radgate trusts no result without the right number.
//!
//! | From | Letter | Fields |
//! | --- | --- | --- |
//! | radgate | `S` | The set-up: the functions' names, the `config` table, and what the language needs |
//! | radgate | `C` | A batch, with a field for each call |
//! | radgate | `X` | None. The shim begins no further call of its batch |
//! | shim | `R` | The result of a call or of the set-up, an error's text, and the changes to the lists |
//! | shim | `L` | The level and the text of a line for the log |
//! | shim | `E` | None. The set-up or the batch has ended |
//!
//! A shim writes each result at once, so that radgate knows which call has hung or has ended the
//! process. To be woken for each would cost more than a short call does. So radgate does not watch
//! the socket, and after an `E` the shim wakes it with an octet on standard output.

pub(crate) const SET_UP: u8 = b'S';
pub(crate) const CALLS: u8 = b'C';
pub(crate) const RECALL: u8 = b'X';
pub(crate) const RESULT: u8 = b'R';
pub(crate) const LOG: u8 = b'L';
pub(crate) const END: u8 = b'E';

pub(crate) const LENGTH_OCTETS: usize = 4;
pub(crate) const SET_UP_NUMBER: u32 = 0;

/// The fields that stand one after another in some octets.
#[derive(Clone)]
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

pub(crate) fn put_field(out: &mut Vec<u8>, content: &[u8]) {
    put_with(out, |out| out.extend_from_slice(content));
}

/// A field that holds whatever `write` appends.
pub(crate) fn put_with(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = begin_field(out);
    write(out);
    end_field(out, start);
}

/// A field that holds a field for each item.
pub(crate) fn put_all(out: &mut Vec<u8>, items: impl IntoIterator<Item: AsRef<[u8]>>) {
    put_with(out, |out| {
        for item in items {
            put_field(out, item.as_ref());
        }
    });
}

pub(crate) fn put_frame(out: &mut Vec<u8>, letter: u8, write: impl FnOnce(&mut Vec<u8>)) {
    put_with(out, |out| {
        out.push(letter);
        write(out);
    });
}

pub(crate) fn put_call(out: &mut Vec<u8>, number: u32, call: &[u8]) {
    put_with(out, |out| {
        out.extend_from_slice(&number.to_le_bytes());
        out.extend_from_slice(call);
    });
}

/// The number and the fields in what follows the letter `R` or `E`.
pub(crate) fn split_number(body: &[u8]) -> Option<(u32, &[u8])> {
    let (number, fields) = body.split_first_chunk()?;
    Some((u32::from_le_bytes(*number), fields))
}

/// Gives the place where the content starts, for [`end_field`].
pub(crate) fn begin_field(out: &mut Vec<u8>) -> usize {
    out.extend_from_slice(&[0; LENGTH_OCTETS]);
    out.len()
}

pub(crate) fn end_field(out: &mut [u8], start: usize) {
    let length = (out.len() - start) as u32;
    out[start - LENGTH_OCTETS..start].copy_from_slice(&length.to_le_bytes());
}

impl<'a> Fields<'a> {
    /// The next field, which is empty if there is none.
    pub(crate) fn field(&mut self) -> &'a [u8] {
        self.next().unwrap_or_default()
    }

    /// The length of the next field, which need not be whole yet.
    pub(crate) fn next_length(&self) -> Option<usize> {
        Some(u32::from_le_bytes(*self.0.first_chunk()?) as usize)
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = &'a [u8];

    /// A field that is not yet whole stays where it is.
    fn next(&mut self) -> Option<&'a [u8]> {
        let (length, rest) = self.0.split_first_chunk()?;
        let (field, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        self.0 = rest;
        Some(field)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_read_only_when_it_is_whole() {
        let mut octets = Vec::new();
        put_field(&mut octets, b"");
        put_field(&mut octets, b"a\0b");
        assert_eq!(Vec::from_iter(Fields(&octets)), [&b""[..], b"a\0b"]);

        let mut cut = Fields(&octets[..octets.len() - 1]);
        assert_eq!(cut.by_ref().count(), 1);
        assert_eq!(cut.0, b"\x03\0\0\0a\0");
    }
}
