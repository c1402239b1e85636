//! The TLS contexts of the methods.

use openssl::error::ErrorStack;
use openssl::ssl::{SslContext, SslMode, SslOptions, SslSessionCacheMode, SslVerifyMode};
use radgate_tls::{Ocsp, TlsSettings};

/// Each holds a few kilobytes, more with a client's certificate.
pub(crate) const MAX_SESSIONS: usize = 32_768;

/// The module's certificates, and a TLS context for each way in which they are used.
///
/// A session is cached in its context alone, so it cannot be resumed by another method, nor after a
/// reload has perhaps changed whom we trust.
pub(crate) struct Contexts {
    pub(crate) tls: TlsSettings,
    pub(crate) ocsp: Option<Ocsp>,
    contexts: Vec<(TlsUse, SslContext)>,
}

/// One way in which a method uses TLS.
#[derive(Clone, Copy)]
pub(crate) struct TlsUse {
    pub(crate) eap_type: u8,
    pub(crate) is_inner: bool,
    pub(crate) requires_certificate: bool,
    pub(crate) resumes: bool,
}

impl Contexts {
    pub(crate) fn new(tls: TlsSettings, ocsp: Option<Ocsp>) -> Self {
        let contexts = Vec::new();
        Self {
            tls,
            ocsp,
            contexts,
        }
    }

    pub(crate) fn add(&mut self, tls_use: TlsUse) -> Result<(), ErrorStack> {
        let context = build(&self.tls, tls_use)?;
        self.contexts.push((tls_use, context));
        Ok(())
    }

    pub(crate) fn get(&self, eap_type: u8, is_inner: bool) -> Option<&SslContext> {
        let found = self
            .contexts
            .iter()
            .find(|(tls_use, _)| tls_use.eap_type == eap_type && tls_use.is_inner == is_inner);
        found.map(|(_, context)| context)
    }
}

fn build(tls: &TlsSettings, tls_use: TlsUse) -> Result<SslContext, ErrorStack> {
    let TlsUse {
        eap_type,
        requires_certificate,
        resumes,
        ..
    } = tls_use;
    let mut builder = tls.server_builder()?;
    if requires_certificate {
        builder.set_verify(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT);
    }
    // A conversation spends nearly all its time waiting, and needs no record buffers then.
    builder.set_mode(SslMode::RELEASE_BUFFERS);
    // A self-contained ticket would be issued before the login has succeeded, and could not be
    // taken back. With this, a TLS 1.3 ticket only names an entry in our cache.
    builder.set_options(SslOptions::NO_TICKET);
    builder.clear_options(SslOptions::ENABLE_MIDDLEBOX_COMPAT);
    builder.set_session_id_context(&[eap_type])?;
    builder.set_session_cache_size(MAX_SESSIONS as i32);
    builder.set_session_cache_mode(if resumes {
        SslSessionCacheMode::SERVER
    } else {
        SslSessionCacheMode::OFF
    });
    // Under TLS 1.3 Windows resumes EAP-TLS only, and fails to connect if the others offer it.
    builder.set_num_tickets(usize::from(resumes && requires_certificate))?;
    Ok(builder.build())
}
