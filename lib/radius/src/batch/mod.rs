//! Checks and signs many packets at once. The results are those of doing each alone.

pub(crate) mod lanes;

use self::lanes::Md5Lanes;
use crate::codec::{SIGNATURE_AT, has_leading_signature};
use crate::{
    Authenticator, HEADER_LENGTH, Packet, PacketCode, SharedSecret, Signature, same_octets,
};

/// Working memory, kept from one batch to the next.
#[derive(Default)]
pub struct DigestBatch {
    first: Md5Lanes,
    second: Md5Lanes,
    /// For each packet, the numbers of its inner HMAC hash and of its authenticator's hash.
    numbers: Vec<(Option<usize>, Option<usize>)>,
    results: Vec<Digests>,
}

/// A packet with what it is checked against. See [`Packet::signature`] for `vector`.
#[derive(Clone, Copy)]
pub struct Unchecked<'a> {
    pub packet: Packet<'a>,
    pub secret: &'a SharedSecret,
    pub vector: &'a Authenticator,
}

/// What a packet's digests say about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digests {
    /// True too for a random authenticator, which nothing can check.
    pub authenticator_matches: bool,
    pub signature: Signature,
}

impl Unchecked<'_> {
    /// For a packet that comes alone.
    pub fn check(self) -> Digests {
        let Self {
            packet,
            secret,
            vector,
        } = self;
        Digests {
            authenticator_matches: packet.code().has_random_authenticator()
                || packet.authenticator_matches(secret, vector),
            signature: packet.signature(secret, vector),
        }
    }
}

impl DigestBatch {
    /// One result for each packet, in order.
    pub fn check<'a>(
        &mut self,
        packets: impl Iterator<Item = Unchecked<'a>> + Clone,
    ) -> &[Digests] {
        self.first.clear();
        self.numbers.clear();
        for Unchecked {
            packet,
            secret,
            vector,
        } in packets.clone()
        {
            let (head, body) = (&packet.bytes()[..4], &packet.bytes()[HEADER_LENGTH..]);
            let inner = packet.around_signature().map(|[before, _, after]| {
                self.first
                    .add_after_block(secret.inner_state, &[head, vector, before, &[0; 16], after])
            });
            let is_digest = !packet.code().has_random_authenticator();
            let authenticator =
                is_digest.then(|| self.first.add(&[head, vector, body, secret.expose()]));
            self.numbers.push((inner, authenticator));
        }
        self.first.run();
        self.finish_hmacs(packets.clone().map(|unchecked| unchecked.secret));

        self.results.clear();
        for (Unchecked { packet, .. }, (hmac, authenticator)) in packets.zip(&self.numbers) {
            let signature = match (hmac, packet.around_signature()) {
                (Some(hmac), Some([_, given, _]))
                    if same_octets(&self.second.digest(*hmac), given) =>
                {
                    Signature::Valid
                }
                (None, None) => Signature::Absent,
                _ => Signature::Wrong,
            };
            let matches = |number| same_octets(&self.first.digest(number), packet.authenticator());
            self.results.push(Digests {
                authenticator_matches: authenticator.is_none_or(matches),
                signature,
            });
        }
        &self.results
    }

    /// Signs packets that a [`crate::codec::PacketWriter`] has finished.
    pub fn sign(&mut self, packets: &mut [(&mut [u8], &SharedSecret)]) {
        self.first.clear();
        self.numbers.clear();
        for (packet, secret) in packets.iter() {
            let inner = has_leading_signature(packet)
                .then(|| self.first.add_after_block(secret.inner_state, &[packet]));
            self.numbers.push((inner, None));
        }
        self.first.run();
        self.finish_hmacs(packets.iter().map(|(_, secret)| *secret));

        self.first.clear();
        for ((packet, secret), (hmac, authenticator)) in packets.iter_mut().zip(&mut self.numbers) {
            if let Some(hmac) = hmac {
                packet[SIGNATURE_AT..][..16].copy_from_slice(&self.second.digest(*hmac));
            }
            if !PacketCode(packet[0]).has_random_authenticator() {
                *authenticator = Some(self.first.add(&[packet, secret.expose()]));
            }
        }
        self.first.run();
        for ((packet, _), (_, authenticator)) in packets.iter_mut().zip(&self.numbers) {
            if let Some(authenticator) = authenticator {
                packet[4..HEADER_LENGTH].copy_from_slice(&self.first.digest(*authenticator));
            }
        }
    }

    /// RFC 2104: hashes each inner hash again. The numbers then refer to the results, in `second`.
    fn finish_hmacs<'a>(&mut self, secrets: impl Iterator<Item = &'a SharedSecret>) {
        self.second.clear();
        for (secret, (number, _)) in secrets.zip(&mut self.numbers) {
            if let Some(number) = number {
                *number = self
                    .second
                    .add_after_block(secret.outer_state, &[&self.first.digest(*number)]);
            }
        }
        self.second.run();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{Encoding, PacketWriter};
    use crate::{Dictionary, Pair, known};

    /// Packets of every kind and many lengths, with secrets on both sides of the block size.
    fn packets(signed_alone: bool) -> Vec<(Vec<u8>, SharedSecret)> {
        let dictionary = Dictionary::built_in();
        let build = |index: usize| {
            let secret = SharedSecret::new(&vec![index as u8; 1 + index * 3 % 90]);
            let code = PacketCode([1, 2, 4, 5, 43][index % 5]);
            let with = Encoding {
                dictionary: &dictionary,
                secret: &secret,
                vector: &[0; 16],
            };
            let mut bytes = Vec::new();
            let mut writer = PacketWriter::new(code, 7, !index.is_multiple_of(3), with, &mut bytes);
            writer
                .add(&[Pair::new(known::CLASS, vec![1; index * 5])])
                .unwrap();
            let unsigned = writer.finish().unwrap();
            if signed_alone {
                unsigned.sign(&secret);
            }
            (bytes, secret)
        };
        (0..50).map(build).collect()
    }

    #[test]
    fn signing_together_equals_signing_alone() {
        let mut together = packets(false);
        let mut borrowed: Vec<_> = together
            .iter_mut()
            .map(|(bytes, secret)| (&mut bytes[..], &*secret))
            .collect();
        DigestBatch::default().sign(&mut borrowed);
        assert_eq!(together, packets(true));
    }

    #[test]
    fn checking_together_equals_checking_alone() {
        let mut packets = packets(true);
        for (bytes, _) in packets.iter_mut().skip(1).step_by(4) {
            *bytes.last_mut().unwrap() ^= 1;
        }
        let unchecked = packets.iter().map(|(bytes, secret)| Unchecked {
            packet: Packet::parse(bytes).unwrap(),
            secret,
            vector: &[0; 16],
        });
        let alone: Vec<_> = unchecked.clone().map(Unchecked::check).collect();
        assert_eq!(DigestBatch::default().check(unchecked), alone);
        for signature in [Signature::Absent, Signature::Valid, Signature::Wrong] {
            assert!(alone.iter().any(|digests| digests.signature == signature));
        }
        assert!(alone.iter().any(|digests| !digests.authenticator_matches));
    }
}
