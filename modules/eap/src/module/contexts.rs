use openssl::error::ErrorStack;
use openssl::ssl::{SslContext, SslMode, SslOptions, SslSessionCacheMode, SslVerifyMode};
use radgate_source::Table;
use radgate_tls::{Ocsp, TlsSettings};

use super::settings::Settings;
use crate::protocol::Method;

/// Each holds a few kilobytes, more with a client's certificate.
pub(super) const MAX_SESSIONS: usize = 32_768;

/// The module's certificates, and a TLS context for each way in which they are used.
///
/// A session is cached in its context alone, so it cannot be resumed by another method, nor after a
/// reload has perhaps changed whom we trust.
pub(super) struct Contexts {
    pub(super) tls: TlsSettings,
    pub(super) ocsp: Option<Ocsp>,
    /// By method, and by whether it runs inside a tunnel.
    contexts: Vec<((Method, bool), SslContext)>,
}

impl Contexts {
    pub(super) fn load(table: &Table, settings: &Settings) -> Option<Self> {
        let (tls, ocsp) = (TlsSettings::load_for_server(table), Ocsp::load(table));
        table.finish();
        let (tls, loader) = (tls?, table.loader());
        if !tls.has_certificate() {
            loader.error(
                &table.location(),
                "peap, ttls and tls need a `certificate` and its `key`",
            );
            return None;
        }
        if settings.offers(Method::Tls) && !tls.has_ca() {
            loader.error(
                &table.location(),
                "the method tls needs `ca`, which says whose certificates may log in",
            );
            return None;
        }
        let uses = [
            (Method::Peap, false),
            (Method::Ttls, false),
            (Method::Tls, false),
            (Method::Tls, true),
        ];
        let mut contexts = Vec::new();
        for (method, is_inner) in uses
            .into_iter()
            .filter(|(method, _)| settings.offers(*method))
        {
            let resumes = !is_inner && settings.resumable.contains(&method);
            match build(&tls, method, resumes) {
                Ok(context) => contexts.push(((method, is_inner), context)),
                Err(error) => loader.error(
                    &table.location(),
                    format!("OpenSSL refuses these settings: {error}"),
                ),
            }
        }
        Some(Self {
            tls,
            ocsp,
            contexts,
        })
    }

    pub(super) fn get(&self, method: Method, is_inner: bool) -> Option<&SslContext> {
        let found = self
            .contexts
            .iter()
            .find(|(key, _)| *key == (method, is_inner));
        found.map(|(_, context)| context)
    }
}

fn build(tls: &TlsSettings, method: Method, resumes: bool) -> Result<SslContext, ErrorStack> {
    let mut builder = tls.server_builder()?;
    if method == Method::Tls {
        builder.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
    }
    // A conversation spends nearly all its time waiting, and needs no record buffers then.
    builder.set_mode(SslMode::RELEASE_BUFFERS);
    // A self-contained ticket would be issued before the login has succeeded, and could not be
    // taken back. With this, a TLS 1.3 ticket only names an entry in our cache.
    builder.set_options(SslOptions::NO_TICKET);
    builder.clear_options(SslOptions::ENABLE_MIDDLEBOX_COMPAT);
    builder.set_session_id_context(&[method as u8])?;
    builder.set_session_cache_size(MAX_SESSIONS as i32);
    builder.set_session_cache_mode(if resumes {
        SslSessionCacheMode::SERVER
    } else {
        SslSessionCacheMode::OFF
    });
    // Under TLS 1.3 Windows resumes EAP-TLS only, and fails to connect if the others offer it.
    builder.set_num_tickets(usize::from(resumes && method == Method::Tls))?;
    Ok(builder.build())
}
