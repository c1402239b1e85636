//! EAP-MD5 (RFC 3748 section 5.4), which is CHAP.

use radgate_password::{chap, stored};
use radgate_pipeline::{BoxFuture, Request};

use crate::method::{Abort, Action, Kind, Method, MethodType, Round, Start, Started};
use crate::refusal::Refusal;

pub(super) const TYPE: MethodType = MethodType {
    name: "md5",
    number: 4,
    kind: Kind::Password,
    is_default: true,
    derives_keys: false,
    allows_one_time_code: false,
    start,
};

struct Md5 {
    challenge: [u8; 16],
}

#[derive(Debug, thiserror::Error)]
#[error("wrong password")]
struct WrongPassword;

fn start(_: Start) -> Result<Started, Refusal> {
    let challenge: [u8; 16] = rand::random();
    Ok(Started {
        method: Box::new(Md5 { challenge }),
        data: [&[16], &challenge[..]].concat(),
    })
}

impl Method for Md5 {
    fn receive<'a>(
        &'a mut self,
        round: Round<'a>,
        request: &'a mut Request,
    ) -> BoxFuture<'a, Result<Action, Abort>> {
        Box::pin(async move {
            let response = round.response;
            let password = stored::cleartext(&request.lists.control).map_err(Refusal::of_method)?;
            let is_right =
                |given| chap::verify(response.identifier, &password, &self.challenge, given);
            match response.data.get(..17) {
                Some([16, given @ ..]) if is_right(given) && !password.is_empty() => {
                    Ok(Action::Success("right password".into()))
                }
                _ => Err(Refusal::of_method(WrongPassword).into()),
            }
        })
    }
}
