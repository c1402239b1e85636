//! EAP-TLS, PEAP and TTLS as one state machine. It takes what the device sent and says what is
//! needed next; the caller runs inner requests and brings back their results.

mod cryptobinding;
mod session;
mod ttls;

use radgate_radius::{Pair, PairList, known};

pub(crate) use self::cryptobinding::Cryptobinding;
use self::cryptobinding::{BindingError, CompoundKeys};
pub(crate) use self::session::{Keys, Session};
use crate::protocol::framing::{Framing, Received, VERSION};
use crate::protocol::{IDENTITY, Method, avp, peap};

const DISAGREES: &str = "the device does not agree that the login succeeded";

pub(crate) struct Tunnel {
    pub(crate) method: Method,
    pub(crate) session: Session,
    framing: Framing,
    phase: Phase,
    /// The identifier of the last inner EAP request, which PEAP's device does not send back.
    inner_identifier: u8,
    /// The EAP type of the last inner response in PEAP.
    inner_type: u8,
    cryptobinding: Cryptobinding,
    /// Present once we have offered cryptobinding.
    compound_keys: Option<CompoundKeys>,
    /// Present once the device has taken the offer up.
    compound_session_key: Option<[u8; 64]>,
}

enum Phase {
    Handshake,
    /// Under TLS 1.2 ours is the handshake's last message, and the device has yet to answer it.
    Finishing,
    /// The caller is deciding on a resumed session or a certificate.
    Vouching,
    Inner,
    /// We have told the device of its success, and its answer ends the conversation.
    Confirming,
    /// We have told the device why not, and its answer ends the conversation.
    Failing(String),
}

/// The exchange in hand.
#[derive(Clone, Copy)]
pub(crate) struct Round {
    /// Of the device's response.
    pub(crate) identifier: u8,
    /// The largest EAP packet that may be sent.
    pub(crate) mtu: usize,
}

/// What the tunnel needs next.
pub(crate) enum Need {
    /// Send this as the data of the next request.
    Send(Vec<u8>),
    /// The same for bad news, with its cause. The device may well not answer again.
    SendRefusal(Vec<u8>, String),
    /// Call [`Tunnel::handshake`], which is slow.
    Handshake,
    /// A certificate or a resumed session says who this is. Authorize them without a password and
    /// call [`Tunnel::conclude`], or else call [`Tunnel::ask_for_credentials`].
    Vouch,
    /// Run a login with these attributes, and call [`Tunnel::challenge`] or [`Tunnel::conclude`].
    Login(PairList),
    Success,
}

type Step = Result<Need, String>;

impl Tunnel {
    pub(crate) fn new(method: Method, session: Session, cryptobinding: Cryptobinding) -> Self {
        Self {
            method,
            session,
            framing: Framing::default(),
            phase: Phase::Handshake,
            inner_identifier: 0,
            inner_type: IDENTITY,
            cryptobinding,
            compound_keys: None,
            compound_session_key: None,
        }
    }

    /// For the NAS, after [`Need::Success`].
    pub(crate) fn keys(&self) -> Result<Keys, String> {
        let mut keys = self.session.keys(self.method)?;
        keys.master = self.compound_session_key.unwrap_or(keys.master);
        Ok(keys)
    }

    /// Takes the data of the device's response. An error ends the conversation.
    pub(crate) fn receive(&mut self, data: &[u8], round: Round) -> Step {
        if let Phase::Failing(cause) = &self.phase {
            return Err(cause.clone());
        }
        // EAP-TLS has no version, and ignores these bits (RFC 5216 section 3.2).
        if self.method != Method::Tls && data.first().is_some_and(|flags| flags & VERSION != 0) {
            return Err("the device wants a version of the method other than 0".into());
        }
        let records = match self
            .framing
            .receive(data, round.mtu)
            .map_err(|error| error.to_string())?
        {
            Received::Answer(data) => return Ok(Need::Send(data)),
            Received::Message(records) => records,
        };
        let is_acknowledgement = records.is_empty();
        self.session.take_in(records);
        match (&self.phase, self.method) {
            (Phase::Handshake, _) if is_acknowledgement => {
                Err("the device stopped in the handshake; it may not trust our certificate, or have none to offer".into())
            }
            (Phase::Handshake, _) => Ok(Need::Handshake),
            (Phase::Finishing, _) => self.established(round),
            (Phase::Inner, _) => self.read_credentials(round),
            (Phase::Confirming, Method::Peap) => self.read_result(),
            (Phase::Confirming, Method::Tls | Method::Ttls) if self.session.read()?.is_empty() => Ok(Need::Success),
            _ => Err(DISAGREES.into()),
        }
    }

    pub(crate) fn handshake(&mut self, round: Round) -> Step {
        let is_complete = match self.session.handshake() {
            Ok(is_complete) => is_complete,
            // RFC 5216 section 2.1.3: the device gets the alert, so that it can tell its user.
            Err(cause) if self.session.has_output() => return Ok(self.refuse(cause, round)),
            Err(cause) => return Err(cause),
        };
        if is_complete && (self.session.is_tls_1_3() || self.session.ssl().session_reused()) {
            return self.established(round);
        }
        if is_complete {
            self.phase = Phase::Finishing;
        }
        Ok(self.flush(round))
    }

    /// Both sides have seen the end of the handshake.
    fn established(&mut self, round: Round) -> Step {
        if self.method == Method::Tls && !self.session.read()?.is_empty() {
            return Err("the device sent data, which EAP-TLS has no place for".into());
        }
        if self.method == Method::Tls || self.session.ssl().session_reused() {
            self.phase = Phase::Vouching;
            return Ok(Need::Vouch);
        }
        self.ask_for_credentials(round)
    }

    pub(crate) fn ask_for_credentials(&mut self, round: Round) -> Step {
        self.phase = Phase::Inner;
        // This also brings out the alert of a device that refused the handshake's last message.
        let early_data = self.session.read()?;
        match self.method {
            Method::Peap => self.send(&[IDENTITY], round),
            // In TTLS the device speaks first, and may not have done so yet.
            _ if early_data.is_empty() => Ok(self.flush(round)),
            _ => ttls::credentials(&early_data, &self.session).map(Need::Login),
        }
    }

    fn read_credentials(&mut self, round: Round) -> Step {
        let data = self.session.read()?;
        if self.method == Method::Ttls {
            return ttls::credentials(&data, &self.session).map(Need::Login);
        }
        // Taking the outer identifier here keeps the two in step, as the device assumes.
        let identifier = if data.first() == Some(&IDENTITY) {
            round.identifier
        } else {
            self.inner_identifier
        };
        self.inner_type = data.first().copied().unwrap_or(IDENTITY);
        let message = peap::expand(&data, identifier).map_err(|error| error.to_string())?;
        Ok(Need::Login(
            [Pair::new(known::EAP_MESSAGE, message)]
                .into_iter()
                .collect(),
        ))
    }

    /// Passes on the inner login's Access-Challenge.
    pub(crate) fn challenge(&mut self, reply: &PairList, round: Round) -> Step {
        let data = match (reply.find(known::EAP_MESSAGE), self.method) {
            (Some(message), Method::Peap) => {
                self.inner_identifier = message.value.get(1).copied().unwrap_or(0);
                peap::compress(&message.value).to_vec()
            }
            (Some(message), _) => avp::encode([message]),
            // RFC 5281 section 11.2.5: a prompt, as for a one-time code. It may be empty.
            (None, Method::Ttls) => avp::encode([reply
                .find(known::REPLY_MESSAGE)
                .unwrap_or(&Pair::new(known::REPLY_MESSAGE, ""))]),
            (None, _) => return Err("the inner login sent a challenge that is not EAP".into()),
        };
        self.send(&data, round)
    }

    /// Takes the inner login's end: the reply list of an accept, or the cause of a reject.
    pub(crate) fn conclude(&mut self, outcome: Result<&PairList, String>, round: Round) -> Step {
        if self.method == Method::Peap {
            return self.send_result(outcome, round);
        }
        let proof = outcome?.find(known::MS_CHAP2_SUCCESS);
        self.phase = Phase::Confirming;
        match (self.method, proof) {
            // RFC 9190 section 2.5: one zero octet is the protected word of success.
            (Method::Tls, _) if self.session.is_tls_1_3() => self.send(&[0], round),
            // RFC 5281 section 11.2.4: the device checks that we too know the password.
            (Method::Ttls, Some(proof)) => self.send(&avp::encode([proof]), round),
            _ => Ok(Need::Success),
        }
    }

    fn send_result(&mut self, outcome: Result<&PairList, String>, round: Round) -> Step {
        let identifier = round.identifier.wrapping_add(1);
        let tunnel_key = self.session.keys(self.method)?.master;
        let offer = outcome.and_then(|accept| {
            self.offer_cryptobinding(&tunnel_key, accept)
                .map_err(|error| error.to_string())
        });
        match offer {
            Ok(offer) => {
                self.phase = Phase::Confirming;
                self.send(&peap::result(identifier, true, offer.as_deref()), round)
            }
            Err(cause) => {
                self.session.write(&peap::result(identifier, false, None))?;
                Ok(self.refuse(cause, round))
            }
        }
    }

    /// Without the inner method's key our offer would be wrong, and the device would give up.
    fn offer_cryptobinding(
        &mut self,
        tunnel_key: &[u8; 64],
        accept: &PairList,
    ) -> Result<Option<Vec<u8>>, BindingError> {
        self.compound_keys = match (self.cryptobinding, &self.phase) {
            (Cryptobinding::Off, _) => None,
            (_, Phase::Vouching) => Some(CompoundKeys::of_fast_reconnect(tunnel_key)),
            _ => CompoundKeys::of_inner_login(tunnel_key, self.inner_type, accept)?,
        };
        match &self.compound_keys {
            Some(keys) => keys.request().map(Some),
            None if self.cryptobinding == Cryptobinding::Required => Err(BindingError::NoInnerKey),
            None => Ok(None),
        }
    }

    /// PEAP's last message from the device.
    fn read_result(&mut self) -> Step {
        let message = self.session.read()?;
        if !peap::confirms_success(&message) {
            return Err(match self.compound_keys {
                Some(_) => format!("{DISAGREES}; it may have found our cryptobinding wrong"),
                None => DISAGREES.into(),
            });
        }
        let response = peap::find_tlv(&message, peap::CRYPTOBINDING_TLV);
        let key = match self.compound_keys.as_ref().zip(response) {
            Some((keys, response)) => keys.verify(&response).map(Some),
            None if self.cryptobinding == Cryptobinding::Required => Err(BindingError::Unused),
            None => Ok(None),
        };
        self.compound_session_key = key.map_err(|error| error.to_string())?;
        Ok(Need::Success)
    }

    fn send(&mut self, data: &[u8], round: Round) -> Step {
        self.session.write(data)?;
        Ok(self.flush(round))
    }

    fn flush(&mut self, round: Round) -> Need {
        Need::Send(self.first_fragment(round))
    }

    /// Like [`Self::flush`], when what the session has written is bad news.
    fn refuse(&mut self, cause: String, round: Round) -> Need {
        self.phase = Phase::Failing(cause.clone());
        Need::SendRefusal(self.first_fragment(round), cause)
    }

    fn first_fragment(&mut self, round: Round) -> Vec<u8> {
        self.framing.send(self.session.take_out(), round.mtu)
    }
}
