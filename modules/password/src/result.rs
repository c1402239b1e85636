//! The causes and codes that the three methods share.

use radgate_password::stored::Unusable;
use radgate_pipeline::Code;

pub(crate) const RIGHT_PASSWORD: &str = "right password";
pub(crate) const WRONG_PASSWORD: &str = "wrong password";

/// `fail` where the stored value is at fault, and `reject` where the login is.
pub(crate) fn code_for(error: &Unusable) -> Code {
    if error.is_invalid_value() {
        Code::Fail
    } else {
        Code::Reject
    }
}
