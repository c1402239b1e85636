use radgate_pipeline::{Build, Code, Context, Module, ModuleType, Outcome, Realm, Request};
use radgate_radius::{PacketCode, Pair, known};
use radgate_source::Table;

use crate::entries::name_pair;

pub(crate) const TYPE: ModuleType = ModuleType::new("realm", build)
    .with_default_instances(&["suffix", "prefix", "ntdomain"])
    .safe_in_dry_run()
    .finding_no_users()
    .declaring_reply_items();

/// Splits the user name into a user and a realm, and routes the request by the realm.
struct RealmModule {
    realm_first: bool,
    delimiter: u8,
    ignore_default: bool,
    ignore_null: bool,
}

fn build(name: &str, table: &Table, _: &Build) -> Option<Box<dyn Module>> {
    let style = table
        .get("type")
        .and_then(|kind| kind.as_str())
        .filter(|kind| *kind != "realm");
    let (realm_first, delimiter) = match style.unwrap_or(name) {
        "ntdomain" => (true, b'\\'),
        "prefix" => (true, b'/'),
        _ => (false, b'@'),
    };
    let formats = [("suffix", false), ("prefix", true)];
    let format = table
        .get("format")
        .and_then(|format| format.choice(&formats));
    let given = table
        .get("delimiter")
        .and_then(|setting| match setting.string()?.as_bytes() {
            [byte] => Some(*byte),
            _ => {
                setting.error("`delimiter` must be one ASCII character");
                None
            }
        });
    Some(Box::new(RealmModule {
        realm_first: format.unwrap_or(realm_first),
        delimiter: given.unwrap_or(delimiter),
        ignore_default: table.boolean("ignore_default", false),
        ignore_null: table.boolean("ignore_null", false),
    }))
}

impl Module for RealmModule {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        self.route(context, request).unwrap_or(Code::Noop).into()
    }
}

impl RealmModule {
    fn route(&self, context: Context, request: &mut Request) -> Option<Code> {
        // The first instance that finds a realm decides.
        if request.lists.request.has(known::REALM) {
            return None;
        }
        let name = name_pair(request)?;
        let (user, realm_part) = self.split(&name.value);
        if realm_part.is_none() && self.ignore_null {
            return None;
        }
        let wanted = |realm: &&Realm| !(self.ignore_default && realm.is_default());
        let realm = context
            .pipeline
            .realms
            .for_user(realm_part)
            .filter(wanted)?;
        let shown = match realm_part {
            Some(part) if realm.is_pattern() => name.derive(known::REALM, part),
            _ => Pair::new(known::REALM, realm.name.as_bytes()),
        };
        let stripped = name.derive(known::STRIPPED_USER_NAME, user);

        let is_foreign_login = !realm.shares_users
            && realm.pool.is_some()
            && request.code == PacketCode::ACCESS_REQUEST;
        if realm.strip && is_foreign_login {
            request.name_for_home = Some(Box::new(stripped));
        } else if realm.strip {
            request.lists.request.set(stripped);
        }
        request.lists.request.push(shown);
        if realm.pool_for(request.code).is_none() {
            return Some(Code::Ok);
        }
        if !request.lists.control.has(known::PROXY_TO_REALM) {
            let route = Pair::new(known::PROXY_TO_REALM, realm.name.as_bytes());
            request.lists.control.push(route);
        }
        Some(Code::Updated)
    }

    /// The realm is the outermost part: after the last `@`, or before the first `/`.
    fn split<'n>(&self, name: &'n [u8]) -> (&'n [u8], Option<&'n [u8]>) {
        let is_delimiter = |byte: &u8| *byte == self.delimiter;
        if self.realm_first {
            if let Some(at) = name.iter().position(is_delimiter) {
                return (&name[at + 1..], Some(&name[..at]));
            }
        } else if let Some(at) = name.iter().rposition(is_delimiter) {
            return (&name[..at], Some(&name[at + 1..]));
        }
        (name, None)
    }
}
