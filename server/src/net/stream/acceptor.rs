use std::sync::{Arc, LazyLock};
use std::time::Duration;

use openssl::error::ErrorStack;
use openssl::ex_data::Index;
use openssl::ssl::{Ssl, SslContext, SslRef, SslVersion};
use radgate_radius::text::escaped;
use radgate_tls::TlsSettings;
use tokio::net::TcpStream;

use super::handshake::{self, PSK_SUITES, Side};
use super::{Certificates, Link, Proof, Psk};

/// The TLS of one listener.
pub(crate) struct Acceptor {
    settings: TlsSettings,
    context: SslContext,
}

type FindKey = dyn Fn(&[u8]) -> Option<Psk> + Send + Sync;

/// How one handshake finds keys, and what came of it.
struct KeySearch {
    find: Box<FindKey>,
    /// OpenSSL asks until it gets a key that it can use, so the last one is the one in use.
    found: Arc<parking_lot::Mutex<Option<Result<Psk, String>>>>,
}

static KEY_SEARCH: LazyLock<Result<Index<Ssl, KeySearch>, ErrorStack>> =
    LazyLock::new(Ssl::new_ex_index);

impl Acceptor {
    /// `has_own_suites` says that the admin has chosen the cipher suites of TLS 1.3.
    pub(crate) fn new(
        settings: TlsSettings,
        has_own_suites: bool,
        needs_tls13: bool,
    ) -> Result<Self, ErrorStack> {
        let mut builder = settings.server_builder()?;
        handshake::configure(&mut builder)?;
        if needs_tls13 {
            builder.set_min_proto_version(Some(SslVersion::TLS1_3))?;
        }
        // OpenSSL wants one wherever it verifies peers and meets a pre-shared key.
        builder.set_session_id_context(b"radsec")?;
        if !has_own_suites {
            // The suite is chosen before the key is looked at.
            builder.set_ciphersuites(&format!("{PSK_SUITES}:TLS_AES_256_GCM_SHA384"))?;
        }
        builder.set_psk_server_callback(supply_key);
        Ok(Self {
            settings,
            context: builder.build(),
        })
    }

    pub(crate) async fn accept(
        &self,
        socket: TcpStream,
        patience: Duration,
        find_key: impl Fn(&[u8]) -> Option<Psk> + Send + Sync + 'static,
    ) -> Result<(Link, Proof), String> {
        let mut ssl = Ssl::new(&self.context).map_err(|error| error.to_string())?;
        let search = KeySearch {
            find: Box::new(find_key),
            found: Arc::default(),
        };
        let found = search.found.clone();
        let index = KEY_SEARCH.clone().map_err(|error| error.to_string())?;
        ssl.set_ex_data(index, search);
        let shaken = handshake::shake_hands(ssl, socket, Side::Accepting);
        let shaken = tokio::time::timeout(patience, shaken)
            .await
            .map_err(|_| format!("the client did not finish the handshake in {patience:?}"))?;
        let found = found.lock().take();
        let (stream, proof) = match (shaken, found) {
            (Ok(stream), Some(Ok(psk))) if stream.ssl().session_reused() => {
                (stream, Proof::Psk(psk))
            }
            (Ok(stream), _) => {
                let certificates = Certificates::of_peer(stream.ssl())?;
                (stream, Proof::Certificate(certificates))
            }
            (Err(cause), Some(Ok(Psk { identity, .. }))) => {
                return Err(format!("the PSK of {identity} is probably wrong: {cause}"));
            }
            (Err(_), Some(Err(cause))) | (Err(cause), None) => return Err(cause),
        };
        Ok((Link::secure(stream, patience), proof))
    }

    pub(crate) fn settings(&self) -> &TlsSettings {
        &self.settings
    }

    /// Whether a peer that `earlier` let in would be let in now. A key is for the client table to
    /// judge.
    pub(crate) async fn check_again(&self, earlier: &Self, proof: &Proof) -> Result<(), String> {
        match proof {
            Proof::Certificate(certificates) if self.settings != earlier.settings => {
                certificates
                    .verify_again(&self.settings, Side::Accepting)
                    .await
            }
            _ => Ok(()),
        }
    }
}

/// Gives the length of the key, which is 0 if there is none.
fn supply_key(
    ssl: &mut SslRef,
    identity: Option<&[u8]>,
    out: &mut [u8],
) -> Result<usize, ErrorStack> {
    let (Some(search), Some(identity)) = (ssl.ex_data(KEY_SEARCH.clone()?), identity) else {
        return Ok(0);
    };
    // RFC 8446 appendix E.7: one key must not serve two versions of TLS.
    let found = if ssl.version2() == Some(SslVersion::TLS1_3) {
        (search.find)(identity).ok_or_else(|| {
            let identity = escaped(identity);
            format!("no client at this address has the PSK identity \"{identity}\"")
        })
    } else {
        Err("the client wants a PSK, which needs TLS 1.3".to_owned())
    };
    let key = found.as_ref().map_or(&[][..], |psk| psk.key.expose());
    let length = std::io::Write::write(&mut &mut *out, key).unwrap_or(0);
    *search.found.lock() = Some(found);
    Ok(length)
}
