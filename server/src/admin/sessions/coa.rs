//! Disconnect and CoA requests about a session of the table (RFC 5176).

use jiff::Timestamp;
use radgate_admin::Problem;
use radgate_admin::model::NasAnswer;
use radgate_pipeline::flow::{NasRequest, NasTarget, Network};
use radgate_radius::{AttributeId, Dictionary, PacketCode, Pair, PairList, SharedSecret, known};

use super::entry::Entry;
use super::table::SessionTable;
use crate::engine::RunningConfig;
use crate::net::outgoing::Outgoing;

/// With one of these, a change could be about another session than the one that was asked for.
const IDENTIFYING: [AttributeId; 7] = [
    known::USER_NAME,
    known::ACCT_SESSION_ID,
    known::CALLING_STATION_ID,
    known::FRAMED_IP_ADDRESS,
    known::NAS_IP_ADDRESS,
    known::NAS_IPV6_ADDRESS,
    known::NAS_IDENTIFIER,
];

pub(crate) async fn disconnect(
    table: &SessionTable,
    running: &RunningConfig,
    id: &str,
) -> Result<NasAnswer, Problem> {
    let (_, entry) = table.named(id)?;
    send(
        running,
        &entry,
        PacketCode::DISCONNECT_REQUEST,
        PairList::new(),
    )
    .await
}

pub(crate) async fn change_session(
    table: &SessionTable,
    running: &RunningConfig,
    id: &str,
    attributes: &str,
) -> Result<NasAnswer, Problem> {
    let (_, entry) = table.named(id)?;
    let changes = parse_changes(attributes, &running.config.pipeline.dictionary)?;
    send(running, &entry, PacketCode::COA_REQUEST, changes).await
}

fn invalid(cause: impl std::fmt::Display) -> Problem {
    Problem::Invalid(format!("`attributes`: {cause}"))
}

fn parse_changes(text: &str, dictionary: &Dictionary) -> Result<PairList, Problem> {
    let mut changes = PairList::new();
    dictionary
        .parse_pairs(text.as_bytes(), &mut changes)
        .map_err(invalid)?;
    if changes.is_empty() {
        return Err(invalid(
            "name what is to change, as in Filter-Id = \"guest\"",
        ));
    }
    for pair in changes.iter() {
        let objection = match pair.id {
            id if IDENTIFYING.contains(&id) => "identifies the session, and cannot be changed",
            id if id.is_server_side() => "exists only inside the server, and cannot be sent",
            _ => continue,
        };
        let mut name = Vec::new();
        dictionary.print_name(pair, &mut name);
        return Err(invalid(format_args!(
            "{} {objection}",
            String::from_utf8_lossy(&name)
        )));
    }
    Ok(changes)
}

async fn send(
    running: &RunningConfig,
    entry: &Entry,
    code: PacketCode,
    changes: PairList,
) -> Result<NasAnswer, Problem> {
    let dictionary = &running.config.pipeline.dictionary;
    let mut attributes = identify(entry);
    attributes.extend(changes.iter().cloned());
    // RFC 5176 section 6.3.
    let now = u32::try_from(Timestamp::now().as_second()).unwrap_or(u32::MAX);
    attributes.set(Pair::integer(known::EVENT_TIMESTAMP, now));
    // What fits no packet is the caller's mistake, and must not look like a NAS that is down.
    let any_secret = SharedSecret::new(b"trial");
    Outgoing::new(code, 0, attributes.iter(), &any_secret, dictionary).map_err(invalid)?;

    let exchange = running.send_to_nas(NasRequest {
        target: NasTarget::Sender {
            client: entry.names.client.to_string(),
            source: entry.source,
        },
        code,
        attributes,
        known_as: Some(entry.destination),
    });
    let reply = exchange
        .await
        .map_err(|error| Problem::Unavailable(error.to_string()))?;
    let shown = reply
        .attributes
        .iter()
        .filter(|pair| pair.id != known::MESSAGE_AUTHENTICATOR);
    Ok(NasAnswer {
        acknowledged: matches!(reply.code, PacketCode::COA_ACK | PacketCode::DISCONNECT_ACK),
        code: reply.code.to_string(),
        attributes: shown.map(|pair| dictionary.describe(pair)).collect(),
    })
}

/// A NAS must refuse a request with an attribute that it does not support (RFC 5176 section 2.3),
/// so these are only the ones that nearly all do.
fn identify(entry: &Entry) -> PairList {
    let names = &*entry.names;
    let texts = [
        (known::USER_NAME, &names.user),
        (known::ACCT_SESSION_ID, &names.session_id),
        (known::CALLING_STATION_ID, &names.station),
    ];
    let address =
        |address: std::net::Ipv4Addr| Pair::new(known::FRAMED_IP_ADDRESS, address.octets());
    texts
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(id, value)| Pair::new(id, value))
        .chain(entry.address.map(address))
        .chain(names.nas.clone())
        .collect()
}
