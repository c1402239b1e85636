//! Virtual servers, as `[sections]` and `[sites.NAME]`.

use radgate_pipeline::Section;

use super::modules::Modules;
use super::reader::Reader;
use super::tree::Block;
use super::unlang::{Translator, is_section_name};
use crate::output::{CERTIFICATE_SITE, ConfigTable, DEFAULT_SITE, ModuleConfig, Sections};

pub(crate) struct Sites<'a> {
    root: &'a Block,
    reader: &'a Reader<'a>,
    /// In 2.x, the root is one of them.
    pub(crate) servers: Vec<Server<'a>>,
    /// What runs where nothing names a server.
    pub(crate) unnamed: String,
    /// Those that clients, pools and spools name.
    pub(crate) wanted: Vec<String>,
    /// Whether a stored or a dynamic client may name the one that becomes `[sections]`.
    pub(crate) main_may_be_named: bool,
}

pub(crate) struct Server<'a> {
    pub(crate) name: String,
    pub(crate) block: &'a Block,
}

impl<'a> Sites<'a> {
    pub(crate) fn new(root: &'a Block, reader: &'a Reader<'a>) -> Self {
        let blocks = root.blocks("server");
        let is_taken = blocks.iter().any(|block| block.label() == DEFAULT_SITE);
        let root_has_sections = root
            .inner_blocks()
            .any(|block| is_section_name(&block.name));
        let has_unnamed = root_has_sections || blocks.iter().any(|block| block.argument.is_none());
        let unnamed = if is_taken && has_unnamed {
            "unnamed"
        } else {
            DEFAULT_SITE
        };
        let mut servers: Vec<Server> = Vec::new();
        for block in blocks.into_iter().chain(root_has_sections.then_some(root)) {
            let name = block
                .argument
                .as_ref()
                .map_or(unnamed.into(), |name| name.text());
            if let Some(first) = servers.iter().find(|server| server.name == name) {
                let what = format!(
                    "the virtual server `{name}` is at {} too",
                    first.block.place
                );
                let instead = "only that one is imported: see that it is the one that ran";
                reader.findings.blocking(&block.place, what, instead);
                mark_sections_read(block);
            } else {
                servers.push(Server { name, block });
            }
        }
        Self {
            root,
            reader,
            servers,
            unnamed: unnamed.into(),
            wanted: Vec::new(),
            main_may_be_named: false,
        }
    }

    pub(crate) fn find(&self, name: &str) -> Option<&'a Block> {
        let server = self.servers.iter().find(|server| server.name == name)?;
        Some(server.block)
    }

    /// Only what a request can reach is translated, so nothing else can block.
    pub(crate) fn translate(
        &self,
        listener_sites: Vec<String>,
        modules: &Modules,
    ) -> (Sections, Vec<ModuleConfig>) {
        let mut translator = Translator::new(self.root, modules, self.reader);
        let mut names = listener_sites;
        names.sort_by_key(|name| *name != self.unnamed);
        if names.is_empty() && self.find(&self.unnamed).is_some() {
            names.push(self.unnamed.clone());
        }
        let has_main = !names.is_empty();
        names.extend(self.wanted.iter().cloned());

        let mut sites: Vec<ConfigTable> = Vec::new();
        let is_in = |sites: &[ConfigTable], name: &str| sites.iter().any(|site| site.name == name);
        // Translating a site may bring in an eap instance, and that its inner site.
        while let Some(name) = names
            .iter()
            .cloned()
            .chain(modules.inner_sites().cloned())
            .find(|name| !is_in(&sites, name))
        {
            let block = self.find(&name);
            let mut site = ConfigTable::new(&name, &block.unwrap_or(self.root).place);
            match block {
                Some(block) => site.table = translator.site(&name, block),
                None if name == CERTIFICATE_SITE => {}
                None => {
                    let what = format!("there is no virtual server `{name}`, so its site is empty");
                    self.reader
                        .findings
                        .blocking(&site.place, what, "enable it, and import again");
                }
            }
            sites.push(site);
        }
        for Server { name, block } in &self.servers {
            if !is_in(&sites, name) {
                let what = format!(
                    "no listener, client, realm or tunnel leads to the virtual server `{name}`"
                );
                let instead = "if it is needed, give it a `listen` block and import again";
                self.reader.findings.left_out(&block.place, what, instead);
                mark_sections_read(block);
            }
        }
        let mut main = has_main.then(|| sites.remove(0));
        for name in modules
            .inner_sites()
            .filter(|name| *name != CERTIFICATE_SITE)
        {
            let inner = sites.iter_mut().find(|site| site.name == *name);
            if let (Some(inner), Some(outer)) = (inner, &main) {
                self.share_proxy_sections(inner, outer);
            }
        }
        // `inner_site` can name only a table of `[sites]`.
        if let Some(main) = main
            .as_ref()
            .filter(|main| modules.inner_sites().any(|name| *name == main.name))
        {
            let mut copy = ConfigTable::new(&main.name, &main.place);
            copy.table.clone_from(&main.table);
            sites.push(copy);
        }
        if let Some(main) = &mut main
            && main.name != DEFAULT_SITE
            && (self.main_may_be_named || self.wanted.contains(&main.name))
        {
            main.put("name", main.name.clone());
        }
        (
            Sections {
                main,
                others: sites,
            },
            translator.finish(),
        )
    }

    /// FreeRADIUS proxies an inner request through the sections of the outer site.
    fn share_proxy_sections(&self, inner: &mut ConfigTable, outer: &ConfigTable) {
        for section in [
            Section::PreProxy,
            Section::PostProxy,
            Section::PostProxyFail,
        ] {
            let own = match outer.table.get(section.name()) {
                Some(list) => inner.table.insert(section.name().into(), list.clone()),
                None => inner.table.remove(section.name()),
            };
            if own.is_some_and(|own| Some(&own) != outer.table.get(section.name())) {
                let what = format!(
                    "an inner request runs the {section} of `{}`, as it did",
                    outer.name
                );
                self.reader.findings.not_needed(&inner.place, what);
            }
        }
    }
}

fn mark_sections_read(server: &Block) {
    let is_section = |name: &str| is_section_name(name) || matches!(name, "dhcp" | "vmps");
    let sections = server
        .inner_blocks()
        .filter(|block| is_section(&block.name));
    sections.for_each(Block::mark_all_read);
}
