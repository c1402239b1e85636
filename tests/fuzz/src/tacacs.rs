//! What a device sends in TACACS+. The input is packets in the clear, one after another.

use radgate_tacacs::{HEADER_LENGTH, Header, Reply, Request, check_options};

const KEY: &[u8] = b"key";

pub(crate) fn fuzz(mut input: &[u8]) {
    while let Some((start, rest)) = input.split_first_chunk()
        && let Ok(header) = Header::parse(start)
    {
        let body;
        (body, input) = rest.split_at(header.body_length.min(rest.len()));
        let mut reply =
            check_options(header, body).map_or_else(|_| Reply::error(), |()| Reply::pass());
        match Request::parse(header, body) {
            Ok(Request::Authorization(_, arguments) | Request::Accounting(_, _, arguments)) => {
                for argument in arguments {
                    assert!(
                        argument
                            .value_of("cmd")
                            .is_none_or(|value| value.len() + 4 == argument.0.len())
                    );
                    reply.arguments.push(argument.0.to_vec());
                }
            }
            Ok(Request::Start(start)) => reply.data = start.data.to_vec(),
            Ok(Request::Continue(next)) => reply.message = next.typed.to_vec(),
            Err(_) => continue,
        }
        answer_reads_back(header, &reply);
    }
}

fn answer_reads_back(request: Header, reply: &Reply) {
    let body = reply
        .encode(request.kind)
        .expect("what came in a request fits in a reply");
    let mut packet = request.answer(body.clone(), Some(KEY), true);
    let header = Header::parse(packet.first_chunk().expect("a header")).expect("our own header");
    header.obfuscate(&mut packet[HEADER_LENGTH..], KEY);
    assert_eq!(
        (header.body_length, &packet[HEADER_LENGTH..]),
        (body.len(), &body[..])
    );
}
