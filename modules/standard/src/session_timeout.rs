use radgate_pipeline::Request;
use radgate_radius::{Pair, known};

/// Has the session end within `seconds`. A Session-Timeout of 0 means no limit to most devices.
pub(crate) fn cap(request: &mut Request, seconds: u32) {
    let reply = &mut request.lists.reply;
    let present = reply.integer(known::SESSION_TIMEOUT);
    if present.is_none_or(|present| present == 0 || present > seconds) {
        reply.set(Pair::integer(known::SESSION_TIMEOUT, seconds));
    }
}
