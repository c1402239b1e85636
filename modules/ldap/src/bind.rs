//! Checking a password by binding with it.

use ldap3::LdapResult;
use radgate_pipeline::Code;
use radgate_radius::text::from_utf8_or_latin_1;

use crate::connection::{describe, result_code};

/// Active Directory gives its reason inside the message, as `data 775`.
const DOMAIN_REASONS: [(&str, Code, &str); 7] = [
    ("data 530,", Code::Reject, "outside the account's hours"),
    ("data 531,", Code::Reject, "not allowed from this machine"),
    ("data 532,", Code::Reject, "the password has expired"),
    ("data 533,", Code::Reject, "the account is disabled"),
    ("data 701,", Code::Reject, "the account has expired"),
    ("data 773,", Code::Reject, "the password must be changed"),
    ("data 775,", Code::UserLock, "the account is locked out"),
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum UnusablePassword {
    #[error("the password is empty")]
    Empty,
    #[error("the password holds a NUL")]
    HasNul,
}

/// The password as it may be sent. One that is not UTF-8 is taken as Latin-1.
pub(crate) fn usable_password(offered: &[u8]) -> Result<String, UnusablePassword> {
    // RFC 4513 section 5.1.2: such a bind is anonymous, and may well succeed.
    if offered.is_empty() {
        return Err(UnusablePassword::Empty);
    }
    // A server that reads it as a C string could come to the same.
    if offered.contains(&0) {
        return Err(UnusablePassword::HasNul);
    }
    Ok(from_utf8_or_latin_1(offered))
}

pub(crate) fn verdict(result: &LdapResult) -> (Code, String) {
    match result.rc {
        result_code::SUCCESS => (Code::Ok, "right password".into()),
        result_code::INVALID_CREDENTIALS => {
            match DOMAIN_REASONS
                .iter()
                .find(|(mark, ..)| result.text.contains(mark))
            {
                Some(&(_, code, reason)) => (code, reason.into()),
                None => (Code::Reject, "wrong password".into()),
            }
        }
        result_code::CONSTRAINT_VIOLATION
        | result_code::INAPPROPRIATE_AUTHENTICATION
        | result_code::INSUFFICIENT_ACCESS
        | result_code::UNWILLING_TO_PERFORM => (
            Code::Reject,
            format!("the bind was refused: {}", describe(result)),
        ),
        _ => (Code::Fail, format!("the bind failed: {}", describe(result))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domains_reason_is_put_into_words() {
        let result = |data: &str| LdapResult {
            rc: 49,
            matched: String::new(),
            text: format!(
                "80090308: LdapErr: DSID-0C09044E, comment: AcceptSecurityContext error, data {data}, v2580"
            ),
            refs: Vec::new(),
            ctrls: Vec::new(),
        };
        assert_eq!(
            verdict(&result("52e")),
            (Code::Reject, "wrong password".into())
        );
        assert_eq!(
            verdict(&result("775")),
            (Code::UserLock, "the account is locked out".into())
        );
    }
}
