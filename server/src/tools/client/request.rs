//! The requests that `radgate client` sends, and what it expects of their replies.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use radgate_pipeline::matching::{Comparison, Pattern, regex_as_written};
use radgate_radius::text_form::{Item, TextError};
use radgate_radius::{
    Attribute, AttributeId, DataType, Dictionary, Octets, PacketCode, Pair, PairList, SharedSecret,
    known,
};

use super::connection::Route;
use crate::engine::dry_run::written::{answer_challenges, ip_address, named_code};
use crate::net::outgoing::Outgoing;
use crate::tools::input::{self, InputError};

/// A written request, where it goes, and what its reply should be.
pub(crate) struct OutgoingRequest {
    /// For messages: the file that it is from, or `-`.
    pub(super) file: String,
    pub(super) code: PacketCode,
    pub(super) attributes: PairList,
    pub(super) route: Route,
    /// Without one, any verified reply will do.
    pub(super) expected: Option<PacketCode>,
    pub(super) filter: Option<Filter>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum RequestError {
    #[error("{0} is not a request")]
    NotARequest(PacketCode),
    #[error("{0} is not a port")]
    NotAPort(u32),
}

/// Reads `FILE` or `FILE:FILTER`, and checks that each request can be sent.
pub(crate) fn read_requests(
    name: &str,
    code: PacketCode,
    server: SocketAddr,
    secret: &SharedSecret,
    dictionary: &Dictionary,
) -> Result<Vec<OutgoingRequest>> {
    let mut requests = Vec::new();
    let (name, filter_name) = match name.split_once(':') {
        Some((requests, filters)) if !Path::new(name).exists() => (requests, Some(filters)),
        _ => (name, None),
    };
    let written = input::packets(&input::from_file(Path::new(name))?, dictionary)?;
    let mut filters = Vec::new().into_iter();
    if let Some(filter_name) = filter_name {
        let source = input::from_file(Path::new(filter_name))?;
        filters =
            input::each_paragraph(&source, |text| Filter::parse(text, dictionary))?.into_iter();
        ensure!(
            filters.len() == written.len(),
            "each request needs one filter, but {name} has {} and {filter_name} has {}",
            written.len(),
            filters.len()
        );
    }
    for (location, attributes) in written {
        let filter = filters.next().map(|(_, filter)| filter);
        let start = location.source.at(location.span.start..location.span.start);
        let request = OutgoingRequest::new(name, attributes, filter, code, server)
            .map_err(|cause| InputError::at(&start, cause.to_string()))?;
        Outgoing::new(
            request.code,
            0,
            request.attributes.iter(),
            secret,
            dictionary,
        )
        .map_err(|cause| InputError::at(&start, format!("cannot send this: {cause}")))?;
        requests.push(request);
    }
    Ok(requests)
}

impl OutgoingRequest {
    /// As for radclient, the request's own Packet-Type and addresses overrule the command line's.
    pub(crate) fn new(
        file: &str,
        mut attributes: PairList,
        filter: Option<Filter>,
        code: PacketCode,
        server: SocketAddr,
    ) -> Result<Self, RequestError> {
        let code = named_code(&attributes, known::PACKET_TYPE).unwrap_or(code);
        let positive = match code {
            PacketCode::ACCESS_REQUEST => Some(PacketCode::ACCESS_ACCEPT),
            PacketCode::ACCOUNTING_REQUEST => Some(PacketCode::ACCOUNTING_RESPONSE),
            PacketCode::COA_REQUEST => Some(PacketCode::COA_ACK),
            PacketCode::DISCONNECT_REQUEST => Some(PacketCode::DISCONNECT_ACK),
            PacketCode::STATUS_SERVER => None,
            _ => return Err(RequestError::NotARequest(code)),
        };
        let expected = filter
            .as_ref()
            .and_then(|filter| filter.code)
            .or(named_code(&attributes, known::RESPONSE_PACKET_TYPE))
            .or(positive);

        let address = |ids: [AttributeId; 2]| {
            ids.into_iter()
                .find_map(|id| ip_address(attributes.find(id)?))
        };
        let host = address([known::PACKET_DST_IP_ADDRESS, known::PACKET_DST_IPV6_ADDRESS]);
        let port = match attributes.integer(known::PACKET_DST_PORT) {
            Some(port) => u16::try_from(port).map_err(|_| RequestError::NotAPort(port))?,
            None => server.port(),
        };
        let route = Route {
            server: SocketAddr::new(host.unwrap_or(server.ip()), port),
            source: address([known::PACKET_SRC_IP_ADDRESS, known::PACKET_SRC_IPV6_ADDRESS]),
        };

        answer_challenges(&mut attributes);
        attributes.retain(|pair| !pair.id.is_server_side());
        attributes.remove_all(known::MESSAGE_AUTHENTICATOR);
        Ok(Self {
            file: file.to_owned(),
            code,
            attributes,
            route,
            expected,
            filter,
        })
    }
}

/// What radclient's second file asks of a reply.
///
/// If there are rules, each attribute of the reply must have one, and each rule an attribute.
#[derive(Default)]
pub(crate) struct Filter {
    code: Option<PacketCode>,
    rules: Vec<Rule>,
}

struct Rule {
    attribute: Arc<Attribute>,
    tag: u8,
    comparison: Comparison,
    operand: Operand,
}

enum Operand {
    Value(Octets),
    Regex(Pattern),
    Nothing,
}

impl Filter {
    fn parse(text: &[u8], dictionary: &Dictionary) -> Result<Self, TextError> {
        let mut filter = Self::default();
        for item in dictionary.parse_comparisons(text)? {
            match item.attribute.id {
                known::PACKET_TYPE | known::RESPONSE_PACKET_TYPE => {
                    let number = item.to_pair()?.as_integer();
                    filter.code = number.and_then(|code| code.try_into().ok()).map(PacketCode);
                }
                known::MESSAGE_AUTHENTICATOR => {}
                _ => filter.rules.push(Rule::new(item, text)?),
            }
        }
        Ok(filter)
    }

    /// The instances of an attribute meet its rules in order.
    pub(super) fn mismatches(&self, reply: &PairList, dictionary: &Dictionary) -> Vec<String> {
        let mut mismatches = Vec::new();
        if self.rules.is_empty() {
            return mismatches;
        }
        let mut left: Vec<_> = reply.iter().collect();
        left.retain(|pair| pair.id != known::MESSAGE_AUTHENTICATOR);
        for rule in &self.rules {
            let is_its = |pair: &&Pair| {
                pair.id == rule.attribute.id && (rule.tag == 0 || rule.tag == pair.tag)
            };
            match left.iter().position(is_its).map(|at| left.remove(at)) {
                Some(pair) if !rule.allows(pair) => {
                    let found = dictionary.describe(pair);
                    mismatches.push(format!("{found} fails its `{}`", rule.comparison.symbol()));
                }
                None if rule.comparison != Comparison::Absent => {
                    mismatches.push(format!("{} is missing", rule.attribute.name));
                }
                _ => {}
            }
        }
        let unexpected = |pair| format!("{} is not in the filter", dictionary.describe(pair));
        mismatches.extend(left.into_iter().map(unexpected));
        mismatches
    }
}

impl Rule {
    fn new(item: Item, text: &[u8]) -> Result<Self, TextError> {
        let comparison = Comparison::from_symbol(item.operator.as_bytes());
        let comparison = comparison.unwrap_or(Comparison::Equal);
        let operand = match comparison {
            Comparison::Present | Comparison::Absent => Operand::Nothing,
            Comparison::Matches | Comparison::DoesNotMatch => Operand::Regex(regex(&item, text)?),
            _ => Operand::Value(item.to_pair()?.value),
        };
        Ok(Self {
            attribute: item.attribute,
            tag: item.tag,
            comparison,
            operand,
        })
    }

    fn allows(&self, pair: &Pair) -> bool {
        match &self.operand {
            Operand::Value(right) => {
                let ordering = self.attribute.compare(&pair.value, right);
                self.comparison.allows(ordering)
            }
            Operand::Regex(pattern) => {
                let mut text = Vec::new();
                match self.attribute.data_type {
                    DataType::String => text.extend_from_slice(&pair.value),
                    _ => self.attribute.print(&pair.value, &mut text),
                }
                pattern.is_match(&text) == (self.comparison == Comparison::Matches)
            }
            Operand::Nothing => self.comparison == Comparison::Present,
        }
    }
}

fn regex(item: &Item, text: &[u8]) -> Result<Pattern, TextError> {
    let written = match &text[item.span.clone()] {
        [b'"', inside @ .., b'"'] => regex_as_written(inside),
        _ => item.value.clone(),
    };
    Pattern::new(&written).map_err(|cause| TextError {
        message: format!("bad regex: {cause}"),
        span: item.span.clone(),
    })
}
