//! A small HTTP/1.1 server that records what it gets and answers as it is told.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;

use native_tls::TlsAcceptor;
use parking_lot::Mutex;

use super::{Identity, Port};

pub(crate) struct Web(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    answer: Vec<u8>,
    /// What a connection's second request gets, before the connection is closed.
    farewell: Option<&'static str>,
    calls: Vec<Call>,
    connections: usize,
}

pub(crate) struct Call {
    /// The request line and the headers.
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Web {
    pub(crate) fn start(port: &Port, identity: Option<&Identity>) -> Self {
        let acceptor = identity.map(|identity| {
            let certificate = fs::read(&identity.certificate).unwrap();
            let key = fs::read(&identity.key).unwrap();
            TlsAcceptor::new(native_tls::Identity::from_pkcs8(&certificate, &key).unwrap()).unwrap()
        });
        let listener = TcpListener::bind(port.address()).unwrap();
        let web = Self(Arc::default());
        web.answer(200, "");
        let state = web.0.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                state.lock().connections += 1;
                let (state, acceptor) = (state.clone(), acceptor.clone());
                std::thread::spawn(move || match acceptor {
                    Some(acceptor) => {
                        serve(acceptor.accept(stream).map_err(io::Error::other)?, &state)
                    }
                    None => serve(stream, &state),
                });
            }
        });
        web
    }

    pub(crate) fn answer(&self, status: u16, body: &str) {
        let length = body.len();
        self.answer_raw(format!(
            "HTTP/1.1 {status} X\r\nLocation: /moved\r\nContent-Length: {length}\r\n\r\n{body}"
        ));
    }

    pub(crate) fn answer_raw(&self, octets: impl AsRef<[u8]>) {
        self.0.lock().answer = octets.as_ref().into();
    }

    /// Each connection is closed under its second request, with these words.
    pub(crate) fn close_when_reused(&self, farewell: &'static str) {
        self.0.lock().farewell = Some(farewell);
    }

    /// Those since the last time.
    pub(crate) fn calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.0.lock().calls)
    }

    pub(crate) fn connections(&self) -> usize {
        self.0.lock().connections
    }
}

fn serve(stream: impl Read + Write, state: &Mutex<State>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let mut is_reused = false;
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head)? == 0 {
                return Ok(());
            }
        }
        let length = head
            .lines()
            .filter_map(|line| line.split_once(": "))
            .find(|(name, _)| name.eq_ignore_ascii_case("content-length"));
        let length = length.map_or(0, |(_, digits)| digits.parse().unwrap());
        let body = io::read_to_string(stream.by_ref().take(length))?;
        let answer = {
            let mut state = state.lock();
            state.calls.push(Call { head, body });
            if let Some(farewell) = state.farewell.filter(|_| is_reused) {
                return stream.get_mut().write_all(farewell.as_bytes());
            }
            state.answer.clone()
        };
        stream.get_mut().write_all(&answer)?;
        is_reused = true;
    }
}
