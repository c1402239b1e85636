//! What is found in recorded traffic: requests, and the reasons to skip the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use jiff::Timestamp;
use radgate_radius::PacketCode;

use crate::engine::dry_run::HomeAnswer;

/// Enough to show what is wrong with a file.
const MAX_NOTES: usize = 5;

/// A request as it was found. Decoding it is left to the workers.
pub(super) enum Recorded {
    Captured(Captured),
    Written(Written),
}

pub(super) struct Captured {
    /// Of the packet in the capture, from 1 as in Wireshark.
    pub(super) number: u64,
    pub(super) time: Timestamp,
    pub(super) source: SocketAddr,
    pub(super) destination: SocketAddr,
    pub(super) bytes: Vec<u8>,
    /// What a home server answered, if the request was proxied and the capture shows it.
    pub(super) home: Option<HomeAnswer>,
    /// What the old server answered. It is looked for only if there is no old configuration.
    pub(super) reply: Option<Vec<u8>>,
}

/// A paragraph of text.
pub(super) struct Written {
    pub(super) first_line: u64,
    pub(super) text: Vec<u8>,
}

/// Where a request stands in the traffic.
#[derive(Clone, Copy)]
pub(super) enum InputPlace {
    Packet(u64),
    Line(u64),
}

impl Recorded {
    pub(super) fn place(&self) -> InputPlace {
        match self {
            Self::Captured(captured) => InputPlace::Packet(captured.number),
            Self::Written(written) => InputPlace::Line(written.first_line),
        }
    }
}

impl InputPlace {
    pub(super) fn unit_and_number(self) -> (&'static str, u64) {
        match self {
            Self::Packet(number) => ("packet", number),
            Self::Line(number) => ("line", number),
        }
    }
}

/// Passes the requests that a configuration decides.
pub(super) fn packet_kind(code: PacketCode) -> Result<(), Skip> {
    match code {
        PacketCode::ACCESS_REQUEST
        | PacketCode::ACCOUNTING_REQUEST
        | PacketCode::COA_REQUEST
        | PacketCode::DISCONNECT_REQUEST => Ok(()),
        PacketCode::STATUS_SERVER => Err(Skip::StatusServer),
        code if code.name().is_some() => Err(Skip::Reply),
        _ => Err(Skip::NotRadius),
    }
}

/// Why a packet or a record is not replayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Skip {
    Reply,
    Retransmission,
    StatusServer,
    SentToHome,
    NotForUs,
    UnknownClient,
    WrongSecret,
    Unsigned,
    NotRadius,
    UnknownLinkType,
    Truncated,
    IncompleteFragments,
    Unreadable,
    CutOff,
    Outage,
    ReplyNotCaptured,
    Conversation,
    DynamicClient,
}

/// What was not replayed.
#[derive(Default)]
pub(super) struct Skipped {
    pub(super) counts: BTreeMap<Skip, u64>,
    /// The first few flaws of the input, each with the line or packet that has it. Outages are at 0.
    pub(super) notes: BTreeSet<(u64, String)>,
}

impl Skip {
    /// The name for tools, and the words for people.
    pub(super) fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Reply => ("reply", "replies"),
            Self::Retransmission => ("retransmission", "retransmissions"),
            Self::StatusServer => ("status_server", "Status-Server"),
            Self::SentToHome => ("sent_to_home", "sent on to a home server"),
            Self::NotForUs => (
                "no_listener",
                "sent to a port that has no listener for them",
            ),
            Self::UnknownClient => ("unknown_client", "not from a client"),
            Self::WrongSecret => ("wrong_secret", "not made with the client's secret"),
            Self::Unsigned => ("unsigned", "without a required Message-Authenticator"),
            Self::NotRadius => ("not_radius", "not RADIUS over UDP"),
            Self::UnknownLinkType => ("link_type", "of a link type that is not supported"),
            Self::Truncated => (
                "truncated",
                "cut short by the snap length; capture with `-s 0`",
            ),
            Self::IncompleteFragments => ("fragments", "with IP fragments missing"),
            Self::Unreadable => ("unreadable", "unreadable"),
            Self::Outage => ("outage", "not compared, because a backend was down"),
            Self::ReplyNotCaptured => ("no_reply", "whose reply the capture may have missed"),
            Self::Conversation => ("conversation", "rounds of EAP or of another challenge"),
            Self::DynamicClient => (
                "dynamic_client",
                "from dynamic clients, which only a server looks up",
            ),
            Self::CutOff => ("cut_off", "cut off by the end of the file"),
        }
    }
}

impl Skipped {
    pub(super) fn count(&mut self, reason: Skip) {
        self.add(reason, 1);
    }

    pub(super) fn add(&mut self, reason: Skip, count: u64) {
        if count > 0 {
            *self.counts.entry(reason).or_default() += count;
        }
    }

    pub(super) fn note(&mut self, position: u64, text: String) {
        self.notes.insert((position, text));
        if self.notes.len() > MAX_NOTES {
            self.notes.pop_last();
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        for (reason, count) in other.counts {
            self.add(reason, count);
        }
        self.notes.extend(other.notes);
    }
}
