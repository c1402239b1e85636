//! TLS to MySQL by our own settings.
//!
//! The driver takes neither a stream nor a TLS context. So it connects to a socket of this process,
//! and a task carries its traffic to the server. That short leg has TLS too, because the way in
//! which the driver sends a password depends on it.

use std::pin::Pin;

use openssl::asn1::Asn1Time;
use openssl::ec::{EcGroup, EcKey};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::ssl::{Ssl, SslAcceptor, SslMethod};
use openssl::x509::X509;
use sqlx::mysql::MySqlConnectOptions;
use sqlx::{ConnectOptions, MySqlConnection};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio_openssl::SslStream;

use crate::Error;
use crate::hosts::{Duplex, Stream};
use crate::tls::Tls;

pub(super) async fn connect(
    driver: MySqlConnectOptions,
    mut server: Stream,
    tls: &Tls,
    server_name: &str,
) -> Result<MySqlConnection, Error> {
    // An abstract socket needs no directory, and leaves nothing behind.
    let path = format!("\0radgate-mysql-{:032x}", rand::random::<u128>());
    let listener = UnixListener::bind(&path)?;
    let relaying = async {
        let mut client = accept_this_process(&listener).await?;
        // The server's greeting and the client's request for TLS come before the handshake.
        pass_packet(&mut server, &mut client).await?;
        pass_packet(&mut client, &mut server).await?;
        let server = tls.connect(server, server_name).await?;
        let mut client = SslStream::new(local_tls_server()?, client)?;
        Pin::new(&mut client)
            .accept()
            .await
            .map_err(io::Error::other)?;
        tokio::spawn(relay(client, server));
        Ok::<_, Error>(())
    };
    let driver = driver.socket(&path);
    let connecting = async { Ok(driver.connect().await?) };
    let ((), connection) = tokio::try_join!(relaying, connecting)?;
    Ok(connection)
}

/// Another process must not get to show our certificate to the server.
async fn accept_this_process(listener: &UnixListener) -> io::Result<UnixStream> {
    loop {
        let (stream, _) = listener.accept().await?;
        if stream.peer_cred()?.pid() == Some(std::process::id().cast_signed()) {
            return Ok(stream);
        }
    }
}

/// A packet is a length in three octets, a number, and that many octets.
async fn pass_packet(from: &mut impl Duplex, to: &mut impl Duplex) -> io::Result<()> {
    let header = from.read_u32_le().await?;
    let mut packet = header.to_le_bytes().to_vec();
    from.take(u64::from(header & 0xff_ffff))
        .read_to_end(&mut packet)
        .await?;
    to.write_all(&packet).await
}

/// The driver does not look at this certificate.
fn local_tls_server() -> Result<Ssl, ErrorStack> {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?;
    let key = PKey::from_ec_key(EcKey::generate(&curve)?)?;
    let now = Asn1Time::days_from_now(0)?;
    let mut certificate = X509::builder()?;
    certificate.set_pubkey(&key)?;
    certificate.set_not_before(&now)?;
    certificate.set_not_after(&now)?;
    certificate.sign(&key, MessageDigest::sha256())?;
    let mut acceptor = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server())?;
    acceptor.set_certificate(&certificate.build())?;
    acceptor.set_private_key(&key)?;
    Ssl::new(acceptor.build().context())
}

/// When either side ends, both are closed.
async fn relay(client: impl Duplex, server: impl Duplex) {
    let (mut from_client, mut to_client) = io::split(client);
    let (mut from_server, mut to_server) = io::split(server);
    tokio::select! {
        _ = io::copy(&mut from_client, &mut to_server) => {}
        _ = io::copy(&mut from_server, &mut to_client) => {}
    }
}
