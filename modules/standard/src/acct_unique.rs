use radgate_pipeline::expansion::Template;
use radgate_pipeline::text::Table;
use radgate_pipeline::{Build, Code, Context, Module, ModuleType, Outcome, Request};
use radgate_radius::text::append_hex;
use radgate_radius::{Octets, Pair, known, md5};

pub(crate) const TYPE: ModuleType =
    ModuleType::new("acct_unique", build).with_default_instances(&["acct_unique"]);

/// NASes reuse Acct-Session-Id and private addresses, so neither is a key alone. These are the
/// fields that FreeRADIUS 3 hashes, so a session that is open during a move keeps its id.
const DEFAULT_KEY: &str = "%{User-Name},%{Acct-Session-Id},%{%{NAS-IPv6-Address}:-%{NAS-IP-Address}},\
                           %{NAS-Identifier},%{NAS-Port-Id},%{NAS-Port}";

/// Sets Acct-Unique-Session-Id to the MD5 of a key, in hex.
struct AcctUnique {
    key: Template,
}

fn build(_name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let key = build.template(table, "key", DEFAULT_KEY)?;
    Some(Box::new(AcctUnique { key }))
}

impl Module for AcctUnique {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let key = self.key.expand(context.scope(request));
        let mut id = Octets::new();
        append_hex(&md5(&[&key.text]), &mut id);
        request
            .lists
            .request
            .set(Pair::from_octets(known::ACCT_UNIQUE_SESSION_ID, id));
        Code::Ok.into()
    }
}
