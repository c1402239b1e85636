//! radiusd.toml.

use toml::Table;

use super::layout::Layout;
use crate::clients::Client;
use crate::entry::Entry;
use crate::findings::Weight;
use crate::instance::{Carried, File};
use crate::listeners::Listener;
use crate::modules::EMPTY_SITE;
use crate::proxy::Proxy;
use crate::sites::Sections;
use crate::{Imported, REPORT_FILE};

#[derive(Default)]
pub(crate) struct MainFile(Layout);

impl MainFile {
    pub(crate) fn add_server(&mut self, server: &Entry) {
        if !server.table.is_empty() {
            self.0.table(&["server"], &server.table, None);
        }
    }

    pub(crate) fn add_listeners(&mut self, listeners: &[Listener], main_site: &str) {
        for Listener { entry, site, .. } in listeners {
            let mut table = entry.table.clone();
            if site != main_site {
                table.insert("site".into(), site.as_str().into());
            }
            self.0.element("listen", &table, source_of(entry));
        }
    }

    pub(crate) fn add_clients(&mut self, clients: &[Client]) {
        let comment = "The devices that may ask. Each may use every listener.";
        self.add_all(
            "clients",
            clients.iter().map(|client| &client.entry),
            comment,
        );
    }

    pub(crate) fn add_sections(&mut self, sections: &Sections) {
        if let Some(main) = &sections.main {
            self.0
                .comment("The modules that each stage of a request runs, in order.");
            self.0.table(&["sections"], &main.table, source_of(main));
        }
        let comment =
            "The same for a listener that has a `site`, and for the inner request of an EAP login.";
        self.add_all("sites", &sections.others, comment);
    }

    pub(crate) fn add_modules(&mut self, instances: &[Carried]) {
        let with_settings = instances
            .iter()
            .filter(|instance| !instance.table.is_empty());
        for (index, instance) in with_settings.enumerate() {
            if index == 0 {
                self.0.comment(
                    "A module that is listed above and has no table here runs with its defaults.",
                );
            }
            self.0
                .table(&["modules", &instance.name], &instance.table, None);
        }
    }

    pub(crate) fn add_proxy(&mut self, proxy: &Proxy) {
        self.add_all(
            "realms",
            &proxy.realms,
            "A realm with a pool is proxied, and one without is local.",
        );
        self.add_all(
            "pools",
            &proxy.pools,
            "The servers that stand in for one another.",
        );
        self.add_all(
            "home_servers",
            &proxy.homes,
            "The servers that requests are proxied to.",
        );
    }

    fn add_all<'a>(
        &mut self,
        kind: &str,
        entries: impl IntoIterator<Item = &'a Entry>,
        comment: &str,
    ) {
        for (index, entry) in entries.into_iter().enumerate() {
            if index == 0 {
                self.0.comment(comment);
            }
            self.0
                .table(&[kind, &entry.name], &entry.table, source_of(entry));
        }
    }

    /// Puts what is unresolved at the top.
    pub(crate) fn finish(self, imported: &Imported) -> File {
        let mut head = Layout(format!(
            "# radgate's main file, imported from FreeRADIUS {}. {REPORT_FILE} lists what is different.\n\
             # `radgate check` reports every mistake, SIGHUP reloads, and radgate-configuration(5) has all the keys.\n\
             version = 1\n",
            imported.version
        ));
        let blocking = imported
            .findings
            .iter()
            .filter(|found| found.weight == Weight::Blocking);
        for (index, finding) in blocking.enumerate() {
            if index == 0 {
                head.comment(
                    "Each of these could let in someone who was refused before, so radgate does not start.\n\
                     Deal with it, and then remove its table.",
                );
            }
            let fields = [
                ("from", &finding.place.to_string()),
                ("what", &finding.what),
                ("instead", &finding.instead),
            ];
            let table = fields.map(|(key, text)| (key.to_owned(), text.as_str().into()));
            head.element("unresolved", &Table::from_iter(table), None);
        }
        File {
            path: "radiusd.toml".into(),
            content: (head.0 + &self.0.0).into(),
            is_secret: true,
        }
    }
}

fn source_of(entry: &Entry) -> Option<String> {
    Some(match &*entry.name {
        EMPTY_SITE => "the place for rules about logins by certificate".into(),
        _ => format!("from {}", entry.place),
    })
}
