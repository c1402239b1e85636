//! Whether a packet from a known client is authentic enough to act on.

use std::sync::OnceLock;

use jiff::Timestamp;
use radgate_radius::{Digests, Packet, PacketCode, Signature};

use super::Discard;
use crate::config::Client;
use crate::net::stream::Transport;

/// A request that met its client's rules. Only [`admit`] makes one.
#[derive(Clone, Copy)]
pub(super) struct Admitted<'a> {
    packet: Packet<'a>,
    signed: bool,
}

pub(super) fn admit<'a>(
    packet: Packet<'a>,
    digests: Digests,
    client: &Client,
    transport: Transport,
    now: Timestamp,
) -> Result<Admitted<'a>, Discard> {
    let code = packet.code();
    if !digests.authenticator_matches {
        return Err(Discard::WrongAuthenticator);
    }
    let signed = match digests.signature {
        Signature::Wrong => return Err(Discard::WrongSignature),
        signature => signature == Signature::Valid,
    };
    // RFC 5997 section 2 and RFC 3579 section 3.1.
    if !signed && (code == PacketCode::STATUS_SERVER || packet.has_eap_message()) {
        return Err(Discard::SignatureMandatory);
    }
    // Nobody can add to a packet inside TLS.
    if code == PacketCode::ACCESS_REQUEST && transport != Transport::Tls {
        guard_against_forgery(&packet, signed, client)?;
    }
    if code.changes_authorization() && !packet.is_current(now.as_second()) {
        return Err(Discard::StaleTimestamp);
    }
    Ok(Admitted { packet, signed })
}

/// The defences against CVE-2024-3596, in which an attacker adds a Proxy-State to an unsigned
/// request so that the reject's authenticator also fits an accept.
fn guard_against_forgery(packet: &Packet, signed: bool, client: &Client) -> Result<(), Discard> {
    let learned = &client.learned;
    let required = client
        .require_message_authenticator
        .or_learned(&learned.require_message_authenticator)
        .or_else(|| {
            // EAP is always signed, so it says nothing about the device's other requests.
            let tells = !packet.has_eap_message();
            tells.then(|| {
                learn(
                    client,
                    "require_message_authenticator",
                    &learned.require_message_authenticator,
                    signed,
                )
            })?
        });
    match required {
        Some(true) if !signed => return Err(Discard::SignatureRequired),
        Some(false) => {}
        _ => return Ok(()),
    }
    let is_risky = packet.has_proxy_state() && !signed;
    let limited = client
        .limit_proxy_state
        .or_learned(&learned.limit_proxy_state)
        .or_else(|| {
            learn(
                client,
                "limit_proxy_state",
                &learned.limit_proxy_state,
                !is_risky,
            )
        });
    match limited {
        Some(true) if is_risky => Err(Discard::UnsignedProxyState),
        _ => Ok(()),
    }
}

/// Fixes an `"auto"` setting. A network is never tightened: one updated device in it would lock
/// out the others.
fn learn(client: &Client, setting: &str, learned: &OnceLock<bool>, value: bool) -> Option<bool> {
    if value && !client.is_single_host() {
        return None;
    }
    Some(*learned.get_or_init(|| {
        let name = &client.name;
        if value {
            log::info!("client {name}: {setting} is true from now on, judging by its requests");
        } else {
            log::warn!(
                "client {name}: {setting} is false from now on, because it sends requests without \
                 Message-Authenticator; update the device (CVE-2024-3596)"
            );
        }
        value
    }))
}

impl<'a> Admitted<'a> {
    pub(super) fn packet(&self) -> &Packet<'a> {
        &self.packet
    }

    /// Whether it had a Message-Authenticator.
    pub(super) fn is_signed(&self) -> bool {
        self.signed
    }
}
