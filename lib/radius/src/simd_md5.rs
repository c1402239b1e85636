//! The compression function of MD5 (RFC 1321) for many messages at once, one in each SIMD lane.
//!
//! One MD5 is a single chain of dependent steps, so it cannot go faster. Sixteen chains side by side
//! take little longer than one. The lanes are a plain loop, which the compiler turns into vector
//! instructions for each instruction set that `pulp` may choose at run time.

pub(crate) const LANES: usize = 16;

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

/// Hashes one block in each lane. Each row holds one word of all the lanes.
#[inline]
pub(crate) fn compress(states: &mut [[u32; LANES]; 4], words: &[[u32; LANES]; 16]) {
    pulp::Arch::new().dispatch(Compress { states, words });
}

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
