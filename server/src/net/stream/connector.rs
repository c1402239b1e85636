use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use openssl::error::ErrorStack;
use openssl::ssl::{Ssl, SslContext, SslContextBuilder, SslVersion};
use openssl::x509::verify::X509CheckFlags;
use radgate_tls::TlsSettings;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::handshake::{self, PSK_SUITES, Side};
use super::{Certificates, Link, Proof, Psk};

/// Our TLS towards one server.
pub(crate) struct Connector {
    settings: TlsSettings,
    /// A DNS name or an address, which its certificate must have.
    server_name: String,
    psk: Option<Psk>,
    context: SslContext,
}

/// Opens a connection, with TLS if there is a connector. Each step may take `patience`.
pub(crate) async fn connect(
    server: SocketAddr,
    source: Option<IpAddr>,
    connector: Option<&Connector>,
    patience: Duration,
) -> Result<(Link, Option<Proof>), String> {
    let socket = timeout(patience, connect_socket(server, source))
        .await
        .map_err(|_| format!("the server did not take the connection in {patience:?}"))?
        .map_err(|error| error.to_string())?;
    match connector {
        None => Ok((Link::plain(socket, patience), None)),
        Some(connector) => timeout(patience, connector.secure(socket, patience))
            .await
            .map_err(|_| format!("the server did not finish the handshake in {patience:?}"))?
            .map(|(link, proof)| (link, Some(proof))),
    }
}

async fn connect_socket(server: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = match server {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    if let Some(source) = source {
        socket.bind(SocketAddr::new(source, 0))?;
    }
    let socket = socket.connect(server).await?;
    super::tune(&socket)?;
    Ok(socket)
}

impl Connector {
    pub(crate) fn new(
        settings: TlsSettings,
        server_name: &str,
        psk: Option<Psk>,
    ) -> Result<Self, ErrorStack> {
        let mut builder = settings.client_builder()?;
        handshake::configure(&mut builder)?;
        let expected = builder.verify_param_mut();
        expected.set_hostflags(
            X509CheckFlags::NEVER_CHECK_SUBJECT | X509CheckFlags::NO_PARTIAL_WILDCARDS,
        );
        match server_name.parse() {
            Ok(address) => expected.set_ip(address)?,
            Err(_) => expected.set_host(server_name)?,
        }
        if let Some(psk) = psk.clone() {
            offer_key(&mut builder, psk)?;
        }
        Ok(Self {
            settings,
            server_name: server_name.to_owned(),
            psk,
            context: builder.build(),
        })
    }

    pub(crate) fn psk(&self) -> Option<&Psk> {
        self.psk.as_ref()
    }

    pub(crate) fn settings(&self) -> &TlsSettings {
        &self.settings
    }

    /// Whether a server that `earlier` trusted would be trusted now.
    pub(crate) async fn check_again(&self, earlier: &Self, proof: &Proof) -> Result<(), String> {
        if self.server_name != earlier.server_name || self.psk != earlier.psk {
            return Err("its name or its PSK has changed".into());
        }
        match proof {
            Proof::Certificate(certificates) if self.settings != earlier.settings => {
                certificates
                    .verify_again(&self.settings, Side::Connecting)
                    .await
            }
            _ => Ok(()),
        }
    }

    async fn secure(&self, socket: TcpStream, patience: Duration) -> Result<(Link, Proof), String> {
        let ssl = self.new_ssl().map_err(|error| error.to_string())?;
        let stream = handshake::shake_hands(ssl, socket, Side::Connecting).await?;
        let proof = match &self.psk {
            Some(psk) if stream.ssl().session_reused() => Proof::Psk(psk.clone()),
            // RFC 9813 forbids falling back to a certificate.
            Some(_) => return Err("the server did not take our PSK".into()),
            None => Proof::Certificate(Certificates::of_peer(stream.ssl())?),
        };
        Ok((Link::secure(stream, patience), proof))
    }

    fn new_ssl(&self) -> Result<Ssl, ErrorStack> {
        let mut ssl = Ssl::new(&self.context)?;
        // RFC 6066 section 3: an address is not a server name.
        if self.server_name.parse::<IpAddr>().is_err() {
            ssl.set_hostname(&self.server_name)?;
        }
        Ok(ssl)
    }
}

fn offer_key(builder: &mut SslContextBuilder, psk: Psk) -> Result<(), ErrorStack> {
    builder.set_min_proto_version(Some(SslVersion::TLS1_3))?;
    builder.set_ciphersuites(PSK_SUITES)?;
    builder.set_psk_client_callback(move |_, _, mut identity, mut key| {
        let written = write!(identity, "{}\0", psk.identity).and(key.write_all(psk.key.expose()));
        Ok(written.map_or(0, |()| psk.key.expose().len()))
    });
    Ok(())
}
