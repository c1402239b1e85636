//! The registry of EAP methods. Nothing else names one.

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
