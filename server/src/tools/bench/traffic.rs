//! What is sent, and what counts as a good answer.

use anyhow::Result;
use clap::ValueEnum;
use radgate_radius::codec::{self, Encoding, PacketWriter};
use radgate_radius::text::append_hex;
use radgate_radius::{
    Authenticator, Dictionary, Digests, Octets, Packet, PacketCode, Pair, PairList, SharedSecret,
    known, md5,
};

use super::pattern::{Numbers, Pattern, Template};
use super::report::Fault;
use crate::net::client::verify_reply;
use crate::telemetry::Discard;

pub(crate) const MAX_USERS: u64 = 1_000_000_000;
/// A prime above [`MAX_USERS`]. Steps of this size visit every user once before any comes again,
/// in an order that does the server's caches no favours.
const STRIDE: u64 = 2_654_435_761;
/// RFC 2866 section 5.1.
const STATUS_START: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Method {
    /// Logins with User-Password
    Pap,
    /// Logins with CHAP-Password
    Chap,
    /// Accounting Starts, each for a new session
    Acct,
}

pub(crate) struct Traffic {
    pub(crate) method: Method,
    pub(crate) secret: SharedSecret,
    pub(crate) dictionary: Dictionary,
    pub(crate) users: u64,
    pub(crate) user: Pattern,
    pub(crate) password: Pattern,
    pub(crate) attributes: Vec<Template>,
    pub(crate) expected_code: PacketCode,
    pub(crate) expected: Vec<Template>,
}

/// Writes requests and judges replies, in lists that it keeps from one packet to the next.
pub(super) struct Script<'a> {
    traffic: &'a Traffic,
    /// The pairs of `--attribute`, in order.
    given: Vec<Pair>,
    /// Ours. One that is given too is left out.
    made: Vec<Pair>,
    decoded: PairList,
    /// Added to the serial numbers, so that two runs do not share session identifiers.
    first_session: u64,
}

impl Traffic {
    fn request_code(&self) -> PacketCode {
        match self.method {
            Method::Pap | Method::Chap => PacketCode::ACCESS_REQUEST,
            Method::Acct => PacketCode::ACCOUNTING_REQUEST,
        }
    }

    fn numbers(&self, serial: u64) -> Numbers {
        let user = serial % self.users * STRIDE % self.users;
        Numbers { user, serial }
    }

    fn encoding<'a>(&'a self, vector: &'a Authenticator) -> Encoding<'a> {
        Encoding {
            dictionary: &self.dictionary,
            secret: &self.secret,
            vector,
        }
    }
}

impl<'a> Script<'a> {
    /// Tries the patterns on the last user, so that a mistake shows before anything is sent.
    pub(super) fn new(traffic: &'a Traffic) -> Result<Self> {
        let last = Numbers {
            user: traffic.users - 1,
            serial: 0,
        };
        let pairs = |templates: &[Template]| -> Result<Vec<Pair>> {
            templates
                .iter()
                .map(|template| template.pair(last))
                .collect()
        };
        pairs(&traffic.expected)?;
        let mut script = Self {
            traffic,
            given: pairs(&traffic.attributes)?,
            made: Vec::new(),
            decoded: PairList::new(),
            first_session: rand::random(),
        };
        script.write_for(last, 0, &mut Vec::new())?;
        Ok(script)
    }

    /// Leaves the request in `out`, still to be signed.
    pub(super) fn write(&mut self, serial: u64, identifier: u8, out: &mut Vec<u8>) -> Result<()> {
        self.write_for(self.traffic.numbers(serial), identifier, out)
    }

    fn write_for(&mut self, numbers: Numbers, identifier: u8, out: &mut Vec<u8>) -> Result<()> {
        let traffic = self.traffic;
        let is_login = traffic.method != Method::Acct;
        let vector = if is_login { rand::random() } else { [0; 16] };
        for (pair, template) in self.given.iter_mut().zip(&traffic.attributes) {
            if !template.is_constant() {
                *pair = template.pair(numbers)?;
            }
        }
        self.make_pairs(numbers, &vector);

        let is_not_given = |made: &&Pair| self.given.iter().all(|given| given.id != made.id);
        let (code, encoding) = (traffic.request_code(), traffic.encoding(&vector));
        let mut writer = PacketWriter::new(code, identifier, is_login, encoding, out);
        writer.add(self.made.iter().filter(is_not_given).chain(&self.given))?;
        writer.finish()?.leave_to_batch();
        Ok(())
    }

    fn make_pairs(&mut self, numbers: Numbers, vector: &Authenticator) {
        let (traffic, made) = (self.traffic, &mut self.made);
        made.clear();
        let name = traffic.user.expand(numbers);
        made.push(Pair::from_octets(known::USER_NAME, name));
        match traffic.method {
            Method::Pap => {
                let password = traffic.password.expand(numbers);
                made.push(Pair::from_octets(known::USER_PASSWORD, password));
            }
            Method::Chap => {
                // RFC 2865 section 2.2: the Request Authenticator serves as the challenge.
                let mut value = [numbers.serial as u8; 17];
                let response = md5(&[&value[..1], &traffic.password.expand(numbers), vector]);
                value[1..].copy_from_slice(&response);
                made.push(Pair::new(known::CHAP_PASSWORD, value));
            }
            Method::Acct => {
                let session = self.first_session.wrapping_add(numbers.serial);
                let mut text = Octets::new();
                append_hex(&session.to_be_bytes(), &mut text);
                made.push(Pair::integer(known::ACCT_STATUS_TYPE, STATUS_START));
                made.push(Pair::from_octets(known::ACCT_SESSION_ID, text));
            }
        }
        // RFC 2865 section 4.1 and RFC 2866 section 4.1: a request must name its NAS.
        made.push(Pair::new(known::NAS_IDENTIFIER, "radgate-bench"));
    }

    /// What is wrong with the reply to a request, if anything.
    pub(super) fn judge(
        &mut self,
        reply: &Packet,
        digests: Digests,
        serial: u64,
        vector: &Authenticator,
    ) -> Result<Option<Fault>> {
        let traffic = self.traffic;
        match verify_reply(reply, traffic.request_code(), digests, &traffic.secret) {
            Err(Discard::WrongAuthenticator) => return Ok(Some(Fault::Authenticator)),
            Err(Discard::UnexpectedReply) => return Ok(Some(Fault::Code(reply.code().0))),
            Err(_) => return Ok(Some(Fault::Signature)),
            Ok(_) => {}
        }
        if reply.code() != traffic.expected_code {
            return Ok(Some(Fault::Code(reply.code().0)));
        }
        if !traffic.expected.is_empty() {
            self.decoded.clear();
            codec::decode(reply, traffic.encoding(vector), &mut self.decoded);
        }
        for template in &traffic.expected {
            let expected = template.pair(traffic.numbers(serial))?;
            if !self.decoded.contains(&expected) {
                return Ok(Some(Fault::Attribute(template.attribute.name.clone())));
            }
        }
        Ok(None)
    }
}
