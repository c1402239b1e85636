use super::{Homes, Standing};
use crate::config::{HomeSettings, HostAndPort};

/// How one port of a home server is doing.
pub(crate) struct Condition<'a> {
    pub(crate) settings: &'a HomeSettings,
    /// `auth` or `acct`.
    pub(crate) service: &'static str,
    pub(crate) address: &'a HostAndPort,
    pub(crate) standing: Standing,
    pub(crate) outstanding: usize,
    position: usize,
}

impl Homes {
    pub(crate) fn conditions(&self) -> impl Iterator<Item = Condition<'_>> {
        self.homes.iter().enumerate().flat_map(|(position, home)| {
            let settings = &*home.settings;
            let ports = [
                ("auth", &settings.auth_address, &home.auth),
                ("acct", &settings.acct_address, &home.acct),
            ];
            ports.map(|(service, address, endpoint)| Condition {
                settings,
                service,
                address,
                standing: endpoint.standing(),
                outstanding: endpoint.outstanding(),
                position,
            })
        })
    }

    pub(crate) fn pools_of(&self, home: &Condition) -> Vec<String> {
        let pools = self
            .pools
            .iter()
            .filter(|pool| pool.members.contains(&home.position));
        pools.map(|pool| pool.name.to_string()).collect()
    }
}

impl Standing {
    pub(crate) const ALL: [Self; 3] = [Self::Alive, Self::Zombie, Self::Dead];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Alive => "alive",
            Self::Zombie => "suspect",
            Self::Dead => "dead",
        }
    }
}
