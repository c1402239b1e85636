//! The registry of EAP methods.

mod gtc;
mod md5;
mod mschapv2;
mod peap;
mod tls;
mod ttls;

use crate::method::MethodType;

/// Those that are offered by default are preferred in this order.
pub(crate) static METHOD_TYPES: &[MethodType] = &[
    peap::TYPE,
    ttls::TYPE,
    tls::TYPE,
    mschapv2::TYPE,
    gtc::TYPE,
    md5::TYPE,
];

pub(crate) fn by_number(number: u8) -> Option<&'static MethodType> {
    METHOD_TYPES.iter().find(|method| method.number == number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_methods_share_a_name_or_a_number() {
        for (index, method) in METHOD_TYPES.iter().enumerate() {
            for earlier in &METHOD_TYPES[..index] {
                assert_ne!(method.name, earlier.name);
                assert_ne!(method.number, earlier.number, "{}", method.name);
            }
        }
    }
}
