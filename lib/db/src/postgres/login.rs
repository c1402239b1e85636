//! From a socket to a session: TLS, the start-up message and authentication.

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::ssl::SslRef;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    self, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};
use postgres_protocol::message::backend::{AuthenticationSaslBody, Message};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_openssl::SslStream;

use super::environment::password_in_file;
use super::settings::{ChannelBinding, Settings};
use super::tls_options::SslMode;
use super::wire::{Wire, server_error, unexpected};
use crate::Error;
use crate::hosts::{Address, Host, Stream};

/// A connection on which the server is ready for a query.
pub(super) struct Session {
    pub(super) wire: Wire,
    /// The process that the server, or the pooler, claims to be.
    pub(super) process_id: Option<i32>,
}

struct Login<'a> {
    settings: &'a Settings,
    host: &'a Host,
    wire: Wire,
    /// Of the server's certificate, if there is TLS.
    certificate_hash: Option<Vec<u8>>,
}

pub(super) async fn log_in(
    settings: &Settings,
    host: &Host,
    address: &Address,
) -> Result<Session, Error> {
    let in_the_clear = |stream| Login::new(settings, host, stream, None).run();
    let mut stream = address.connect().await?;
    let mode = match address {
        Address::Unix(_) => SslMode::Disable,
        Address::Tcp(_) => settings.ssl_mode,
    };
    // `allow` and `prefer` try the other way if the first fails. If both do, the first says why.
    match mode {
        SslMode::Disable => in_the_clear(stream).await,
        SslMode::Allow => match in_the_clear(stream).await {
            Ok(session) => Ok(session),
            Err(first) => {
                let mut stream = address.connect().await?;
                if !offers_tls(&mut stream).await? {
                    return Err(first);
                }
                over_tls(settings, host, stream).await.or(Err(first))
            }
        },
        _ if !offers_tls(&mut stream).await? => match mode {
            SslMode::Prefer => in_the_clear(stream).await,
            _ => Err(Error::unavailable("the server does not offer TLS")),
        },
        _ => {
            let outcome = match settings.tls.connect(stream, &host.name).await {
                Ok(stream) => log_in_over(settings, host, stream).await,
                // Unlike libpq, we send no password to a server that has failed to prove itself.
                Err(error) if settings.tls.verifies() => return Err(error),
                Err(error) => Err(error),
            };
            match outcome {
                Err(first) if mode == SslMode::Prefer => {
                    in_the_clear(address.connect().await?).await.or(Err(first))
                }
                outcome => outcome,
            }
        }
    }
}

/// It reads one octet and no more, so that nothing sent in the clear passes for protected.
async fn offers_tls(stream: &mut Stream) -> Result<bool, Error> {
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    stream.write_all(&request).await?;
    match stream.read_u8().await? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        _ => Err(unexpected()),
    }
}

async fn over_tls(settings: &Settings, host: &Host, stream: Stream) -> Result<Session, Error> {
    let stream = settings.tls.connect(stream, &host.name).await?;
    log_in_over(settings, host, stream).await
}

async fn log_in_over(
    settings: &Settings,
    host: &Host,
    stream: SslStream<Stream>,
) -> Result<Session, Error> {
    let hash = certificate_hash(stream.ssl());
    Login::new(settings, host, Box::new(stream), hash)
        .run()
        .await
}

/// RFC 5929 section 4.1.
fn certificate_hash(ssl: &SslRef) -> Option<Vec<u8>> {
    let certificate = ssl.peer_certificate()?;
    let signature = certificate.signature_algorithm().object().nid();
    let digest = match signature.signature_algorithms()?.digest {
        Nid::MD5 | Nid::SHA1 => MessageDigest::sha256(),
        other => MessageDigest::from_nid(other)?,
    };
    Some(certificate.digest(digest).ok()?.to_vec())
}

impl<'a> Login<'a> {
    fn new(
        settings: &'a Settings,
        host: &'a Host,
        stream: Stream,
        certificate_hash: Option<Vec<u8>>,
    ) -> Self {
        Self {
            settings,
            host,
            wire: Wire::new(stream),
            certificate_hash,
        }
    }

    async fn run(mut self) -> Result<Session, Error> {
        let settings = self.settings;
        let mut parameters = vec![("user", &*settings.user), ("database", &*settings.database)];
        parameters.extend(
            settings
                .parameters
                .iter()
                .map(|(name, value)| (*name, &**value)),
        );
        frontend::startup_message(parameters, &mut self.wire.outgoing)?;
        self.authenticate().await?;
        let mut process_id = None;
        loop {
            match self.exchange().await? {
                Message::BackendKeyData(key) => process_id = Some(key.process_id()),
                Message::ReadyForQuery(_) => break,
                _ => return Err(unexpected()),
            }
        }
        let wire = self.wire;
        Ok(Session { wire, process_id })
    }

    async fn authenticate(&mut self) -> Result<(), Error> {
        match self.exchange().await? {
            Message::AuthenticationOk => return self.allow("none", false),
            Message::AuthenticationCleartextPassword => {
                self.allow("password", false)?;
                frontend::password_message(self.password()?.as_bytes(), &mut self.wire.outgoing)?;
            }
            Message::AuthenticationMd5Password(challenge) => {
                self.allow("md5", false)?;
                let (user, password) = (&self.settings.user, self.password()?);
                let hash = md5_hash(user.as_bytes(), password.as_bytes(), challenge.salt());
                frontend::password_message(hash.as_bytes(), &mut self.wire.outgoing)?;
            }
            Message::AuthenticationSasl(offer) => self.scram(&offer).await?,
            _ => {
                return Err(
                    "the server asks for a kind of login that radgate does not have".into(),
                );
            }
        }
        match self.exchange().await? {
            Message::AuthenticationOk => Ok(()),
            _ => Err(unexpected()),
        }
    }

    async fn scram(&mut self, offer: &AuthenticationSaslBody) -> Result<(), Error> {
        let can_bind = offer
            .mechanisms()
            .any(|name| Ok(name == SCRAM_SHA_256_PLUS))?;
        let wants_to_bind = self.settings.channel_binding != ChannelBinding::Disable;
        // RFC 5802 section 6: a client that could bind says so, which shows up a stripped offer.
        let (mechanism, binding) = match self.certificate_hash.take().filter(|_| wants_to_bind) {
            Some(hash) if can_bind => (
                SCRAM_SHA_256_PLUS,
                sasl::ChannelBinding::tls_server_end_point(hash),
            ),
            Some(_) => (SCRAM_SHA_256, sasl::ChannelBinding::unrequested()),
            None => (SCRAM_SHA_256, sasl::ChannelBinding::unsupported()),
        };
        self.allow("scram-sha-256", mechanism == SCRAM_SHA_256_PLUS)?;
        let mut scram = ScramSha256::new(self.password()?.as_bytes(), binding);
        frontend::sasl_initial_response(mechanism, scram.message(), &mut self.wire.outgoing)?;
        let Message::AuthenticationSaslContinue(challenge) = self.exchange().await? else {
            return Err(unexpected());
        };
        scram.update(challenge.data())?;
        frontend::sasl_response(scram.message(), &mut self.wire.outgoing)?;
        let Message::AuthenticationSaslFinal(proof) = self.exchange().await? else {
            return Err(unexpected());
        };
        Ok(scram.finish(proof.data())?)
    }

    fn allow(&self, method: &str, is_bound: bool) -> Result<(), Error> {
        if self.settings.channel_binding == ChannelBinding::Require && !is_bound {
            return Err("the server offers no channel binding, which the URL requires".into());
        }
        if !self.settings.methods.contains(&method) {
            let message =
                format!("the server's login method is `{method}`, which `require_auth` rules out");
            return Err(Error::refused(message));
        }
        Ok(())
    }

    fn password(&self) -> Result<String, Error> {
        let settings = self.settings;
        let from_file = || {
            let (path, port) = (settings.password_file.as_ref()?, self.host.port.to_string());
            let find =
                |host| password_in_file(path, [host, &port, &settings.database, &settings.user]);
            let is_socket = matches!(self.host.address, Some(Address::Unix(_)));
            find(&self.host.name).or_else(|| find("localhost").filter(|_| is_socket))
        };
        let password = settings.password.clone().or_else(from_file);
        password.ok_or_else(|| "the server asks for a password, and the URL has none".into())
    }

    async fn exchange(&mut self) -> Result<Message, Error> {
        self.wire.flush().await?;
        match self.wire.receive().await? {
            Message::ErrorResponse(body) => Err(server_error(&body).0),
            message => Ok(message),
        }
    }
}
