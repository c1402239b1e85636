//! Whom a live trace is for.

use radgate_radius::MacAddress;

/// A user's name, or a MAC address.
pub(super) struct Subject {
    /// In lower case.
    name: String,
    mac: Option<MacAddress>,
}

impl Subject {
    pub(super) fn new(text: &str) -> Self {
        Self {
            name: text.to_lowercase(),
            mac: MacAddress::parse_with_spaces(text.as_bytes()),
        }
    }

    pub(super) fn is_mac(&self) -> bool {
        self.mac.is_some()
    }

    pub(super) fn is_station(&self, station: &[u8]) -> bool {
        self.is_mac() && self.mac == MacAddress::parse_with_spaces(station)
    }

    /// `bob` is also `Bob@example.org` and `EXAMPLE\bob`. A device may log in under its address.
    pub(super) fn is_user(&self, name: &[u8]) -> bool {
        let Ok(name) = str::from_utf8(name) else {
            return false;
        };
        let is_same = |name: &str| {
            name.chars()
                .flat_map(char::to_lowercase)
                .eq(self.name.chars())
        };
        is_same(name)
            || name.rsplit_once('@').is_some_and(|(user, _)| is_same(user))
            || name.split_once('\\').is_some_and(|(_, user)| is_same(user))
            || self.is_station(name.as_bytes())
    }
}
