//! proxy.conf, as `[realms]`, `[pools]` and `[home_servers]`.

mod accounting;
mod homes;
mod pools;
mod realms;

use std::collections::BTreeMap;

use radgate_source::Place;

use crate::clients::Client;
use crate::entry::Entry;
use crate::findings::Weight;
use crate::names::Names;
use crate::reader::Reader;
use crate::tree::Block;

#[derive(Default)]
pub(crate) struct Proxy {
    pub(crate) realms: Vec<Entry>,
    pub(crate) pools: Vec<Entry>,
    pub(crate) homes: Vec<Entry>,
    /// The realms whose accounting does not follow their logins, each with its own pool if any.
    detours: Vec<(String, Option<String>)>,
}

/// Pools and home servers are converted when a realm first needs them.
struct Converter<'a> {
    root: &'a Block,
    reader: &'a Reader<'a>,
    clients: &'a [Client],
    proxy: Proxy,
    home_blocks: Blocks<'a>,
    pool_blocks: Blocks<'a>,
    /// Our name for the block at each place, or `None` if it is left out.
    converted: BTreeMap<Place, Option<String>>,
    /// Our name for each server that a realm names directly, by its settings.
    old_homes: BTreeMap<String, String>,
    home_names: Names,
    pool_names: Names,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Traffic {
    Logins,
    Accounting,
}

/// By name. One for logins and one for accounting may share it.
type Blocks<'a> = BTreeMap<String, Vec<&'a Block>>;

pub(crate) fn convert(root: &Block, clients: &[Client], reader: &Reader) -> Proxy {
    let mut converter = Converter {
        root,
        reader,
        clients,
        proxy: Proxy::default(),
        home_blocks: by_name(root, &["home_server"]),
        pool_blocks: by_name(root, &["home_server_pool", "server_pool"]),
        converted: BTreeMap::new(),
        old_homes: BTreeMap::new(),
        home_names: Names::default(),
        pool_names: Names::default(),
    };
    converter.realms();
    let blocks = converter
        .home_blocks
        .values()
        .chain(converter.pool_blocks.values());
    for block in blocks.flatten().filter(|block| !block.is_read.get()) {
        let what = format!(
            "no realm sends requests to `{} {}`",
            block.name,
            block.label()
        );
        reader.findings.left_out(
            &block.place,
            what,
            "add it to radiusd.toml if a policy is to choose it",
        );
        block.mark_all_read();
    }
    for settings in root.blocks("proxy") {
        let instead = "add the DEFAULT realm's servers to the end of each pool";
        reader.findings.lacks(
            Weight::LeftOut,
            settings.enabled(&["default_fallback"]),
            instead,
        );
    }
    converter.proxy
}

fn by_name<'a>(root: &'a Block, kinds: &[&str]) -> Blocks<'a> {
    let mut blocks = Blocks::new();
    for block in root
        .inner_blocks()
        .filter(|block| kinds.contains(&&*block.name))
    {
        blocks.entry(block.label()).or_default().push(block);
    }
    blocks
}
