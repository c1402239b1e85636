//! `update` blocks.

use radgate_pipeline::ListName;
use radgate_radius::text::escaped;
use radgate_radius::{DataType, known};

use super::analysis::TunnelSide;
use super::comparison::{existence, zero_if_empty};
use super::operand::{Operand, Reference, quoted};
use super::scope::Scope;
use super::statement::{Statement, Step};
use crate::findings::{Impact, Unsupported, unsupported};
use crate::freeradius::direct_routes::DirectRoute;
use crate::freeradius::tree::{Block, Item, Quote, Setting, Value};
use crate::freeradius::xlat::{list_named, split_list};

/// Nobody gets in, or gets more, for the lack of one of these.
const MESSAGES: [&str; 3] = [
    "Reply-Message",
    "Module-Failure-Message",
    "Module-Success-Message",
];
const REWRITE: &str = "write the edit in the policy language";

impl Scope<'_> {
    pub(super) fn update(&self, block: &Block) -> Result<Vec<Statement>, Unsupported> {
        let name = block
            .argument
            .as_ref()
            .map_or("request".into(), Value::text);
        let name = name.trim_start_matches('&').trim_end_matches(':');
        let Some(list) = list_named(name) else {
            let cause = Unsupported {
                what: format!("radgate has no list `{}`", escaped(name.as_bytes())),
                instead: "to send a CoA or Disconnect request, list the module `coa` or \
                          `disconnect`"
                    .into(),
            };
            if name != "coa" && name != "disconnect" {
                return Err(cause);
            }
            return Ok(vec![self.leave_out(
                Impact::LeftOut,
                &block.place,
                cause,
                Vec::new(),
            )]);
        };
        let mut edits = Vec::new();
        for item in &block.items {
            let translated = match item {
                Item::Setting(setting) => self.assignment(setting, list, name),
                Item::Block(_) => unsupported("a block inside `update` cannot be read", REWRITE),
            };
            match (translated, edits.last_mut()) {
                (Ok(Statement::Edit(list, more)), Some(Statement::Edit(last, items)))
                    if list == *last =>
                {
                    items.extend(more);
                }
                (Ok(statement), _) => edits.push(statement),
                (Err(cause), _) => {
                    let is_message = matches!(item, Item::Setting(setting)
                        if MESSAGES.contains(&split_list(&setting.name).1)
                            // A program that fails makes the section fail.
                            && setting.value.as_ref().is_none_or(|value| value.quote != Quote::Back));
                    let impact = if is_message {
                        Impact::LeftOut
                    } else {
                        self.impact()
                    };
                    edits.push(self.leave_out(impact, item.place(), cause, Vec::new()));
                }
            }
        }
        Ok(edits)
    }

    fn assignment(
        &self,
        setting: &Setting,
        default: ListName,
        written_list: &str,
    ) -> Result<Statement, Unsupported> {
        let Some(value) = &setting.value else {
            return unsupported("this line of `update` has no value", REWRITE);
        };
        if let (Some(list), "") = split_list(&setting.name) {
            return self.copy_list(setting, list, value);
        }
        if let Some(route) = DirectRoute::read(setting) {
            let item = format!(
                "Proxy-To-Realm {} {}",
                setting.operator,
                quoted(&route.realm())
            );
            return Ok(Statement::Edit(ListName::Control, vec![item]));
        }
        let target = self.reference(&setting.name, default)?;
        let list = self.editable(target.list, setting)?;
        self.check_effect(&target, setting, written_list)?;
        let (mut name, mut operator) = (target.item(), &*setting.operator);
        match (target.index.as_deref(), operator) {
            (None, _) | (Some("*"), "!*" | "-=") => {}
            (Some(index), ":=" | "-=" | "!*") if index != "*" && index != "#" => {
                name += &format!("[{index}]");
            }
            _ => {
                return unsupported(
                    format!("`{operator}` cannot pick an instance by its position"),
                    "only `:=`, `-=` and `!*` can",
                );
            }
        }
        // Our `-=` keeps to one tag, and takes an empty value for every value. `!=` does neither.
        let is_filter = target.covers_tags() || value.raw.is_empty();
        if operator == "-=" && is_filter && !name.ends_with(']') && !value.raw.ends_with("[*]") {
            operator = "!=";
        }
        if let Some(source) = self.octets_for_string(&target, value)? {
            let item = format!("{name} {operator} \"%{{{source}}}\"");
            return Ok(Statement::If {
                arms: vec![(existence(&source), vec![Statement::Edit(list, vec![item])])],
                otherwise: Vec::new(),
            });
        }
        let value = match operator {
            "!*" => "ANY".into(),
            "=~" | "!~" => {
                let slashed = value
                    .raw
                    .strip_prefix('/')
                    .and_then(|rest| rest.rsplit_once('/'));
                let bare = slashed.filter(|_| value.quote == Quote::None);
                let (pattern, flags) = bare.unwrap_or((&value.raw, ""));
                if pattern.contains("%{") {
                    return unsupported("the regex of an edit cannot hold an expansion", REWRITE);
                }
                self.regex(pattern, flags)?
            }
            "=" | ":=" | "+=" | "^=" | "-=" | "==" | "!=" | "<" | "<=" | ">" | ">=" => {
                self.assigned(&target, operator, value)?
            }
            _ => return unsupported(format!("radgate has no operator `{operator}`"), REWRITE),
        };
        Ok(Statement::Edit(
            list,
            vec![format!("{name} {operator} {value}")],
        ))
    }

    /// The source, if this copies octets to a string. FreeRADIUS writes those in hex, and a copy
    /// of ours would keep the bytes.
    fn octets_for_string(
        &self,
        target: &Reference,
        value: &Value,
    ) -> Result<Option<Reference>, Unsupported> {
        if value.quote != Quote::None || target.attribute.data_type != DataType::String {
            return Ok(None);
        }
        match self.operand_for(target, value) {
            Ok(Operand::Reference(source)) if source.attribute.data_type == DataType::Octets => {
                if source.is_every_instance() {
                    let what = "every instance of octets cannot be copied to a string in hex";
                    return unsupported(what, "copy them in a `foreach`");
                }
                Ok(Some(source))
            }
            _ => Ok(None),
        }
    }

    /// Refuses an edit that we could make, but that would not do what it did.
    fn check_effect(
        &self,
        target: &Reference,
        setting: &Setting,
        written_list: &str,
    ) -> Result<(), Unsupported> {
        let id = target.attribute.id;
        if id == known::EAP_TYPE && target.list == ListName::Control {
            return unsupported(
                "control:EAP-Type does not hold a login to that method",
                "in post-auth, reject unless EAP-Type is the one that you want",
            );
        }
        let is_outward = written_list.starts_with("outer.") || setting.name.contains("outer.");
        if target.list == ListName::SessionState
            && self.context.side == TunnelSide::Inner
            && !is_outward
            && !id.is_server_side()
        {
            return unsupported(
                "a tunnel has no session-state of its own, so this could reach the NAS",
                "keep the value in a Tmp- attribute",
            );
        }
        Ok(())
    }

    fn assigned(
        &self,
        target: &Reference,
        operator: &str,
        value: &Value,
    ) -> Result<String, Unsupported> {
        Ok(match self.operand_for(target, value)? {
            Operand::Reference(source)
                if source.is_every_instance() && !["+=", "^=", "-="].contains(&operator) =>
            {
                return unsupported(
                    format!("`{operator}` cannot take every instance of an attribute"),
                    "remove the old instances with `!* ANY`, and add the new ones with `+=`",
                );
            }
            Operand::Reference(source) => format!("&{source}"),
            Operand::Literal(text) if text.is_empty() && operator == "-=" => {
                return unsupported(
                    "`-= \"\"` would remove every instance here, and not only empty ones",
                    "write `!= \"\"`",
                );
            }
            Operand::Literal(text) if text.is_empty() && target.is_integer() => "0".into(),
            Operand::Literal(text) => self.literal(&target.attribute, &text)?.replace('%', "%%"),
            Operand::Expanded(text) => quoted(&zero_if_empty(target, &text)),
        })
    }

    fn copy_list(
        &self,
        setting: &Setting,
        list: ListName,
        value: &Value,
    ) -> Result<Statement, Unsupported> {
        let operator = &*setting.operator;
        let source = Some(split_list(&value.raw)).filter(|_| value.quote == Quote::None);
        let list = self.editable(list, setting)?;
        match (operator, source) {
            ("!*", _) => Ok(Statement::Copy(format!("{list} := {{ }}"))),
            ("=" | ":=" | "+=" | "^=", Some((Some(source), "" | "[*]"))) => {
                self.check_readable(source)?;
                Ok(Statement::Copy(format!("{list} {operator} {source}")))
            }
            ("=" | "+=", None) if value.quote == Quote::Back => {
                let name = self.run(&value.text(), Some(list))?;
                let actions = [("ok", "noop"), ("default", "fail")];
                let actions = actions.map(|(code, action)| (code.into(), action.into()));
                Ok(Statement::Step(Step::Module(name, None), actions.into()))
            }
            _ => unsupported(
                "a list can only be filled from another list, or by a command",
                REWRITE,
            ),
        }
    }

    fn editable(&self, list: ListName, setting: &Setting) -> Result<ListName, Unsupported> {
        if list == ListName::OuterReply && self.context.analysis.uses_tunneled_reply {
            self.context.findings.replaced(
                &setting.place,
                "this edits the inner reply, which goes into the accept",
                "FreeRADIUS lost the edit with PEAP: see that you want it there too",
            );
            return Ok(ListName::Reply);
        }
        if list.is_outer() {
            return unsupported(
                format!("{list} cannot be edited from inside the tunnel"),
                "put the attribute into session-state, and read that in the outer site",
            );
        }
        Ok(list)
    }
}
