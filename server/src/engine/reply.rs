use radgate_pipeline::Request;
use radgate_pipeline::flow::{Reason, Verdict, eap_failure};
use radgate_radius::codec::{EncodeError, Encoding, PacketWriter};
use radgate_radius::{Dictionary, PacketCode, Pair, SharedSecret};

/// Writes the unsigned reply to one request.
pub(crate) struct ReplyWriter<'a> {
    pub(crate) dictionary: &'a Dictionary,
    pub(crate) secret: &'a SharedSecret,
    /// Whether the request had a Message-Authenticator.
    pub(crate) request_was_signed: bool,
}

impl ReplyWriter<'_> {
    /// A reply that does not fit is sent without its attributes. An accept must not go out with its
    /// restrictions missing, so it becomes a reject, and the verdict says so.
    #[inline]
    pub(crate) fn write(&self, request: &mut Request, verdict: &mut Verdict, out: &mut Vec<u8>) {
        let Some(intended) = verdict.reply else {
            return;
        };
        let Err(error) = self.encode(request, intended, &request.lists.reply, out) else {
            return;
        };
        let code = match request.code {
            PacketCode::ACCESS_REQUEST => PacketCode::ACCESS_REJECT,
            _ => intended,
        };
        let cause = format!("the {intended} cannot be sent: {error}");
        log::error!("client {}: {cause}", request.client_name);
        request.lists.reply.clear();
        if code == PacketCode::ACCESS_REJECT {
            let failure = eap_failure(request);
            request.lists.reply.extend(failure);
        }
        let fits = self
            .encode(request, code, &request.lists.reply, out)
            .is_ok();
        *verdict = Verdict::new(fits.then_some(code), Reason::plain(cause));
    }

    #[inline]
    fn encode(
        &self,
        request: &Request,
        code: PacketCode,
        attributes: &[Pair],
        out: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        let signed = match request.code {
            PacketCode::ACCESS_REQUEST | PacketCode::STATUS_SERVER => true,
            // Implementations disagree on how it would be computed, and no RFC asks for it.
            PacketCode::ACCOUNTING_REQUEST => false,
            _ => self.request_was_signed,
        };
        let encoding = Encoding {
            dictionary: self.dictionary,
            secret: self.secret,
            vector: &request.authenticator,
        };
        let mut writer = PacketWriter::new(code, request.identifier, signed, encoding, out);
        writer.add(attributes.iter().chain(request.proxy_states.iter()))?;
        writer.finish()?.leave_to_batch();
        Ok(())
    }
}
