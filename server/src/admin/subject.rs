//! Whom a live trace is for.

/// A user's name, or a MAC address.
pub(super) struct Subject {
    /// In lower case.
    name: String,
    mac: Option<u64>,
}

impl Subject {
    pub(super) fn new(text: &str) -> Self {
        Self {
            name: text.to_lowercase(),
            mac: mac_address(text.as_bytes()),
        }
    }

    pub(super) fn is_mac(&self) -> bool {
        self.mac.is_some()
    }

    pub(super) fn is_station(&self, station: &[u8]) -> bool {
        self.is_mac() && self.mac == mac_address(station)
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

fn without_separators(text: &[u8]) -> impl Iterator<Item = char> {
    let kept = text.iter().filter(|byte| !b"-:. ".contains(byte));
    kept.map(|byte| char::from(byte.to_ascii_lowercase()))
}

fn mac_address(text: &[u8]) -> Option<u64> {
    let (mut address, mut length) = (0, 0);
    for digit in without_separators(text) {
        address = address << 4 | u64::from(digit.to_digit(16)?);
        length += 1;
    }
    (length == 12).then_some(address)
}
