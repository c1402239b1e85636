//! Puts what a target has loaded to work.

use std::pin::pin;
use std::task::{Context, Waker};

use radgate_pipeline::flow::{HomeReply, NasRequest, Network, NetworkError, process};
use radgate_pipeline::{BoxFuture, Pipeline, PoolId, Request, SiteId};
use radgate_radius::codec::{Encoding, decode};
use radgate_radius::{Dictionary, Packet, PacketCode, Pair, PairList, SharedSecret, known};

use crate::packet::encoded;

const PASSWORD: &str = "the-password-of-the-fuzzed-login";

/// Runs a login with and without the trace, and encodes the reply.
pub(crate) fn log_in(pipeline: &Pipeline) {
    for (name, traced) in [("bob", true), ("b\u{f6}b\0\n@example.com", false)] {
        let mut request = Request::default();
        request.lists.request.extend([
            Pair::new(known::USER_NAME, name),
            Pair::new(known::USER_PASSWORD, PASSWORD),
            Pair::new(known::NAS_IP_ADDRESS, [192, 0, 2, 1]),
            Pair::integer(known::NAS_PORT, u32::MAX),
            Pair::new(known::NAS_PORT.as_malformed(), [1]),
        ]);
        if traced {
            request.start_trace();
        }
        let polled = pin!(process(pipeline, SiteId::default(), &Echo, &mut request))
            .poll(&mut Context::from_waker(Waker::noop()));
        assert!(polled.is_ready(), "nothing here has a reason to wait");
        send(&request.lists.reply, &pipeline.dictionary);
    }
}

pub(crate) fn send_every_attribute(dictionary: &Dictionary) {
    for attribute in dictionary.attributes() {
        let length = attribute.data_type.width().or(attribute.fixed_length);
        let value = vec![1; length.unwrap_or(attribute.max_length)];
        send(
            &PairList::from_iter([Pair::new(attribute.id, value)]),
            dictionary,
        );
    }
}

/// Whatever the encoder agrees to must be a well-formed packet.
fn send(list: &PairList, dictionary: &Dictionary) {
    let with = Encoding {
        dictionary,
        secret: &SharedSecret::new(b"fuzz"),
        vector: &[0; 16],
    };
    if let Some(bytes) = encoded(PacketCode::ACCESS_ACCEPT, list, with) {
        let packet = Packet::parse(&bytes).expect("our own packet parses");
        decode(&packet, with, &mut PairList::new());
    }
}

pub(crate) fn assert_no_password(logged: &str) {
    assert!(!logged.contains(PASSWORD), "{logged}");
}

/// A home server that accepts everyone, and returns their attributes.
struct Echo;

impl Network for Echo {
    fn forward<'a>(
        &'a self,
        _: PoolId,
        request: &'a Request,
    ) -> BoxFuture<'a, Result<HomeReply, NetworkError>> {
        Box::pin(async {
            Ok(HomeReply {
                home: "echo".into(),
                code: PacketCode::ACCESS_ACCEPT,
                attributes: request.lists.request.clone(),
            })
        })
    }

    fn send_to_nas(&self, _: NasRequest) -> BoxFuture<'static, Result<HomeReply, NetworkError>> {
        Box::pin(async { Err("there is no NAS".to_owned().into()) })
    }
}
