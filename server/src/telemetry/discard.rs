//! RADIUS drops bad packets without a word, so the log is all that an admin has to go on.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use radgate_pipeline::flow::Reason;

/// In each window a reason is logged once for an address, and for this many addresses at most.
const WINDOW: Duration = Duration::from_secs(10);
const MAX_ADDRESSES: usize = 10;

macro_rules! discards {
    ($($variant:ident, $name:literal, $remedy:literal;)*) => {
        /// Why a packet was dropped, or a request left unanswered.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Discard {
            $($variant),*
        }

        const DESCRIPTIONS: &[(&str, &str)] = &[$(($name, $remedy)),*];
    };
}

discards! {
    UnknownClient, "unknown-client", "add a [clients.NAME] table for this address";
    Malformed, "malformed", "the sender is faulty, or does not speak RADIUS";
    WrongPort, "wrong-packet-type", "point the sender at a listener of the right type";
    WrongSignature, "wrong-message-authenticator", "the shared secret is probably not the same on both sides";
    WrongAuthenticator, "wrong-authenticator", "the shared secret is probably not the same on both sides";
    SignatureRequired, "message-authenticator-required",
        "make the peer send Message-Authenticator, or set require_message_authenticator = false for it";
    SignatureMandatory, "message-authenticator-missing",
        "EAP and Status-Server always need Message-Authenticator; update the sender";
    UnsignedProxyState, "unsigned-proxy-state",
        "make the client send Message-Authenticator, or set limit_proxy_state = false for it";
    StaleTimestamp, "stale-event-timestamp", "set the clocks of both sides by NTP";
    StillWorking, "duplicate", "the client gives up sooner than a backend answers; lengthen its timeout";
    Superseded, "superseded", "the client reused the identifier before we answered; lengthen its timeout";
    Overloaded, "overloaded", "find the slow backend, and give it more capacity";
    BackendDown, "backend-down", "bring the backend back; meanwhile the client should try another server";
    Deadline, "deadline", "find the slow backend, or raise max_request_time";
    Unanswered, "unanswered", "the client will try again; fix the cause before it gives up";
    Panicked, "internal-error", "this is a bug in radgate; please report it";
    SendFailed, "send-failed", "check the route and the firewall towards this address";
    UnexpectedReply, "unexpected-reply", "the home server answered late or twice; perhaps raise response_window";
    HandshakeFailed, "tls-handshake-failed", "compare the certificates, the CAs or the PSK of both sides";
    TooManyConnections, "too-many-connections", "find who opens them, or raise the limit";
    WrongKey, "wrong-tacacs-key", "the key is probably not the same on both sides";
    Unobfuscated, "unobfuscated", "give the device its key, or use TLS";
    Unsupported, "unsupported-tacacs-option", "set the device up to ask in another way";
    Stalled, "connection-stalled", "check the peer and the network, or raise stall_timeout";
}

impl Discard {
    /// For a request that gets no reply because of its backends, and not by anyone's decision.
    #[inline]
    pub(crate) fn of_silence(reason: &Reason) -> Option<Self> {
        match reason {
            Reason::Overload(_) => Some(Self::Overloaded),
            Reason::Outage(_) => Some(Self::BackendDown),
            _ => None,
        }
    }

    /// RFC 6613 section 2.6.4.
    pub(crate) fn closes_connection(self) -> bool {
        matches!(self, Self::WrongAuthenticator | Self::WrongSignature)
    }
}

struct Tally {
    count: AtomicU64,
    window: Mutex<Option<(Instant, Vec<IpAddr>)>>,
}

static TALLIES: [Tally; DESCRIPTIONS.len()] = [const {
    Tally {
        count: AtomicU64::new(0),
        window: Mutex::new(None),
    }
}; DESCRIPTIONS.len()];

/// Counts the discard, and logs it unless the like has just been logged.
#[cold]
pub(crate) fn discard(reason: Discard, from: SocketAddr, peer_name: &str, detail: &dyn Display) {
    let tally = &TALLIES[reason as usize];
    let total = tally.count.fetch_add(1, Ordering::Relaxed) + 1;
    if tally.may_log(from.ip(), Instant::now()) {
        let (name, remedy) = DESCRIPTIONS[reason as usize];
        log::warn!(reason = name, from:%, peer = peer_name, detail:%, remedy, total; "Discarded");
    }
}

/// How often a reason has applied since the start.
pub(crate) struct Total {
    pub(crate) reason: &'static str,
    pub(crate) remedy: &'static str,
    pub(crate) count: u64,
}

pub(crate) fn discard_totals() -> impl Iterator<Item = Total> {
    let each = DESCRIPTIONS.iter().zip(&TALLIES);
    each.map(|(&(reason, remedy), tally)| Total {
        reason,
        remedy,
        count: tally.count.load(Ordering::Relaxed),
    })
}

impl Tally {
    fn may_log(&self, address: IpAddr, now: Instant) -> bool {
        let mut window = self.window.lock();
        window.take_if(|(opened, _)| now.duration_since(*opened) >= WINDOW);
        let (_, logged) = window.get_or_insert((now, Vec::new()));
        let is_news = logged.len() < MAX_ADDRESSES && !logged.contains(&address);
        if is_news {
            logged.push(address);
        }
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_logged_once_in_each_window() {
        let tally = Tally {
            count: AtomicU64::new(0),
            window: Mutex::new(None),
        };
        let (start, address) = (Instant::now(), |last| IpAddr::from([192, 0, 2, last]));
        assert_eq!(
            (0..100)
                .filter(|_| tally.may_log(address(0), start))
                .count(),
            1
        );
        let others = (1..100).filter(|&last| tally.may_log(address(last), start));
        assert_eq!(others.count(), MAX_ADDRESSES - 1);
        assert!(tally.may_log(address(0), start + WINDOW));
    }
}
