//! The `authenticate` section, of which Auth-Type picks one entry.

use radgate_pipeline::{Code, Section};
use radgate_source::Place;
use toml::{Table, Value};

use super::policies::{group_text, site_text};
use super::scope::AUTH_TYPES;
use super::statement::{Statement, Step};
use super::translator::{Body, Site, Translator};
use crate::findings::Impact;
use crate::freeradius::modules::Instance;
use crate::freeradius::tree::{Block, Item};
use crate::output::plain_name;

impl Translator<'_> {
    pub(super) fn authenticate(&mut self, site: &mut Site, section: &Block) -> Vec<Value> {
        let mut entries = Vec::new();
        // A policy for an Auth-Type goes before any module that has the same name.
        let mut policies = Vec::new();
        for item in &section.items {
            let (name, place, body) = match item {
                Item::Block(block) if block.name.eq_ignore_ascii_case("Auth-Type") => {
                    let body = self.whole_body(site, Section::Authenticate, block);
                    (block.label(), &block.place, body)
                }
                // Without it, whoever has its Auth-Type is refused.
                Item::Setting(call)
                    if let Some(Instance::Missing { instead, .. }) = self
                        .context
                        .modules
                        .instance_in(&call.name, Section::Authenticate) =>
                {
                    let what = format!("the call of `{}` is left out", call.name);
                    self.context.findings.left_out(&call.place, what, instead);
                    continue;
                }
                _ => {
                    let body = self.body(site, Section::Authenticate, section, &[item]);
                    let is_call = |each: &Statement| matches!(each, Statement::Step(..));
                    if !body.statements.iter().any(is_call) {
                        continue;
                    }
                    (
                        item.name().trim_start_matches('-').to_owned(),
                        item.place(),
                        body,
                    )
                }
            };
            if let Some(module) = self.sole_module(&name, &body) {
                let entry = self.entry(module, &body);
                if !entries.contains(&entry) {
                    entries.push(entry);
                }
                continue;
            }
            self.report_if_shadowed(&name, place, section);
            let name = plain_name(self.context.auth_type_of(&name).unwrap_or(&name));
            let group = group_text("authenticate", place, &body.statements);
            match self.instance_for(&name, &site_text(&[group], &body.calls)) {
                Some(instance) => policies.push(self.entry(instance, &body)),
                None => self.context.findings.add(
                    Impact::Blocking,
                    place,
                    format!("too many different sections are called `Auth-Type {name}`"),
                    "give this one another name, and import again",
                ),
            }
        }
        policies.extend(entries);
        policies
    }

    /// In 3.x, mschap picks the entry of its own name, which the stock site has too.
    fn report_if_shadowed(&self, auth_type: &str, place: &Place, section: &Block) {
        let lists_mschap = section.inner_settings().any(|call| call.name == "mschap");
        if lists_mschap && auth_type.eq_ignore_ascii_case("MS-CHAP") && !self.context.is_version_2 {
            self.context.findings.blocking(
                place,
                "this block now also runs for the logins that went to the bare `mschap`",
                "see that it suits every MS-CHAP login",
            );
        }
    }

    /// FreeRADIUS accepts only on `ok`.
    fn entry(&self, instance: String, body: &Body) -> Value {
        let gives_updated = |statement: &Statement| match statement {
            Statement::Step(Step::Module(name, None), _) => {
                matches!(
                    self.context.modules.type_of(name),
                    Some("rest" | "exec" | "perl" | "python" | "python3")
                )
            }
            Statement::Step(step, _) => {
                matches!(
                    step,
                    Step::Code(Code::Updated) | Step::Policy(_) | Step::Module(..)
                )
            }
            _ => false,
        };
        if !body.statements.iter().any(|each| each.any(&gives_updated)) {
            return instance.into();
        }
        let mut table = Table::new();
        table.insert("module".into(), instance.into());
        table.insert("updated".into(), "reject".into());
        Value::Table(table)
    }

    /// The module, if the body only calls one that this Auth-Type picks anyway.
    fn sole_module(&self, auth_type: &str, body: &Body) -> Option<String> {
        let [Statement::Step(Step::Module(name, None), actions)] = &body.statements[..] else {
            return None;
        };
        let kind = self.context.modules.type_of(name);
        let is_its_method = AUTH_TYPES
            .iter()
            .any(|(known, method)| kind == Some(*known) && method.eq_ignore_ascii_case(auth_type));
        let is_picked = is_its_method || name.eq_ignore_ascii_case(auth_type);
        (is_picked && actions.is_empty()).then(|| name.clone())
    }

    /// An instance's name is its Auth-Type, in any letter case. So sites that do different things
    /// for one Auth-Type get different spellings of it.
    fn instance_for(&mut self, auth_type: &str, text: &str) -> Option<String> {
        let lower = auth_type.to_lowercase();
        let capitalised = (1..lower.len())
            .map(|length| format!("{}{}", lower[..length].to_uppercase(), &lower[length..]));
        let name = [auth_type.to_owned(), auth_type.to_uppercase()]
            .into_iter()
            .chain(capitalised)
            .find(|name| !self.policies.is_instance(name))?;
        let file = format!("auth-type-{lower}");
        self.policies.add_site_file(&name, &file, text);
        Some(name)
    }
}
