//! What a device says, as the attributes that modules know.

use radgate_radius::{Pair, PairList, known};
use radgate_tacacs::{Argument, Caller, Method, Record};

/// RFC 8907 section 5.4.2.3.
const MIN_CHAP_CHALLENGE: usize = 8;

pub(super) fn of_caller(caller: &Caller) -> PairList {
    let texts = [
        (known::USER_NAME, caller.user),
        (known::NAS_PORT_ID, caller.port),
        (known::CALLING_STATION_ID, caller.remote_address),
    ];
    let given = texts.into_iter().filter(|(_, text)| !text.is_empty());
    let mut attributes: PairList = given.map(|(id, text)| Pair::new(id, text)).collect();
    let level = caller.privilege_level.into();
    attributes.push(Pair::integer(known::TACACS_PRIVILEGE_LEVEL, level));
    attributes
}

/// The data of a login that takes one packet (RFC 8907 sections 5.4.2.2 to 5.4.2.5).
pub(super) fn of_credentials(method: Method, data: &[u8]) -> Option<Vec<Pair>> {
    if matches!(method, Method::Pap | Method::Ascii) {
        return Some(vec![Pair::new(known::USER_PASSWORD, data)]);
    }
    let (&id, rest) = data.split_first()?;
    if method == Method::Chap {
        let (challenge, response) = rest.split_last_chunk::<16>()?;
        let response = Pair::new(known::CHAP_PASSWORD, [&[id], &response[..]].concat());
        let pairs = vec![Pair::new(known::CHAP_CHALLENGE, challenge), response];
        return (challenge.len() >= MIN_CHAP_CHALLENGE).then_some(pairs);
    }
    // PPP has the flags last, and RFC 2548 has them second.
    let (challenge, &[ref response @ .., flags]) = rest.split_last_chunk::<49>()?;
    let attribute = match (method, challenge.len()) {
        (Method::MsChap, 8) => known::MS_CHAP_RESPONSE,
        (Method::MsChapV2, 16) => known::MS_CHAP2_RESPONSE,
        _ => return None,
    };
    Some(vec![
        Pair::new(known::MS_CHAP_CHALLENGE, challenge),
        Pair::new(attribute, [&[id, flags], &response[..]].concat()),
    ])
}

/// `None` if there are two commands, of which the device might run the one that was not judged.
pub(super) fn of_request(caller: &Caller, arguments: &[Argument]) -> Option<PairList> {
    let values = |name| {
        arguments
            .iter()
            .filter_map(move |given| given.value_of(name))
    };
    if values("cmd").count() > 1 {
        return None;
    }
    let mut attributes = of_caller(caller);
    attributes.extend(
        values("service")
            .next()
            .map(|name| Pair::new(known::TACACS_SERVICE, name)),
    );
    let line = values("cmd")
        .chain(values("cmd-arg"))
        .collect::<Vec<_>>()
        .join(&b' ');
    let command = line.strip_suffix(b" <cr>").unwrap_or(&line);
    if !command.is_empty() {
        attributes.push(Pair::new(known::TACACS_COMMAND, command));
    }
    for argument in arguments {
        let has_own_attribute = ["service", "cmd", "cmd-arg"].map(|name| argument.value_of(name));
        if has_own_attribute == [None; 3] {
            attributes.push(Pair::new(known::TACACS_ARGUMENT, argument.0));
        }
    }
    Some(attributes)
}

pub(super) fn of_record(
    record: Record,
    caller: &Caller,
    arguments: &[Argument],
) -> Option<PairList> {
    let mut attributes = of_request(caller, arguments)?;
    let status = match record {
        Record::Start => 1,
        Record::Stop => 2,
        Record::Update => 3,
    };
    attributes.push(Pair::integer(known::ACCT_STATUS_TYPE, status));
    let value = |name| arguments.iter().find_map(|given| given.value_of(name));
    attributes.extend(value("task_id").map(|id| Pair::new(known::ACCT_SESSION_ID, id)));
    for (name, id) in [
        ("elapsed_time", known::ACCT_SESSION_TIME),
        ("bytes_in", known::ACCT_INPUT_OCTETS),
        ("bytes_out", known::ACCT_OUTPUT_OCTETS),
    ] {
        let number = value(name).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        attributes.extend(number.map(|number| Pair::integer(id, number)));
    }
    Some(attributes)
}
