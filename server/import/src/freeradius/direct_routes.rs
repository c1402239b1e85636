//! Home-Server-Pool and Home-Server-Name, which send a request on without a realm. Each becomes
//! `Proxy-To-Realm := "pool:NAME"`.

use radgate_pipeline::{ListName, Realm};

use super::tree::{Block, Quote, Setting};
use super::xlat::split_list;

pub(crate) struct DirectRoute<'a> {
    pub(crate) setting: &'a Setting,
    /// It names a home server, for which a pool has to be made.
    pub(crate) is_to_server: bool,
}

impl<'a> DirectRoute<'a> {
    /// `None` unless it sets one of the two attributes to a name that is written out.
    pub(crate) fn read(setting: &'a Setting) -> Option<Self> {
        let (list, name) = split_list(&setting.name);
        let is_to_server = match &*name.to_ascii_lowercase() {
            "home-server-pool" => false,
            "home-server-name" => true,
            _ => return None,
        };
        let value = setting.value.as_ref()?;
        let is_plain = matches!(list, None | Some(ListName::Control))
            && matches!(&*setting.operator, "=" | ":=")
            && value.quote != Quote::Back
            && !value.raw.contains(['%', '&']);
        is_plain.then_some(Self {
            setting,
            is_to_server,
        })
    }

    pub(crate) fn pool(&self) -> String {
        let prefix = if self.is_to_server { "only-" } else { "" };
        format!("{prefix}{}", self.setting.text())
    }

    /// The value of Proxy-To-Realm.
    pub(crate) fn realm(&self) -> String {
        Realm::name_for_pool(&self.pool())
    }
}

/// Those in the sections and the policies, each with whether it stands in a section for accounting.
pub(crate) fn find(block: &Block, is_accounting: bool) -> Vec<(DirectRoute<'_>, bool)> {
    let is_accounting = is_accounting || matches!(&*block.name, "preacct" | "accounting");
    let own = block.inner_settings().filter_map(DirectRoute::read);
    let inner = block.inner_blocks().flat_map(|it| find(it, is_accounting));
    own.map(|route| (route, is_accounting))
        .chain(inner)
        .collect()
}
