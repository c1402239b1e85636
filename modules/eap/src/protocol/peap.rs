//! What PEAP version 0 sends inside its tunnel (Microsoft's MS-PEAP).

use super::{HEADER_LENGTH, Malformed, Response, request};

const EXTENSIONS: u8 = 33;
const RESULT_TLV: u16 = 3;
/// The top two bits of a TLV's type are flags, the first of which is "mandatory".
const TYPE_BITS: u16 = 0x3fff;
const SUCCESS: [u8; 2] = [0, 1];
const FAILURE: [u8; 2] = [0, 2];

/// An inner request travels without its EAP header.
pub fn compress(request: &[u8]) -> &[u8] {
    request.get(HEADER_LENGTH..).unwrap_or_default()
}

/// Gives an inner response its header back.
pub fn expand(data: &[u8], identifier: u8) -> Result<Vec<u8>, Malformed> {
    match data {
        [kind, data @ ..] if data.len() < usize::from(u16::MAX) - HEADER_LENGTH => Ok(Response {
            identifier,
            kind: *kind,
            data,
        }
        .to_bytes()),
        _ => Err(Malformed("no inner response, or one that is too long")),
    }
}

/// The outcome of the inner login. This one packet keeps its header.
pub fn result(identifier: u8, succeeded: bool) -> Vec<u8> {
    let [high, low] = if succeeded { SUCCESS } else { FAILURE };
    request(
        identifier,
        EXTENSIONS,
        &[0x80, RESULT_TLV as u8, 0, 2, high, low],
    )
}

/// Whether the device's answer to [`result`] says that it too sees a success.
pub fn confirms_success(message: &[u8]) -> bool {
    let Ok(Response {
        kind: EXTENSIONS,
        mut data,
        ..
    }) = Response::parse(message)
    else {
        return false;
    };
    while let Some((&[a, b, c, d], rest)) = data.split_first_chunk() {
        let Some((value, rest)) = rest.split_at_checked(u16::from_be_bytes([c, d]).into()) else {
            break;
        };
        if u16::from_be_bytes([a, b]) & TYPE_BITS == RESULT_TLV {
            return value == SUCCESS;
        }
        data = rest;
    }
    false
}
