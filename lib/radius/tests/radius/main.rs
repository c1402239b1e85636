//! Seeded properties and RFC vectors for the codec, values and the dictionary parser.

mod codec;
mod dictionary;
mod support;
mod values;
mod vectors;
