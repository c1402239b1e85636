//! A TACACS+ client that shares no code with the server, and can break every rule.

use std::io::{Read, Write};

use md5::{Digest, Md5};

use super::{Config, SECRET, Server, Stream, connect};

pub(crate) const AUTHENTICATION: u8 = 1;
pub(crate) const AUTHORIZATION: u8 = 2;
pub(crate) const ACCOUNTING: u8 = 3;
pub(crate) const UNENCRYPTED: u8 = 1;
pub(crate) const SINGLE_CONNECT: u8 = 4;
pub(crate) const PASS: u8 = 1;
pub(crate) const AUTHORIZATION_FAIL: u8 = 0x10;

pub(crate) struct Device {
    pub(crate) stream: Box<dyn Stream>,
    pub(crate) key: &'static str,
    pub(crate) flags: u8,
    pub(crate) session: u32,
}

pub(crate) struct Answer {
    pub(crate) flags: u8,
    pub(crate) session: u32,
    pub(crate) body: Vec<u8>,
}

impl Config {
    /// Makes the port `auth` one of TACACS+. `more` is further keys of the listener.
    pub(crate) fn with_tacacs(self, more: &str) -> Self {
        let address = self.auth.address();
        self.toml(format!(
            "listen = [{{ type = 'tacacs', address = '{address}', {more} }}]"
        ))
    }
}

impl Server {
    pub(crate) fn device(&self) -> Device {
        Device::over(connect(self.config.auth.address()).unwrap())
    }
}

impl Device {
    pub(crate) fn over(stream: impl Stream + 'static) -> Self {
        Self {
            stream: Box::new(stream),
            key: SECRET,
            flags: 0,
            session: 1,
        }
    }

    pub(crate) fn send(&mut self, kind: u8, sequence: u8, body: &[u8]) {
        let mut packet = vec![0xc0, kind, sequence, self.flags];
        packet.extend(self.session.to_be_bytes());
        packet.extend((body.len() as u32).to_be_bytes());
        packet.extend(self.masked(&packet, body));
        self.stream.write_all(&packet).unwrap();
    }

    /// `None` once the server has hung up.
    pub(crate) fn receive(&mut self) -> Option<Answer> {
        let mut header = [0; 12];
        if let Err(error) = self.stream.read_exact(&mut header) {
            assert_ne!(
                error.kind(),
                std::io::ErrorKind::WouldBlock,
                "no answer, and no end"
            );
            return None;
        }
        let number = |at: usize| u32::from_be_bytes(header[at..at + 4].try_into().unwrap());
        let mut body = vec![0; number(8) as usize];
        self.stream.read_exact(&mut body).unwrap();
        Some(Answer {
            flags: header[3],
            session: number(4),
            body: self.masked(&header, &body),
        })
    }

    /// `[privilege level, type, service]` are as in RFC 8907 section 5.1.
    pub(crate) fn start(&mut self, kind: [u8; 3], user: &str, data: &[u8]) -> Option<Answer> {
        let lengths = [user.len() as u8, 4, 0, data.len() as u8];
        self.send(
            AUTHENTICATION,
            1,
            &[&[1][..], &kind, &lengths, user.as_bytes(), b"tty1", data].concat(),
        );
        self.receive()
    }

    pub(crate) fn type_in(&mut self, sequence: u8, text: &str) -> Answer {
        let lengths = [0, text.len() as u8, 0, 0, 0];
        self.send(
            AUTHENTICATION,
            sequence,
            &[&lengths, text.as_bytes()].concat(),
        );
        self.receive().unwrap()
    }

    /// Asks as a router does, and for a shell if the command is empty.
    pub(crate) fn authorize(&mut self, user: &str, command: &str) -> Answer {
        let (verb, rest) = command.split_once(' ').unwrap_or((command, ""));
        let mut arguments = vec!["service=shell".to_owned(), format!("cmd={verb}")];
        let end = (!command.is_empty()).then_some("<cr>");
        arguments.extend(
            rest.split_whitespace()
                .chain(end)
                .map(|word| format!("cmd-arg={word}")),
        );
        self.send(AUTHORIZATION, 1, &request_body(user, &arguments));
        self.receive().unwrap()
    }

    fn masked(&self, header: &[u8], body: &[u8]) -> Vec<u8> {
        if header[3] & UNENCRYPTED != 0 {
            return body.to_vec();
        }
        let mut pad = Vec::new();
        while pad.len() < body.len() {
            let last = &pad[pad.len().saturating_sub(16)..];
            let digest = Md5::digest(
                [
                    &header[4..8],
                    self.key.as_bytes(),
                    &[header[0], header[2]],
                    last,
                ]
                .concat(),
            );
            pad.extend(digest);
        }
        body.iter()
            .zip(pad)
            .map(|(octet, mask)| octet ^ mask)
            .collect()
    }
}

pub(crate) fn request_body(user: &str, arguments: &[impl AsRef<str>]) -> Vec<u8> {
    let mut body = vec![6, 1, 1, 1, user.len() as u8, 0, 0, arguments.len() as u8];
    body.extend(
        arguments
            .iter()
            .map(|argument| argument.as_ref().len() as u8),
    );
    body.extend(user.bytes());
    body.extend(
        arguments
            .iter()
            .flat_map(|argument| argument.as_ref().bytes()),
    );
    body
}

impl Answer {
    pub(crate) fn status(&self) -> u8 {
        self.body[0]
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}
