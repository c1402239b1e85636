//! RFC 3539 section 3.4, for one connection. No I/O here: the caller says what happened and when.

use std::time::Duration;

use tokio::time::Instant;

use super::health::HealthSettings;

pub(super) struct Watchdog {
    settings: HealthSettings,
    response_window: Duration,
    next: WatchdogAction,
    due: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WatchdogAction {
    Probe,
    /// Send new requests elsewhere.
    Suspect,
    Close,
}

impl Watchdog {
    pub(super) fn new(settings: HealthSettings, response_window: Duration, now: Instant) -> Self {
        Self {
            settings,
            response_window,
            next: WatchdogAction::Probe,
            due: now + settings.check_interval,
        }
    }

    pub(super) fn due(&self) -> Instant {
        self.due
    }

    /// Says whether the connection was suspect until now.
    pub(super) fn heard(&mut self, now: Instant) -> bool {
        self.due = now + self.settings.check_interval;
        std::mem::replace(&mut self.next, WatchdogAction::Probe) == WatchdogAction::Close
    }

    pub(super) fn advance(&mut self, now: Instant) -> Option<WatchdogAction> {
        if now < self.due {
            return None;
        }
        let (next, wait) = match self.next {
            WatchdogAction::Probe => (WatchdogAction::Suspect, self.response_window),
            WatchdogAction::Suspect | WatchdogAction::Close => {
                (WatchdogAction::Close, self.settings.zombie_period)
            }
        };
        self.due = now + wait;
        Some(std::mem::replace(&mut self.next, next))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_is_probed_then_suspected_then_ended() {
        let seconds = Duration::from_secs;
        let settings = HealthSettings {
            zombie_period: seconds(20),
            probes: true,
            check_interval: seconds(10),
            answers_to_revive: 3,
            revive_interval: seconds(60),
        };
        let start = Instant::now();
        let at = |second| start + seconds(second);
        let mut watchdog = Watchdog::new(settings, seconds(5), start);
        assert!(!watchdog.heard(at(9)));
        assert_eq!(watchdog.advance(at(18)), None);
        assert_eq!(watchdog.advance(at(19)), Some(WatchdogAction::Probe));
        assert_eq!(watchdog.advance(at(24)), Some(WatchdogAction::Suspect));
        assert!(watchdog.heard(at(30)));
        assert_eq!(watchdog.advance(at(40)), Some(WatchdogAction::Probe));
        assert_eq!(watchdog.advance(at(45)), Some(WatchdogAction::Suspect));
        assert_eq!(watchdog.advance(at(64)), None);
        assert_eq!(watchdog.advance(at(65)), Some(WatchdogAction::Close));
    }
}
