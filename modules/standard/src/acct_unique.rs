use radgate_pipeline::accounting::{digest, id_from_class};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Build, Code, Context, Module, ModuleType, Outcome, Request};
use radgate_radius::{Pair, known};
use radgate_source::Table;

pub(crate) const TYPE: ModuleType = ModuleType::new("acct_unique", build)
    .with_default_instances(&["acct_unique"])
    .safe_in_dry_run()
    .finding_no_users()
    .declaring_reply_items();

/// NASes reuse Acct-Session-Id and private addresses, so neither is a key alone. These are the
/// fields that FreeRADIUS 3 hashes, so a session that is open during a move keeps its id.
const DEFAULT_KEY: &str = "%{User-Name},%{Acct-Session-Id},%{%{NAS-IPv6-Address}:-%{NAS-IP-Address}},\
                           %{NAS-Identifier},%{NAS-Port-Id},%{NAS-Port}";

/// Sets Acct-Unique-Session-Id to the MD5 of a key, in hex.
struct AcctUnique {
    key: Template,
    /// A `key` that the admin gave is the whole key.
    reads_class: bool,
}

fn build(_name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let key = build.template(table, "key", DEFAULT_KEY)?;
    let reads_class = table.get("key").is_none();
    Some(Box::new(AcctUnique { key, reads_class }))
}

impl Module for AcctUnique {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        // At a login, the id must be the one that the session's records will get.
        let proved_names = request.show_accounting_name();
        let id = id_from_class(&request.lists.request)
            .filter(|_| self.reads_class)
            .unwrap_or_else(|| digest(&self.key.expand(context.scope(request)).text));
        request.restore_names(proved_names);
        let id = Pair::new(known::ACCT_UNIQUE_SESSION_ID, id);
        request.lists.request.set(id);
        Code::Ok.into()
    }
}
