//! A realm of ours has one pool. Where accounting went another way, a policy sends it there.

use radgate_pipeline::{Realm, Section};
use radgate_radius::text::escaped;
use toml::{Table, Value};

use super::Proxy;
use crate::instance::{Carried, File};
use crate::sites::Sections;

const INSTANCE: &str = "accounting-routes";
const FILE: &str = "accounting-routes.txt";

impl Proxy {
    pub(crate) fn route_accounting(&self, sections: &mut Sections) -> Option<Carried> {
        if self.detours.is_empty() {
            return None;
        }
        let mut is_listed = false;
        for site in sections.main.iter_mut().chain(&mut sections.others) {
            if !site.table.contains_key("preacct") {
                continue;
            }
            let list = site
                .table
                .entry("accounting")
                .or_insert(Value::Array(Vec::new()));
            if let Value::Array(entries) = list {
                // At the head, where no `return` can skip it.
                entries.insert(0, INSTANCE.into());
                is_listed = true;
            }
        }
        is_listed.then(|| Carried {
            name: INSTANCE.into(),
            table: Table::from_iter([
                ("type".into(), "policy".into()),
                ("filename".into(), FILE.into()),
            ]),
            files: vec![File {
                path: FILE.into(),
                content: self.policy().into(),
                is_secret: false,
            }],
            sections: vec![Section::Accounting],
        })
    }

    fn policy(&self) -> String {
        let mut arms = Vec::new();
        for (realm, pool) in &self.detours {
            let target = pool.as_deref().map_or("LOCAL".into(), Realm::name_for_pool);
            let (realm, target) = (literal(realm), literal(&target.replace('%', "%%")));
            arms.push(format!(
                "if (control:Proxy-To-Realm == {realm}) {{
        control = {{ Proxy-To-Realm := {target} }}
    }}"
            ));
        }
        format!(
            "# The realms whose accounting does not go to the pool that takes their logins.
policy accounting {{
    {}
    return noop
}}
",
            arms.join(" else ")
        )
    }
}

fn literal(text: &str) -> String {
    format!("\"{}\"", escaped(text.as_bytes()))
}
