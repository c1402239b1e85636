use std::collections::{BTreeMap, BTreeSet};

/// Enough to show what is wrong with a file.
const MAX_NOTES: usize = 5;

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
