//! What both ends of a TLS connection have in common.

use std::net::IpAddr;
use std::num::NonZero;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};

use openssl::error::ErrorStack;
use openssl::ssl::{
    Ssl, SslContextBuilder, SslOptions, SslRef, SslSessionCacheMode, SslVerifyMode, SslVersion,
};
use openssl::x509::X509;
use radgate_pipeline::SlowPool;
use radgate_radius::SharedSecret;
use radgate_tls::TlsSettings;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio_openssl::SslStream;

/// RFC 8446 section 4.2.11: a key that names no hash goes with SHA-256.
pub(super) const PSK_SUITES: &str = "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256";
const MAX_THREADS: usize = 4;
/// A connection queues one step at a time, and after a reload they may all come at once.
const QUEUE_LENGTH: usize = 16_384;

/// A pre-shared key (RFC 9813).
#[derive(Clone, PartialEq)]
pub(crate) struct Psk {
    pub(crate) identity: String,
    pub(crate) key: SharedSecret,
}

/// How a peer has shown who it is.
#[derive(Clone)]
pub(crate) enum Proof {
    Certificate(Certificates),
    Psk(Psk),
}

/// What a peer presented.
#[derive(Clone)]
pub(crate) struct Certificates {
    leaf: X509,
    chain: Vec<X509>,
}

#[derive(Clone, Copy)]
pub(super) enum Side {
    Accepting,
    Connecting,
}

impl Certificates {
    pub(super) fn of_peer(ssl: &SslRef) -> Result<Self, String> {
        let chain = ssl.peer_cert_chain().into_iter().flatten();
        Ok(Self {
            leaf: ssl
                .peer_certificate()
                .ok_or("the peer showed no certificate")?,
            chain: chain.map(ToOwned::to_owned).collect(),
        })
    }

    /// The DNS names, in lower case, and the addresses in subjectAltName.
    pub(crate) fn names(&self) -> Vec<String> {
        let address = |octets: &[u8]| {
            let ipv4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
            ipv4.or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
        };
        let entries = self.leaf.subject_alt_names().into_iter().flatten();
        let names = entries.filter_map(|entry| match entry.dnsname() {
            // A DNS name must not pass for an address.
            Some(name) if name.parse::<IpAddr>().is_ok() => None,
            Some(name) => Some(name.to_ascii_lowercase()),
            None => Some(address(entry.ipaddress()?)?.to_string()),
        });
        names.collect()
    }

    pub(super) async fn verify_again(
        &self,
        settings: &TlsSettings,
        side: Side,
    ) -> Result<(), String> {
        let (Self { leaf, chain }, settings) = (self.clone(), settings.clone());
        let verified = side
            .pool()
            .run(move || settings.verify_again(&leaf, &chain));
        verified.await.map_err(|error| error.to_string())?
    }
}

impl Side {
    /// One for each side, so that a flood of callers cannot keep us from our home servers.
    fn pool(self) -> &'static SlowPool {
        static POOLS: LazyLock<[SlowPool; 2]> = LazyLock::new(|| {
            let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
            [(); 2].map(|()| SlowPool::new(cores.min(MAX_THREADS), QUEUE_LENGTH))
        });
        &POOLS[self as usize]
    }
}

pub(super) fn configure(builder: &mut SslContextBuilder) -> Result<(), ErrorStack> {
    builder.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
    // The older versions that a `tls` table can allow are for supplicants.
    if matches!(
        builder.min_proto_version(),
        Some(SslVersion::TLS1 | SslVersion::TLS1_1)
    ) {
        builder.set_security_level(2);
        builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    }
    // Connections last long, so resumption would save little. Without it every peer is checked in
    // full, there is no 0-RTT, and a reused session can only mean a pre-shared key.
    builder.set_session_cache_mode(SslSessionCacheMode::OFF);
    builder.set_num_tickets(0)?;
    builder.set_options(
        SslOptions::NO_TICKET
            | SslOptions::NO_RENEGOTIATION
            // Packets have lengths, so a cut cannot go unnoticed.
            | SslOptions::IGNORE_UNEXPECTED_EOF,
    );
    Ok(())
}

/// Each step runs on the side's pool, so the threads that serve requests do none of the
/// arithmetic, and no thread waits for the peer.
pub(super) async fn shake_hands(
    ssl: Ssl,
    socket: TcpStream,
    side: Side,
) -> Result<SslStream<TcpStream>, String> {
    let mut stream = SslStream::new(ssl, socket).map_err(|error| error.to_string())?;
    let alarm = Arc::new(Alarm::default());
    loop {
        let waker = Waker::from(alarm.clone());
        let step = side.pool().run(move || {
            let task = &mut Context::from_waker(&waker);
            let (progress, peer) = match side {
                Side::Accepting => (Pin::new(&mut stream).poll_accept(task), "the client"),
                Side::Connecting => (Pin::new(&mut stream).poll_connect(task), "the server"),
            };
            let explain = |error| radgate_tls::explain_failure(&error, stream.ssl(), peer);
            (progress.map_err(explain), stream)
        });
        match step.await.map_err(|error| error.to_string())? {
            (Poll::Ready(outcome), finished) => return outcome.map(|()| finished),
            (Poll::Pending, unfinished) => stream = unfinished,
        }
        alarm.0.notified().await;
    }
}

/// Rings when the socket is ready for the next step.
#[derive(Default)]
struct Alarm(Notify);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}
