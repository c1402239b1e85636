//! MD5 (RFC 1321) of many messages at once, one in each SIMD lane.
//!
//! One MD5 is a single chain of dependent steps, so it cannot go faster. Sixteen chains side by side
//! take little longer than one. The lanes are a plain loop, which the compiler turns into vector
//! instructions for each instruction set that `pulp` may choose at run time.

const LANES: usize = 16;
/// With fewer messages than this left, the ordinary code is quicker.
const WORTHWHILE_LANES: usize = 3;
pub(crate) const BLOCK: usize = 64;

pub(crate) type State = [u32; 4];
pub(crate) const INITIAL_STATE: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

/// RFC 1321 section 3.4: the integer part of 2^32 times |sin(i)|, for i from 1.
#[rustfmt::skip]
const SINES: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
    0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
    0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
    0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
    0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
    0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
    0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
    0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
];
const SHIFTS: [[u32; 4]; 4] = [
    [7, 12, 17, 22],
    [5, 9, 14, 20],
    [4, 11, 16, 23],
    [6, 10, 15, 21],
];

#[derive(Default)]
pub(super) struct Md5Lanes {
    /// Every message, padded to whole blocks.
    blocks: Vec<u8>,
    messages: Vec<Message>,
}

struct Message {
    state: State,
    first_block: usize,
    block_count: usize,
}

impl Md5Lanes {
    pub(super) fn clear(&mut self) {
        self.blocks.clear();
        self.messages.clear();
    }

    /// Adds a message that is these parts, one after another. Returns its number.
    #[inline]
    pub(super) fn add(&mut self, parts: &[&[u8]]) -> usize {
        self.add_from(INITIAL_STATE, 0, parts)
    }

    /// The same, for a message whose first block has already led to `state`.
    #[inline]
    pub(super) fn add_after_block(&mut self, state: State, parts: &[&[u8]]) -> usize {
        self.add_from(state, BLOCK, parts)
    }

    #[inline]
    fn add_from(&mut self, state: State, hashed: usize, parts: &[&[u8]]) -> usize {
        let start = self.blocks.len();
        for part in parts {
            self.blocks.extend_from_slice(part);
        }
        let length = self.blocks.len() - start;
        // RFC 1321 sections 3.1 and 3.2: one bit, zeros, then the length in bits.
        let block_count = (length + 1 + 8).div_ceil(BLOCK);
        self.blocks.push(0x80);
        self.blocks.resize(start + block_count * BLOCK - 8, 0);
        self.blocks
            .extend_from_slice(&(8 * (hashed + length) as u64).to_le_bytes());
        self.messages.push(Message {
            state,
            first_block: start / BLOCK,
            block_count,
        });
        self.messages.len() - 1
    }

    pub(super) fn run(&mut self) {
        let (blocks, _) = self.blocks.as_chunks();
        for group in self.messages.chunks_mut(LANES) {
            let done = hash_side_by_side(group, blocks);
            for message in group
                .iter_mut()
                .filter(|message| message.block_count > done)
            {
                let own = &blocks[message.first_block..][..message.block_count];
                md5::block_api::compress(&mut message.state, &own[done..]);
            }
        }
    }

    /// Only after [`Self::run`].
    #[inline]
    pub(super) fn digest(&self, number: usize) -> [u8; 16] {
        let mut digest = [0; 16];
        digest.copy_from_slice(
            self.messages[number]
                .state
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
        digest
    }
}

/// Hashes the first blocks of every message for as long as enough lanes are busy. Returns how many.
fn hash_side_by_side(group: &mut [Message], blocks: &[[u8; BLOCK]]) -> usize {
    let mut done = 0;
    while group
        .iter()
        .filter(|message| message.block_count > done)
        .count()
        >= WORTHWHILE_LANES
    {
        let (mut states, mut words) = ([[0; LANES]; 4], [[0; LANES]; 16]);
        for (lane, message) in group.iter().enumerate().take(LANES) {
            let block = &blocks[message.first_block + done.min(message.block_count - 1)];
            for (row, word) in words.iter_mut().zip(block.as_chunks().0) {
                row[lane] = u32::from_le_bytes(*word);
            }
            for (row, word) in states.iter_mut().zip(message.state) {
                row[lane] = word;
            }
        }
        pulp::Arch::new().dispatch(Compress {
            states: &mut states,
            words: &words,
        });
        for (lane, message) in group.iter_mut().enumerate().take(LANES) {
            if message.block_count > done {
                message.state = [
                    states[0][lane],
                    states[1][lane],
                    states[2][lane],
                    states[3][lane],
                ];
            }
        }
        done += 1;
    }
    done
}

/// One block for each lane. Each row holds one word of all the lanes.
struct Compress<'a> {
    states: &'a mut [[u32; LANES]; 4],
    words: &'a [[u32; LANES]; 16],
}

impl pulp::WithSimd for Compress<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) {
        let mut state = *self.states;
        // Spelled out, so that each step's word, constant and shift are known when compiling.
        macro_rules! steps {
            ($($number:literal)*) => { $(step::<$number>(&mut state, self.words);)* };
        }
        steps!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        steps!(16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
        steps!(32 33 34 35 36 37 38 39 40 41 42 43 44 45 46 47);
        steps!(48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63);
        for (total, added) in self
            .states
            .as_flattened_mut()
            .iter_mut()
            .zip(state.as_flattened())
        {
            *total = total.wrapping_add(*added);
        }
    }
}

#[inline(always)]
fn step<const NUMBER: usize>(state: &mut [[u32; LANES]; 4], words: &[[u32; LANES]; 16]) {
    let [a, b, c, d] = *state;
    let mut next = [0; LANES];
    for lane in 0..LANES {
        let (b, c, d) = (b[lane], c[lane], d[lane]);
        let (mixed, word) = match NUMBER / 16 {
            0 => ((b & c) | (!b & d), NUMBER),
            1 => ((b & d) | (c & !d), 5 * NUMBER + 1),
            2 => (b ^ c ^ d, 3 * NUMBER + 5),
            _ => (c ^ (b | !d), 7 * NUMBER),
        };
        let sum = a[lane]
            .wrapping_add(SINES[NUMBER])
            .wrapping_add(words[word % 16][lane])
            .wrapping_add(mixed);
        next[lane] = b.wrapping_add(sum.rotate_left(SHIFTS[NUMBER / 16][NUMBER % 4]));
    }
    *state = [d, next, b, c];
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_ordinary_md5_for_every_mix_of_lengths() {
        let text: Vec<u8> = (0..5000_u32).map(|index| (index * 7 % 251) as u8).collect();
        for count in [1, 2, 3, 15, 16, 17, 200] {
            let lengths = (0..count).map(|index| if index == 9 { 4096 } else { index * 37 % 200 });
            let messages: Vec<_> = lengths
                .enumerate()
                .map(|(start, length)| &text[start..][..length])
                .collect();
            let mut lanes = Md5Lanes::default();
            for message in &messages {
                lanes.add(&[message]);
            }
            lanes.run();
            for (number, message) in messages.iter().enumerate() {
                assert_eq!(
                    lanes.digest(number),
                    crate::md5(&[message]),
                    "{number} of {count}"
                );
            }
        }
    }
}
