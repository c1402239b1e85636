//! Carries TLS messages in EAP packets, a fragment at a time (RFC 5216 sections 2.1.5 and 3.1).

use super::Malformed;

const LENGTH_INCLUDED: u8 = 0x80;
const MORE_FRAGMENTS: u8 = 0x40;
/// The whole of the first request: the Start flag, and version 0.
pub const START: [u8; 1] = [0x20];
pub const VERSION: u8 = 0x07;
/// The EAP header, the type, the flags and the message length.
const OVERHEAD: usize = 10;
/// A chain of ten large certificates is half of this.
pub const MAX_MESSAGE_LENGTH: usize = 65_536;

#[derive(Default)]
pub struct Framing {
    incoming: Vec<u8>,
    announced: Option<usize>,
    /// The message that is going out, and how much of it has gone.
    outgoing: Vec<u8>,
    sent: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Received {
    /// A whole message. An empty one acknowledges ours.
    Message(Vec<u8>),
    /// The data of the next request: an acknowledgement, or our next fragment.
    Answer(Vec<u8>),
}

impl Framing {
    /// Takes the data of a response. `mtu` is the largest EAP packet that may be sent.
    pub fn receive(&mut self, data: &[u8], mtu: usize) -> Result<Received, Malformed> {
        let (&flags, mut fragment) = data.split_first().ok_or(Malformed::TlsWithoutFlags)?;
        if flags & LENGTH_INCLUDED != 0 {
            let (length, rest) = fragment
                .split_first_chunk()
                .ok_or(Malformed::TlsWithoutLength)?;
            // Some devices repeat the length in every fragment. The first one counts.
            self.announced
                .get_or_insert(u32::from_be_bytes(*length) as usize);
            fragment = rest;
        }
        if self.sent < self.outgoing.len() {
            self.announced = None;
            if !fragment.is_empty() {
                return Err(Malformed::MissingAcknowledgement);
            }
            return Ok(Received::Answer(self.next_fragment(mtu)));
        }
        let length = self.incoming.len() + fragment.len();
        if length.max(self.announced.unwrap_or(0)) > MAX_MESSAGE_LENGTH {
            return Err(Malformed::TlsMessageTooLong);
        }
        self.incoming.extend_from_slice(fragment);
        let has_more = flags & MORE_FRAGMENTS != 0;
        if self
            .announced
            .is_some_and(|announced| length > announced || (!has_more && length < announced))
        {
            return Err(Malformed::TlsLengthMismatch);
        }
        if has_more && fragment.is_empty() {
            return Err(Malformed::EmptyFragment);
        }
        if has_more {
            // An acknowledgement has the flags octet too.
            return Ok(Received::Answer(vec![0]));
        }
        self.announced = None;
        Ok(Received::Message(std::mem::take(&mut self.incoming)))
    }

    /// Starts to send a message. Returns the data of the first request.
    pub fn send(&mut self, message: Vec<u8>, mtu: usize) -> Vec<u8> {
        (self.outgoing, self.sent) = (message, 0);
        self.next_fragment(mtu)
    }

    fn next_fragment(&mut self, mtu: usize) -> Vec<u8> {
        let (rest, room) = (
            &self.outgoing[self.sent..],
            mtu.saturating_sub(OVERHEAD).max(1),
        );
        let mut data = vec![0];
        if rest.len() > room {
            data[0] = MORE_FRAGMENTS;
            if self.sent == 0 {
                data[0] |= LENGTH_INCLUDED;
                data.extend((rest.len() as u32).to_be_bytes());
            }
        }
        let fragment = &rest[..rest.len().min(room)];
        data.extend_from_slice(fragment);
        self.sent += fragment.len();
        data
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_crosses_in_fragments_that_fit() {
        let message: Vec<u8> = (0..=255).cycle().take(1000).collect();
        let (mut ours, mut theirs) = (Framing::default(), Framing::default());
        let mut data = ours.send(message.clone(), 100);
        loop {
            assert!(data.len() + 5 <= 100);
            match theirs.receive(&data, 100).unwrap() {
                Received::Message(whole) => break assert_eq!(whole, message),
                Received::Answer(acknowledgement) => {
                    let Ok(Received::Answer(next)) = ours.receive(&acknowledgement, 100) else {
                        panic!("the sender stopped early");
                    };
                    data = next;
                }
            }
        }
    }

    #[test]
    fn lengths_are_held_to_their_word_and_to_the_limit() {
        for data in [
            &b"\xc0\0\x01\0\x01x"[..],
            b"\x80\0\0\0\x01xy",
            b"\x80\0\0\0\x03xy",
            b"\x80\0",
            b"\x40",
            b"",
        ] {
            assert!(Framing::default().receive(data, 1000).is_err(), "{data:?}");
        }
        let mut framing = Framing::default();
        let accepted =
            (0..100).take_while(|_| framing.receive(&[MORE_FRAGMENTS; 1025], 1000).is_ok());
        assert_eq!(accepted.count(), 64);
    }
}
