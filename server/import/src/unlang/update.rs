//! `update` blocks.

use radgate_pipeline::ListName;
use radgate_radius::known;
use radgate_radius::text::escaped;

use super::comparison::zero_if_empty;
use super::operand::{Operand, Reference, list_named, quoted, split_list};
use super::statement::Statement;
use super::survey::Side;
use super::walk::Walk;
use super::{Result, refuse};
use crate::findings::Weight;
use crate::tree::{Block, Item, Quote, Setting, Value};

/// Nobody gets in, or gets more, for the lack of one of these.
const MESSAGES: [&str; 3] = [
    "Reply-Message",
    "Module-Failure-Message",
    "Module-Success-Message",
];
const REWRITE: &str = "write the edit in the policy language";

impl Walk<'_, '_> {
    pub(super) fn update(&mut self, block: &Block) -> Result<Vec<Statement>> {
        let name = block
            .argument
            .as_ref()
            .map_or("request".into(), Value::text);
        let name = name.trim_start_matches('&').trim_end_matches(':');
        let Some(list) = list_named(name) else {
            let refusal = super::Refusal {
                what: format!("radgate has no list `{}`", escaped(name.as_bytes())),
                instead: "to send a CoA or Disconnect request, list the module `coa` or \
                          `disconnect`"
                    .into(),
            };
            if name != "coa" && name != "disconnect" {
                return Err(refusal);
            }
            return Ok(vec![self.gap(
                Weight::LeftOut,
                &block.place,
                refusal,
                Vec::new(),
            )]);
        };
        let mut edits = Vec::new();
        for item in &block.items {
            let translated = match item {
                Item::Setting(setting) => self.assignment(setting, list, name),
                Item::Block(_) => refuse("a block inside `update` cannot be read", REWRITE),
            };
            match (translated, edits.last_mut()) {
                (Ok(Statement::Edit(list, more)), Some(Statement::Edit(last, items)))
                    if list == *last =>
                {
                    items.extend(more);
                }
                (Ok(statement), _) => edits.push(statement),
                (Err(refusal), _) => {
                    let is_message = matches!(item, Item::Setting(setting)
                        if MESSAGES.contains(&split_list(&setting.name).1)
                            // A program that fails makes the section fail.
                            && setting.value.as_ref().is_none_or(|value| value.quote != Quote::Back));
                    let weight = if is_message {
                        Weight::LeftOut
                    } else {
                        self.weight()
                    };
                    edits.push(self.gap(weight, item.place(), refusal, Vec::new()));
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
    ) -> Result<Statement> {
        let Some(value) = &setting.value else {
            return refuse("this line of `update` has no value", REWRITE);
        };
        if let (Some(list), "") = split_list(&setting.name) {
            return self.copy_list(setting, list, value);
        }
        let target = self.reference(&setting.name, default)?;
        let list = self.editable(target.list, setting)?;
        self.check_effect(&target, setting, written_list)?;
        let is_whole = target.index.is_none()
            || (target.is_every_instance() && ["!*", "-="].contains(&&*setting.operator));
        if !is_whole {
            return refuse(
                "an edit cannot pick an instance by its position",
                "remove the instance by its value, with `-=` or `!~`",
            );
        }
        let (name, operator) = (target.item(), &*setting.operator);
        let value = match operator {
            "!*" => "ANY".into(),
            "=~" | "!~" => {
                let slashed = value
                    .raw
                    .strip_prefix('/')
                    .and_then(|rest| rest.rsplit_once('/'));
                let bare = slashed.filter(|_| value.quote == Quote::None);
                let (pattern, flags) = bare.unwrap_or((&value.raw, ""));
                self.regex(pattern, flags)?
            }
            "=" | ":=" | "+=" | "^=" | "-=" | "==" | "!=" | "<" | "<=" | ">" | ">=" => {
                self.assigned(&target, operator, value)?
            }
            _ => return refuse(format!("radgate has no operator `{operator}`"), REWRITE),
        };
        Ok(Statement::Edit(
            list,
            vec![format!("{name} {operator} {value}")],
        ))
    }

    /// Refuses an edit that we could make, but that would not do what it did.
    fn check_effect(
        &self,
        target: &Reference,
        setting: &Setting,
        written_list: &str,
    ) -> Result<()> {
        let id = target.attribute.id;
        if id == known::EAP_TYPE && target.list == ListName::Control {
            return refuse(
                "control:EAP-Type does not hold a login to that method",
                "in post-auth, reject unless EAP-Type is the one that you want",
            );
        }
        let is_outward = written_list.starts_with("outer.") || setting.name.contains("outer.");
        if target.list == ListName::SessionState
            && self.translator.side == Side::Inner
            && !is_outward
            && !id.is_server_side()
        {
            return refuse(
                "a tunnel has no session-state of its own, so this could reach the NAS",
                "keep the value in a Tmp- attribute",
            );
        }
        Ok(())
    }

    fn assigned(&self, target: &Reference, operator: &str, value: &Value) -> Result<String> {
        Ok(match self.operand_for(target, value)? {
            Operand::Reference(source)
                if source.is_every_instance() && !["+=", "^=", "-="].contains(&operator) =>
            {
                return refuse(
                    format!("`{operator}` cannot take every instance of an attribute"),
                    "remove the old instances with `!* ANY`, and add the new ones with `+=`",
                );
            }
            Operand::Reference(source) => format!("&{source}"),
            Operand::Literal(text) if text.is_empty() && operator == "-=" => {
                return refuse(
                    "`-= \"\"` would remove every instance here, and not only empty ones",
                    "write `!= \"\"`",
                );
            }
            Operand::Literal(text) => self.literal(&target.attribute, &text)?.replace('%', "%%"),
            Operand::Expanded(text) => quoted(&zero_if_empty(target, &text)),
        })
    }

    fn copy_list(&self, setting: &Setting, list: ListName, value: &Value) -> Result<Statement> {
        let operator = &*setting.operator;
        let source = Some(split_list(&value.raw)).filter(|_| value.quote == Quote::None);
        let list = self.editable(list, setting)?;
        match (operator, source) {
            ("!*", _) => Ok(Statement::Copy(format!("{list} := {{ }}"))),
            ("=" | ":=" | "+=", Some((Some(source), "" | "[*]"))) => {
                self.check_readable(source)?;
                Ok(Statement::Copy(format!("{list} {operator} {source}")))
            }
            _ => refuse(
                "a list can only be filled from another list",
                "to take attributes from a program, list an `exec` module",
            ),
        }
    }

    fn editable(&self, list: ListName, setting: &Setting) -> Result<ListName> {
        if list == ListName::OuterReply && self.translator.survey.uses_tunneled_reply {
            self.translator.findings.replaced(
                &setting.place,
                "this edits the inner reply, which goes into the accept",
                "FreeRADIUS lost the edit with PEAP: see that you want it there too",
            );
            return Ok(ListName::Reply);
        }
        if list.is_outer() {
            return refuse(
                format!("{list} cannot be edited from inside the tunnel"),
                "put the attribute into session-state, and read that in the outer site",
            );
        }
        Ok(list)
    }
}
