//! Passwords: the forms that they are stored in, and the methods that check them.

mod chap;
pub mod make;
pub mod mschap;
mod pap;
pub mod sealed;
pub mod stored;

use radgate_pipeline::ModuleType;

pub const MODULE_TYPES: &[ModuleType] = &[
    chap::TYPE.finding_no_users().declaring_reply_items(),
    mschap::TYPE,
    pap::TYPE.finding_no_users().declaring_reply_items(),
];

const RIGHT: &str = "right password";
const WRONG: &str = "wrong password";
const EMPTY: &str = "the password is empty";
