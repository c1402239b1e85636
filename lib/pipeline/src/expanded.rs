//! The text that an expansion gives. Requests keep it and modules are handed it, and neither needs
//! the code that expands.

use smallvec::SmallVec;

pub type Text = SmallVec<[u8; 64]>;

#[derive(Default)]
pub struct Expanded {
    pub text: Text,
    /// Some of it came from a secret.
    pub secret: bool,
}

/// One run of the admin's own text, or the result of one expansion.
pub struct Piece {
    pub text: Text,
    pub substituted: bool,
    pub secret: bool,
}
