//! Calls of modules and of named policies.

use radgate_pipeline::{Code, Section};
use radgate_radius::text::escaped;
use radgate_source::Place;

use super::statement::{Actions, Statement, Step};
use super::stock::{self, Stock};
use super::survey::{reads_captures, split_call};
use super::walk::Walk;
use super::{MAX_STATEMENTS, Refusal, Result, refuse};
use crate::findings::Weight;
use crate::instance::Instance;
use crate::tree::{Block, Item};

impl<'a> Walk<'_, 'a> {
    /// `next` is the item after the call, which may test its code.
    pub(super) fn call(
        &mut self,
        written: &str,
        mut actions: Actions,
        place: &Place,
        next: Option<&Item>,
    ) -> Result<Vec<Statement>> {
        let whole = written.trim_start_matches('-');
        // The stock `attr_filter.pre-proxy` is an instance's name.
        let (name, method) = match self.translator.modules.type_of(whole) {
            Some(_) => (whole, None),
            None => split_call(written),
        };
        let method = match method.map(Section::from_name) {
            None => self.method,
            Some(Some(method)) if Some(method) == self.section.variant_of() => self.section,
            Some(Some(method)) => method,
            Some(None) => {
                return refuse(
                    "radgate has no `session` method",
                    "list the `sessions` module, which enforces Simultaneous-Use",
                );
            }
        };
        if let Some((name, policy)) = self.policy_for(name, method) {
            return self.call_policy(&name, policy, method, actions);
        }
        let step = match self.translator.modules.instance_in(name, method) {
            Some(Instance::Always(code)) => Some(Step::Code(*code)),
            Some(Instance::Carried(module)) if module.sections.contains(&method) => {
                let modules = self.translator.modules;
                if let Some(kind) = modules.group_source(name).filter(|_| method.finds_users()) {
                    self.has_looked_up.push(kind.to_owned());
                }
                // There FreeRADIUS takes a 404 as `invalid`.
                let has_action = actions
                    .iter()
                    .any(|(code, _)| code == "notfound" || code == "default");
                if modules.type_of(name) == Some("rest")
                    && method == Section::PostAuth
                    && !has_action
                {
                    actions.push(("notfound".into(), "reject".into()));
                }
                let other = Some(method).filter(|method| *method != self.section);
                Some(Step::Module(module.name.clone(), other))
            }
            Some(Instance::Carried(_)) => None,
            Some(Instance::Missing { weight, instead }) => {
                let is_tested = !actions.is_empty() || next.is_some_and(mentions_a_code);
                let mut what = format!("the call of `{name}` is left out");
                if is_tested {
                    what += ", so what depended on its code now finds `noop`";
                }
                let instead = instead.clone();
                let refusal = Refusal { what, instead };
                let weight = if is_tested { Weight::Blocking } else { *weight };
                if weight == Weight::Blocking && self.weight() == Weight::Blocking {
                    let gap = self.gap(weight, place, refusal, Vec::new());
                    return Ok(vec![gap, Statement::Idle]);
                }
                let weight = weight.max(Weight::LeftOut);
                self.translator
                    .findings
                    .add(weight, place, refusal.what, refusal.instead);
                None
            }
            None if let Some(code) = Code::from_name(name) => Some(Step::Code(code)),
            None if written.starts_with('-') => {
                let what =
                    format!("`{written}` calls a module that is not enabled, and so never ran");
                self.needless(place, what);
                return Ok(Vec::new());
            }
            None => {
                return refuse(
                    format!(
                        "there is no module or policy `{}`",
                        escaped(name.as_bytes())
                    ),
                    "enable it and import again, or write what it did in the policy",
                );
            }
        };
        Ok(vec![or_idle(step, actions)])
    }

    /// `name.section` comes before `name`. Within a policy, its own name means the module.
    fn policy_for(&self, name: &str, method: Section) -> Option<(String, &'a Block)> {
        let variant = format!("{name}.{}", method.variant_of().unwrap_or(method));
        let name = [variant, name.to_owned()]
            .into_iter()
            .find(|name| self.translator.survey.policy(name).is_some())
            .filter(|name| self.callers.last() != Some(name))?;
        let policy = self.translator.survey.policy(&name)?;
        Some((name, policy))
    }

    fn call_policy(
        &mut self,
        name: &str,
        policy: &Block,
        method: Section,
        actions: Actions,
    ) -> Result<Vec<Statement>> {
        let left = &mut self.translator.statements_left;
        if *left == 0 {
            return refuse(
                format!("the calls add up to more than the limit of {MAX_STATEMENTS} statements"),
                "simplify the policies, and import again",
            );
        }
        *left = left.saturating_sub(size(policy));
        if let Some(stock) = stock::policy(policy) {
            return Ok(vec![or_idle(self.native(name, policy, stock), actions)]);
        }
        if self.callers.iter().any(|caller| caller == name) {
            return refuse(
                format!("the policy `{name}` calls itself"),
                "write it without the cycle",
            );
        }
        let (items, mut own_actions) = self.parts(policy)?;
        let outer_method = std::mem::replace(&mut self.method, method);
        let outer_called = std::mem::take(&mut self.called);
        let outer_reads_captures = self.reads_captures;
        self.reads_captures |= reads_captures(policy);
        self.callers.push(name.to_owned());
        let body = match policy.name.as_str() {
            "redundant" => self.group("redundant", policy),
            "load-balance" => self.group("load-balance", policy),
            "redundant-load-balance" => self.group("redundant-load-balance", policy),
            _ => Ok(self.statements(&items)),
        };
        self.callers.pop();
        self.reads_captures = outer_reads_captures;
        self.method = outer_method;
        let called = std::mem::replace(&mut self.called, outer_called);

        let name = self.translator.define(name, &policy.place, &body?, &called);
        self.called.extend(called);
        self.called.insert(name.clone());
        own_actions.retain(|(code, _)| actions.iter().all(|(other, _)| other != code));
        own_actions.extend(actions);
        Ok(vec![Statement::Step(Step::Policy(name), own_actions)])
    }

    fn native(&self, name: &str, policy: &Block, stock: Stock) -> Option<Step> {
        let what = format!("the stock policy `{name}` is built in");
        match stock {
            Stock::Module(module) => {
                self.needless(
                    &policy.place,
                    format!("{what}: the module `{module}` does the same"),
                );
                Some(Step::Module(module.to_owned(), None))
            }
            Stock::Needless(reason) => {
                self.needless(&policy.place, format!("{what}: {reason}"));
                None
            }
            Stock::ReadsSessionState => None,
        }
    }
}

fn size(block: &Block) -> usize {
    block.items.len() + block.inner_blocks().map(size).sum::<usize>()
}

fn or_idle(step: Option<Step>, actions: Actions) -> Statement {
    let acts_on_noop = actions
        .iter()
        .any(|(code, _)| code == "noop" || code == "default");
    match step {
        Some(step) => Statement::Step(step, actions),
        None if acts_on_noop => Statement::Step(Step::Code(Code::Noop), actions),
        None => Statement::Idle,
    }
}

fn mentions_a_code(item: &Item) -> bool {
    let Item::Block(block) = item else {
        return false;
    };
    let condition = block.argument.iter().filter(|_| block.name == "if");
    let mut words = condition.flat_map(|value| value.raw.split(|next| "()!&| \t".contains(next)));
    words.any(|word| Code::from_name(word).is_some())
}
