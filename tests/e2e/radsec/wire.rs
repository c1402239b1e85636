use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};

use socket2::{Domain, Socket, Type};

use super::RADSEC;
use crate::support::*;

/// One end of a connection, worked by the test itself.
pub(super) struct Wire {
    stream: Box<dyn Stream>,
    pub(super) socket: TcpStream,
    /// Makes requests with this connection's secret.
    pub(super) nas: Nas,
    secret: &'static str,
}

impl Wire {
    pub(super) fn tcp(server: &Server) -> Self {
        Self::tcp_from("127.0.0.1", server)
    }

    pub(super) fn tcp_from(source: &str, server: &Server) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        let source = SocketAddr::new(source.parse::<IpAddr>().unwrap(), 0);
        socket.bind(&source.into()).unwrap();
        socket
            .connect(&server.config.auth.address().into())
            .unwrap();
        Self::new(socket.into(), SECRET)
    }

    /// The server's certificate must have `server_name`.
    pub(super) fn tls(server: &Server, server_name: &str, identity: &Identity) -> Self {
        let client = tls_client(&identity.ca, Some(identity)).build();
        let socket = TcpStream::connect(server.config.auth.address()).unwrap();
        let plain = Self::new(socket, RADSEC);
        let secured = client.connect(server_name, plain.socket.try_clone().unwrap());
        Self {
            stream: Box::new(secured.unwrap()),
            ..plain
        }
    }

    /// As a home server.
    #[track_caller]
    pub(super) fn accept(listener: &TcpListener) -> Self {
        Self::new(accept(listener), HOME_SECRET)
    }

    fn new(socket: TcpStream, secret: &'static str) -> Self {
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.set_nodelay(true).unwrap();
        Self {
            stream: Box::new(socket.try_clone().unwrap()),
            nas: Nas::new("127.0.0.1", socket.local_addr().unwrap(), secret),
            socket,
            secret,
        }
    }

    pub(super) fn send(&mut self, octets: &[u8]) {
        // If the other end has closed, the next read says so.
        let _ = self.stream.write_all(octets);
    }

    /// `None` if the connection is closed.
    #[track_caller]
    pub(super) fn next(&mut self) -> Option<Packet> {
        let mut octets = vec![0; 4];
        if let Err(error) = self.stream.read_exact(&mut octets) {
            assert_ne!(error.kind(), ErrorKind::WouldBlock, "nothing came");
            return None;
        }
        octets.resize(u16::from_be_bytes([octets[2], octets[3]]).into(), 0);
        self.stream.read_exact(&mut octets[4..]).unwrap();
        Some(Packet(octets))
    }

    #[track_caller]
    pub(super) fn receive(&mut self) -> Packet {
        self.next().expect("the connection is closed")
    }

    /// The next packet, which must be the reply to `request` and have this code.
    #[track_caller]
    pub(super) fn wait(&mut self, request: &Packet, code: u8) -> Packet {
        let reply = self.receive();
        assert_eq!((reply.code(), reply.id()), (code, request.id()));
        reply.verify(
            request.authenticator(),
            self.secret,
            request.code() == ACCESS_REQUEST,
        );
        reply
    }

    #[track_caller]
    pub(super) fn expect(&mut self, request: &Packet, code: u8) -> Packet {
        self.send(&request.0);
        self.wait(request, code)
    }

    #[track_caller]
    pub(super) fn log_in(&mut self) -> Packet {
        self.expect(&self.nas.alice(&[]), ACCEPT)
    }

    pub(super) fn answer(&mut self, request: &Packet, code: u8, attributes: &[Attribute]) {
        let first = (code != ACCT_RESPONSE).then(signature);
        let attributes: Vec<_> = first.into_iter().chain(attributes.to_vec()).collect();
        let (id, vector) = (request.id(), request.authenticator());
        self.send(&Packet::build(code, id, vector, &attributes, self.secret).0);
    }

    #[track_caller]
    pub(super) fn assert_closed(&mut self) {
        assert_eq!(self.next(), None);
    }

    #[track_caller]
    pub(super) fn assert_refused(&mut self) {
        self.send(&self.nas.alice(&[]).0);
        self.assert_closed();
    }
}
