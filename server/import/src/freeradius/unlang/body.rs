//! A section's statements: groups, `if` and `switch`, and calls of modules and of named policies.

use std::collections::BTreeSet;

use radgate_pipeline::{Code, Section};
use radgate_radius::text::escaped;
use radgate_source::Place;

use super::analysis::{TunnelSide, reads_captures, split_call};
use super::comparison::{Comparison, Right};
use super::operand::{Operand, quoted};
use super::policies::Policies;
use super::scope::Scope;
use super::statement::{Actions, Condition, Statement, Step};
use super::stock::Stock;
use super::{condition, stock};
use crate::findings::{Impact, Unsupported, unsupported};
use crate::freeradius::modules::{GROUP_STORES, Instance};
use crate::freeradius::tree::{Block, Item, Quote, Setting, Value};
use crate::freeradius::xlat::{MAX_DEPTH, split_list};
use crate::output::{File, one_line};

/// Of all named policies, each counted as often as it is called.
pub(super) const MAX_STATEMENTS: usize = 200_000;
const GROUPS: [&str; 4] = [
    "group",
    "redundant",
    "load-balance",
    "redundant-load-balance",
];

/// Goes through the statements of one section, and of the policies that it calls.
pub(super) struct BodyTranslator<'w, 'a> {
    pub(super) scope: Scope<'w>,
    policies: &'w mut Policies<'a>,
    /// How many statements of named policies may still be translated.
    statements_left: &'w mut usize,
    /// The section that modules act as. A call such as `name.authorize` changes it.
    method: Section,
    /// The named policies that are being translated, outermost first.
    callers: Vec<String>,
    /// Our names of those that have been called.
    pub(super) called: BTreeSet<String>,
    /// How many of the scope's stores had looked the user up at the first place where the section
    /// can end early.
    pub(super) lookups_at_exit: Option<usize>,
    /// The instance that runs after this section even if `return` ends it.
    pub(super) second_pass_instance: Option<String>,
    depth: usize,
    /// How many `foreach` blocks of the present policy are open.
    loops: usize,
}

/// An `if`, `elsif`, `else` or `case`. Without a test it is taken when no other is.
struct Branch<'b> {
    block: &'b Block,
    test: Option<Result<Condition, Unsupported>>,
}

impl<'w, 'a> BodyTranslator<'w, 'a> {
    pub(super) fn new(
        scope: Scope<'w>,
        policies: &'w mut Policies<'a>,
        statements_left: &'w mut usize,
    ) -> Self {
        Self {
            method: scope.section,
            scope,
            policies,
            statements_left,
            callers: Vec::new(),
            called: BTreeSet::new(),
            lookups_at_exit: None,
            second_pass_instance: None,
            depth: 0,
            loops: 0,
        }
    }

    pub(super) fn statements(&mut self, items: &[&Item]) -> Vec<Statement> {
        let mut body = Vec::new();
        let mut rest = items;
        self.depth += 1;
        while let Some(first) = rest.first() {
            let place = first.place();
            self.scope.place = place.clone();
            if self.depth > MAX_DEPTH {
                let cause = Unsupported {
                    what: format!("blocks and calls nest deeper than the limit of {MAX_DEPTH}"),
                    instead: "simplify the policies, and import again".into(),
                };
                body.push(self.leave_out(place, cause));
                break;
            }
            if matches!(body.last(), Some(Statement::Return | Statement::Break)) {
                self.scope
                    .not_needed(place, "this follows `return` or `break`, and so never ran");
                break;
            }
            let mut length = 1;
            if is_named(first, &["if"]) {
                let later = rest[1..].iter();
                length += later
                    .take_while(|item| is_named(item, &["elsif", "else"]))
                    .count();
            }
            let (taken, after) = rest.split_at(length);
            match self.statement(taken, after.first().copied()) {
                Ok(statements) => body.extend(statements),
                Err(cause) => body.push(self.leave_out(place, cause)),
            }
            rest = after;
        }
        self.depth -= 1;
        body
    }

    fn leave_out(&self, place: &Place, cause: Unsupported) -> Statement {
        let impact = self.scope.impact();
        self.scope.leave_out(impact, place, cause, Vec::new())
    }

    /// `items` is one item, or an `if` with its other branches.
    fn statement(
        &mut self,
        items: &[&Item],
        next: Option<&Item>,
    ) -> Result<Vec<Statement>, Unsupported> {
        let block = match items[0] {
            Item::Setting(setting) => return self.word(setting, next),
            Item::Block(block) => block,
        };
        if items.len() == 1 && self.is_built_in(block) {
            return Ok(vec![Statement::SkippedCall]);
        }
        match &*block.name {
            "if" => self.conditional(items),
            "switch" => self.switch(block),
            "update" => self.scope.update(block),
            "foreach" => self.foreach(block),
            "else" | "elsif" | "case" => unsupported(
                format!("this `{}` belongs to nothing", block.name),
                "write what was meant in the policy",
            ),
            name if let Some(keyword) = GROUPS.into_iter().find(|keyword| *keyword == name) => {
                self.group(keyword, block)
            }
            name => match self.items_and_actions(block)? {
                (items, actions) if items.is_empty() && block.argument.is_none() => {
                    self.call(name, actions, &block.place, next)
                }
                _ => unsupported(
                    format!("radgate knows no `{}` block here", escaped(name.as_bytes())),
                    "write what it did in the policy",
                ),
            },
        }
    }

    fn word(
        &mut self,
        setting: &Setting,
        next: Option<&Item>,
    ) -> Result<Vec<Statement>, Unsupported> {
        if setting.value.is_none() && setting.name.contains("%{") {
            return self.bare_expansion(setting);
        }
        if setting.name == "break" && self.loops > 0 {
            return Ok(vec![Statement::Break]);
        }
        if setting.value.is_some() || setting.name.contains(['%', '"', '`', ' ']) {
            return unsupported(
                "this is neither a module nor a statement that radgate has",
                "set attributes in an edit block, and run a program with an `exec` module",
            );
        }
        if setting.name == "return" {
            self.may_exit();
            let second_pass_instance = self.second_pass_instance.iter().cloned();
            let second_pass_instance =
                second_pass_instance.map(|name| Statement::plain(Step::Module(name, None)));
            return Ok(second_pass_instance.chain([Statement::Return]).collect());
        }
        self.call(&setting.name, Actions::new(), &setting.place, next)
    }

    /// FreeRADIUS goes on if the expansion fails.
    fn bare_expansion(&self, setting: &Setting) -> Result<Vec<Statement>, Unsupported> {
        let name = &setting.name;
        let unquoted = name.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
        let value = Value {
            raw: unquoted.unwrap_or(name).to_owned(),
            quote: Quote::Double,
        };
        let Operand::Expanded(text) = self.scope.operand(&value)? else {
            return Ok(Vec::new());
        };
        let expand = Statement::Line(format!("expand {}", quoted(&text)));
        let actions = vec![("fail".into(), "noop".into())];
        Ok(vec![Statement::Step(
            Step::Block("group", vec![expand]),
            actions,
        )])
    }

    fn foreach(&mut self, block: &Block) -> Result<Vec<Statement>, Unsupported> {
        let written = block.argument.as_ref().filter(|it| it.quote == Quote::None);
        let values = match written.map(|it| (&it.raw, split_list(&it.raw))) {
            Some((_, (Some(list), "" | "[*]"))) => {
                self.scope.check_readable(list)?;
                self.scope.context.findings.left_out(
                    &block.place,
                    "a password among these values is left out of logs, accounting and `explain`",
                    "a reply and a test still get it",
                );
                list.to_string()
            }
            Some((written, _)) => self.scope.source(written)?.without_index(),
            None => {
                let what = "this `foreach` names no attribute";
                return unsupported(what, "write what was meant in the policy");
            }
        };
        let (items, actions) = self.items_and_actions(block)?;
        self.loops += 1;
        let body = self.branch(&items);
        self.loops -= 1;
        let may_stop = |statement: &Statement| match statement {
            Statement::Step(Step::Code(code), _) => code.stops(),
            Statement::Step(step, _) => matches!(step, Step::Module(..) | Step::Policy(_)),
            _ => false,
        };
        if body.iter().any(|each| each.any(&may_stop)) {
            self.scope.context.findings.replaced(
                &block.place,
                "a code such as `reject` or `fail` ends this `foreach`, and counts",
                "FreeRADIUS went on to the next value, and forgot the code unless that was the last",
            );
        }
        Ok(vec![Statement::Step(Step::Foreach(values, body), actions)])
    }

    fn is_built_in(&self, block: &Block) -> bool {
        let reason = match stock::statement(block) {
            Some(Stock::NotNeeded(reason)) => reason,
            Some(Stock::ReadsSessionState) if !self.scope.context.analysis.fills_session_state => {
                "nothing here fills session-state"
            }
            _ => return false,
        };
        let what = format!("this stock `{}` is not needed: {reason}", block.name);
        self.scope.not_needed(&block.place, what);
        true
    }

    fn group(
        &mut self,
        keyword: &'static str,
        block: &Block,
    ) -> Result<Vec<Statement>, Unsupported> {
        let (items, actions) = self.items_and_actions(block)?;
        if keyword == "group" {
            let body = self.branch(&items);
            return Ok(vec![Statement::Step(Step::Block(keyword, body), actions)]);
        }
        if items.is_empty() {
            let what = format!("this `{keyword}` has no member");
            return unsupported(what, "remove it");
        }
        if keyword != "redundant"
            && block
                .argument
                .as_ref()
                .is_some_and(|key| key.raw.contains(['%', '&']))
        {
            self.scope.context.findings.add(
                Impact::LeftOut,
                &block.place,
                format!("the key of `{keyword}` is left out"),
                "radgate picks a member at random: if that will not do, choose with `if`",
            );
        }
        if keyword != "load-balance" && self.scope.section == Section::Accounting {
            self.scope.context.findings.replaced(
                &block.place,
                format!("`{keyword}` tries its next member only after `fail`"),
                "in `accounting`, FreeRADIUS did so after any code but `ok` and `handled`",
            );
        }
        let mut members = Vec::new();
        for item in items {
            let mut member = self.statements(&[item]);
            member.retain(|statement| !matches!(statement, Statement::SkippedCall));
            if member.len() > 1 {
                member = vec![Statement::group(member)];
            }
            members.extend(member);
        }
        if members
            .iter()
            .all(|member| matches!(member, Statement::LeftOut(..)))
        {
            members.push(Statement::SkippedCall);
            return Ok(members);
        }
        Ok(vec![Statement::Step(
            Step::Block(keyword, members),
            actions,
        )])
    }

    /// Statements that may not run, or not to their end.
    fn branch(&mut self, items: &[&Item]) -> Vec<Statement> {
        let known = self.scope.user_lookups.len();
        let body = self.statements(items);
        self.scope.user_lookups.truncate(known);
        self.lookups_at_exit = self.lookups_at_exit.map(|count| count.min(known));
        body
    }

    fn may_exit(&mut self) {
        self.lookups_at_exit
            .get_or_insert(self.scope.user_lookups.len());
    }

    /// A block's statements, and its lines such as `ok = return`.
    fn items_and_actions<'b>(
        &mut self,
        block: &'b Block,
    ) -> Result<(Vec<&'b Item>, Actions), Unsupported> {
        let (mut items, mut actions) = (Vec::new(), Actions::new());
        for item in &block.items {
            match item {
                Item::Setting(setting) if is_action(setting) => {
                    let action = setting.text().to_lowercase();
                    let is_rank = matches!(action.parse(), Ok(1..=999_999_u32));
                    // Inside a tunnel, eap's `ok` leads to a challenge, and so never to post-auth.
                    let is_first_round = self.scope.context.side == TunnelSide::Inner
                        && setting.name == "ok"
                        && self.scope.context.modules.type_of(&block.name) == Some("eap");
                    if action == "return" && !is_first_round {
                        self.may_exit();
                    } else if !is_rank && !matches!(&*action, "reject" | "return") {
                        return unsupported(
                            format!("the action for `{}` cannot be read", setting.name),
                            "write `return`, `reject` or a priority",
                        );
                    }
                    let code = setting.name.to_lowercase();
                    actions.retain(|(earlier, _)| *earlier != code);
                    actions.push((code, action));
                }
                _ => items.push(item),
            }
        }
        Ok((items, actions))
    }

    fn conditional(&mut self, items: &[&Item]) -> Result<Vec<Statement>, Unsupported> {
        let mut branches = Vec::new();
        for item in items {
            if let Item::Block(block) = item {
                let written = block.argument.as_ref().map_or("", |value| &value.raw);
                let test =
                    (block.name != "else").then(|| condition::translate(written, &self.scope));
                branches.push(Branch { block, test });
            }
        }
        self.choice(branches)
    }

    fn switch(&mut self, switch: &Block) -> Result<Vec<Statement>, Unsupported> {
        let malformed = || unsupported("this `switch` cannot be read", "write it with `else if`");
        let Some(subject) = &switch.argument else {
            return malformed();
        };
        let mut branches = Vec::new();
        for item in &switch.items {
            let block = match item {
                Item::Block(block) if block.name == "case" => block,
                Item::Block(block) if block.name == "default" && block.argument.is_none() => block,
                _ => return malformed(),
            };
            let test = block.argument.as_ref().map(|case| self.case(subject, case));
            branches.push(Branch { block, test });
        }
        branches.sort_by_key(|branch| branch.test.is_none());
        self.choice(branches)
    }

    fn case(&self, subject: &Value, case: &Value) -> Result<Condition, Unsupported> {
        // A bare word here never names an attribute.
        let is_word = case.quote == Quote::None && !case.raw.starts_with('&');
        let right = Right::Value(Value {
            raw: case.raw.clone(),
            quote: if is_word { Quote::Single } else { case.quote },
        });
        let test = self.scope.compare(Comparison {
            cast: None,
            left: subject,
            operator: "==",
            right: &right,
        })?;
        Ok(test.yes)
    }

    fn choice(&mut self, branches: Vec<Branch>) -> Result<Vec<Statement>, Unsupported> {
        let is_alone = branches.len() == 1;
        let (mut arms, mut otherwise) = (Vec::new(), None);
        let mut statements = match branches.first() {
            Some(first) => self.scope.take_lookups(&first.block.place),
            None => Vec::new(),
        };
        let mut own_actions = Vec::new();
        for Branch { block, test } in branches {
            let (items, actions) = self.items_and_actions(block)?;
            if !actions.is_empty() && !is_alone {
                return unsupported(
                    "one of several branches has actions of its own, such as `ok = return`",
                    "put the whole `if` into `group { ... } { ok = return }`",
                );
            }
            own_actions = actions;
            match test.unwrap_or(Ok(Condition::Constant(true))) {
                _ if otherwise.is_some() => self.report_unreachable(&items, &block.place),
                Ok(Condition::Constant(false)) => self.report_unreachable(&items, &block.place),
                Ok(Condition::Constant(true)) => otherwise = Some(self.branch(&items)),
                Ok(test) => arms.push((test, self.branch(&items))),
                Err(mut cause) => {
                    cause.what = format!("this `{}` is left out: {}", block.name, cause.what);
                    // It is only a comment, so the test can stay as it was written.
                    let test = Condition::test(one_line(unbracketed(&block.label())));
                    let contents = vec![Statement::If {
                        arms: vec![(test, self.branch(&items))],
                        otherwise: Vec::new(),
                    }];
                    statements.push(self.scope.leave_out(
                        self.scope.impact(),
                        &block.place,
                        cause,
                        contents,
                    ));
                }
            }
        }
        let choice = match otherwise {
            None if arms.is_empty() => return Ok(statements),
            Some(body) if arms.is_empty() => Statement::group(body),
            otherwise => Statement::If {
                arms,
                otherwise: otherwise.unwrap_or_default(),
            },
        };
        statements.push(if own_actions.is_empty() {
            choice
        } else {
            Statement::Step(Step::Block("group", vec![choice]), own_actions)
        });
        Ok(statements)
    }

    fn report_unreachable(&self, items: &[&Item], place: &Place) {
        if !items.is_empty() {
            self.scope
                .not_needed(place, "this branch can never be taken");
        }
    }

    /// `next` is the item after the call, which may test its code.
    fn call(
        &mut self,
        written: &str,
        actions: Actions,
        place: &Place,
        next: Option<&Item>,
    ) -> Result<Vec<Statement>, Unsupported> {
        let whole = written.trim_start_matches('-');
        // The stock `attr_filter.pre-proxy` is an instance's name.
        let (name, method) = match self.scope.context.modules.type_of(whole) {
            Some(_) => (whole, None),
            None => split_call(written),
        };
        let method = match method.map(Section::from_name) {
            None => self.method,
            Some(Some(method)) if Some(method) == self.scope.section.variant_of() => {
                self.scope.section
            }
            Some(Some(method)) => method,
            Some(None) => {
                return unsupported(
                    "radgate has no `session` method",
                    "list the `sessions` module, which enforces Simultaneous-Use",
                );
            }
        };
        if let Some((name, policy)) = self.policy_for(name, method) {
            return self.call_policy(&name, policy, method, actions);
        }
        let step = match self.scope.context.modules.instance_in(name, method) {
            Some(Instance::Always(code)) => Some(Step::Code(*code)),
            Some(Instance::Converted(module)) if module.sections.contains(&method) => {
                let modules = self.scope.context.modules;
                for (attribute, kind) in GROUP_STORES {
                    if module.files.iter().any(|file| tests(file, attribute)) {
                        // Without a store, the file's own line has been reported.
                        _ = self.scope.want_groups(attribute, kind);
                    }
                }
                if let Some(kind) = modules.group_source(name).filter(|_| method.finds_users()) {
                    self.scope.user_lookups.push(kind.to_owned());
                }
                let other = Some(method).filter(|method| *method != self.scope.section);
                Some(Step::Module(module.name.clone(), other))
            }
            Some(Instance::Converted(_)) => None,
            Some(Instance::Missing { impact, instead }) => {
                let is_tested = !actions.is_empty() || next.is_some_and(mentions_a_code);
                let mut what = format!("the call of `{name}` is left out");
                if is_tested {
                    what += ", so what depended on its code now finds `noop`";
                }
                let instead = instead.clone();
                let cause = Unsupported { what, instead };
                let impact = if is_tested { Impact::Blocking } else { *impact };
                if impact == Impact::Blocking && self.scope.impact() == Impact::Blocking {
                    let leave_out = self.scope.leave_out(impact, place, cause, Vec::new());
                    return Ok(vec![leave_out, Statement::SkippedCall]);
                }
                let impact = impact.max(Impact::LeftOut);
                self.scope
                    .context
                    .findings
                    .add(impact, place, cause.what, cause.instead);
                None
            }
            None if let Some(code) = Code::from_name(name) => Some(Step::Code(code)),
            None if written.starts_with('-') => {
                let what =
                    format!("`{written}` calls a module that is not enabled, and so never ran");
                self.scope.not_needed(place, what);
                return Ok(Vec::new());
            }
            None => {
                return unsupported(
                    format!(
                        "there is no module or policy `{}`",
                        escaped(name.as_bytes())
                    ),
                    "enable it and import again, or write what it did in the policy",
                );
            }
        };
        let mut statements = self.scope.take_lookups(place);
        statements.push(step_or_skipped(step, actions));
        Ok(statements)
    }

    /// `name.section` comes before `name`. Within a policy, its own name means the module.
    fn policy_for(&self, name: &str, method: Section) -> Option<(String, &'w Block)> {
        let variant = format!("{name}.{}", method.variant_of().unwrap_or(method));
        let name = [variant, name.to_owned()]
            .into_iter()
            .find(|name| self.scope.context.analysis.policy(name).is_some())
            .filter(|name| self.callers.last() != Some(name))?;
        let policy = self.scope.context.analysis.policy(&name)?;
        Some((name, policy))
    }

    fn call_policy(
        &mut self,
        name: &str,
        policy: &Block,
        method: Section,
        actions: Actions,
    ) -> Result<Vec<Statement>, Unsupported> {
        let left = &mut *self.statements_left;
        if *left == 0 {
            return unsupported(
                format!("the calls add up to more than the limit of {MAX_STATEMENTS} statements"),
                "simplify the policies, and import again",
            );
        }
        *left = left.saturating_sub(size(policy));
        if let Some(stock) = stock::policy(policy) {
            return Ok(vec![step_or_skipped(
                self.built_in_step(name, policy, stock),
                actions,
            )]);
        }
        if self.callers.iter().any(|caller| caller == name) {
            return unsupported(
                format!("the policy `{name}` calls itself"),
                "write it without the cycle",
            );
        }
        let (items, mut own_actions) = self.items_and_actions(policy)?;
        let outer_method = std::mem::replace(&mut self.method, method);
        let outer_called = std::mem::take(&mut self.called);
        let outer_reads_captures = self.scope.reads_captures;
        self.scope.reads_captures |= reads_captures(policy);
        self.callers.push(name.to_owned());
        let outer_loops = std::mem::take(&mut self.loops);
        let body = match policy.name.as_str() {
            "redundant" => self.group("redundant", policy),
            "load-balance" => self.group("load-balance", policy),
            "redundant-load-balance" => self.group("redundant-load-balance", policy),
            _ => Ok(self.statements(&items)),
        };
        self.callers.pop();
        self.loops = outer_loops;
        self.scope.reads_captures = outer_reads_captures;
        self.method = outer_method;
        let called = std::mem::replace(&mut self.called, outer_called);

        let name = self.policies.define(name, &policy.place, &body?, &called);
        self.called.extend(called);
        self.called.insert(name.clone());
        own_actions.retain(|(code, _)| actions.iter().all(|(other, _)| other != code));
        own_actions.extend(actions);
        Ok(vec![Statement::Step(Step::Policy(name), own_actions)])
    }

    fn built_in_step(&self, name: &str, policy: &Block, stock: Stock) -> Option<Step> {
        let what = format!("the stock policy `{name}` is built in");
        match stock {
            Stock::Module(module) => {
                self.scope.not_needed(
                    &policy.place,
                    format!("{what}: the module `{module}` does the same"),
                );
                Some(Step::Module(module.to_owned(), None))
            }
            Stock::NotNeeded(reason) => {
                self.scope
                    .not_needed(&policy.place, format!("{what}: {reason}"));
                None
            }
            Stock::ReadsSessionState => None,
        }
    }
}

fn is_named(item: &Item, names: &[&str]) -> bool {
    matches!(item, Item::Block(block) if names.contains(&&*block.name))
}

/// Whether a line of the file that is no comment names the attribute.
fn tests(file: &File, attribute: &str) -> bool {
    let text = String::from_utf8_lossy(&file.content).to_lowercase();
    let mut lines = text
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'));
    lines.any(|line| line.contains(&attribute.to_lowercase()))
}

fn is_action(setting: &Setting) -> bool {
    setting.operator == "="
        && (setting.name == "default" || Code::from_name(&setting.name).is_some())
}

fn unbracketed(test: &str) -> &str {
    let inside = test
        .strip_prefix('(')
        .and_then(|rest| rest.strip_suffix(')'));
    inside.unwrap_or(test)
}

fn size(block: &Block) -> usize {
    block.items.len() + block.inner_blocks().map(size).sum::<usize>()
}

fn step_or_skipped(step: Option<Step>, actions: Actions) -> Statement {
    let acts_on_noop = actions
        .iter()
        .any(|(code, _)| code == "noop" || code == "default");
    match step {
        Some(step) => Statement::Step(step, actions),
        None if acts_on_noop => Statement::Step(Step::Code(Code::Noop), actions),
        None => Statement::SkippedCall,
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
