//! Goes through the statements of one section, and of the policies that it calls.

use std::collections::BTreeSet;

use radgate_pipeline::{Code, Section};
use radgate_radius::text::escaped;
use radgate_source::Place;

use super::statement::{Actions, Statement, Step};
use super::stock::{self, Stock};
use super::survey::{Side, reads_captures};
use super::{MAX_DEPTH, Refusal, Result, Translator, refuse};
use crate::findings::Weight;
use crate::tree::{Block, Item, Setting};

const GROUPS: [&str; 4] = [
    "group",
    "redundant",
    "load-balance",
    "redundant-load-balance",
];

pub(super) struct Walk<'w, 'a> {
    pub(super) translator: &'w mut Translator<'a>,
    pub(super) section: Section,
    /// The section that modules act as. A call such as `name.authorize` changes it.
    pub(super) method: Section,
    /// The named policies that are being translated, outermost first.
    pub(super) callers: Vec<String>,
    /// Our names of those that have been called.
    pub(super) called: BTreeSet<String>,
    pub(super) reads_captures: bool,
    /// The kinds of store that have surely looked the user up by now.
    pub(super) has_looked_up: Vec<String>,
    /// How many of those had done so at the first place where the section can end early.
    pub(super) looked_up_at_exit: Option<usize>,
    /// The instance that runs after this section even if `return` ends it.
    pub(super) sequel: Option<String>,
    depth: usize,
}

impl<'w, 'a> Walk<'w, 'a> {
    pub(super) fn new(translator: &'w mut Translator<'a>, section: Section, block: &Block) -> Self {
        Self {
            translator,
            section,
            method: section,
            callers: Vec::new(),
            called: BTreeSet::new(),
            reads_captures: reads_captures(block),
            has_looked_up: Vec::new(),
            looked_up_at_exit: None,
            sequel: None,
            depth: 0,
        }
    }

    pub(super) fn statements(&mut self, items: &[&Item]) -> Vec<Statement> {
        let mut body = Vec::new();
        let mut rest = items;
        self.depth += 1;
        while let Some(first) = rest.first() {
            let place = first.place();
            if self.depth > MAX_DEPTH {
                let refusal = Refusal {
                    what: format!("blocks and calls nest deeper than the limit of {MAX_DEPTH}"),
                    instead: "simplify the policies, and import again".into(),
                };
                body.push(self.gap(self.weight(), place, refusal, Vec::new()));
                break;
            }
            if matches!(body.last(), Some(Statement::Return)) {
                self.needless(place, "this follows `return`, and so never ran");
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
                Err(refusal) => body.push(self.gap(self.weight(), place, refusal, Vec::new())),
            }
            rest = after;
        }
        self.depth -= 1;
        body
    }

    /// `items` is one item, or an `if` with its other branches.
    fn statement(&mut self, items: &[&Item], next: Option<&Item>) -> Result<Vec<Statement>> {
        let block = match items[0] {
            Item::Setting(setting) => return self.word(setting, next),
            Item::Block(block) => block,
        };
        if items.len() == 1 && self.is_native(block) {
            return Ok(vec![Statement::Idle]);
        }
        match &*block.name {
            "if" => self.conditional(items),
            "switch" => self.switch(block),
            "update" => self.update(block),
            "foreach" => refuse(
                "policies have no loops, so `foreach` is left out",
                "test every instance with `Attribute[*]`, copy them with `+= &Attribute[*]`, or \
                 filter them with `=~`",
            ),
            "else" | "elsif" | "case" => refuse(
                format!("this `{}` belongs to nothing", block.name),
                "write what was meant in the policy",
            ),
            name if let Some(keyword) = GROUPS.into_iter().find(|keyword| *keyword == name) => {
                self.group(keyword, block)
            }
            name => match self.parts(block)? {
                (items, actions) if items.is_empty() && block.argument.is_none() => {
                    self.call(name, actions, &block.place, next)
                }
                _ => refuse(
                    format!("radgate knows no `{}` block here", escaped(name.as_bytes())),
                    "write what it did in the policy",
                ),
            },
        }
    }

    fn word(&mut self, setting: &Setting, next: Option<&Item>) -> Result<Vec<Statement>> {
        if setting.value.is_some() || setting.name.contains(['%', '"', '`', ' ']) {
            return refuse(
                "this is neither a module nor a statement that radgate has",
                "set attributes in an edit block, and expand a query with `if (\"%{...}\") { }`",
            );
        }
        if setting.name == "return" {
            self.may_exit();
            let sequel = self.sequel.iter().cloned();
            let sequel = sequel.map(|name| Statement::plain(Step::Module(name, None)));
            return Ok(sequel.chain([Statement::Return]).collect());
        }
        self.call(&setting.name, Actions::new(), &setting.place, next)
    }

    fn is_native(&self, block: &Block) -> bool {
        let reason = match stock::stanza(block) {
            Some(Stock::Needless(reason)) => reason,
            Some(Stock::ReadsSessionState) if !self.translator.survey.fills_session_state => {
                "nothing here fills session-state"
            }
            _ => return false,
        };
        let what = format!("this stock `{}` is not needed: {reason}", block.name);
        self.needless(&block.place, what);
        true
    }

    pub(super) fn group(&mut self, keyword: &'static str, block: &Block) -> Result<Vec<Statement>> {
        let (items, actions) = self.parts(block)?;
        if keyword == "group" {
            let body = self.branch(&items);
            return Ok(vec![Statement::Step(Step::Block(keyword, body), actions)]);
        }
        if keyword != "redundant"
            && block
                .argument
                .as_ref()
                .is_some_and(|key| key.raw.contains(['%', '&']))
        {
            self.translator.findings.add(
                Weight::LeftOut,
                &block.place,
                format!("the key of `{keyword}` is left out"),
                "radgate picks a member at random: if that will not do, choose with `if`",
            );
        }
        if keyword != "load-balance" && self.section == Section::Accounting {
            self.translator.findings.replaced(
                &block.place,
                format!("`{keyword}` tries its next member only after `fail`"),
                "in `accounting`, FreeRADIUS did so after any code but `ok` and `handled`",
            );
        }
        let mut members = Vec::new();
        for item in items {
            let mut member = self.statements(&[item]);
            member.retain(|statement| !matches!(statement, Statement::Idle));
            if member.len() > 1 {
                member = vec![Statement::group(member)];
            }
            members.extend(member);
        }
        if members
            .iter()
            .all(|member| matches!(member, Statement::Gap(..)))
        {
            members.push(Statement::Idle);
            return Ok(members);
        }
        Ok(vec![Statement::Step(
            Step::Block(keyword, members),
            actions,
        )])
    }

    /// Statements that may not run, or not to their end.
    pub(super) fn branch(&mut self, items: &[&Item]) -> Vec<Statement> {
        let known = self.has_looked_up.len();
        let body = self.statements(items);
        self.has_looked_up.truncate(known);
        self.looked_up_at_exit = self.looked_up_at_exit.map(|count| count.min(known));
        body
    }

    pub(super) fn may_exit(&mut self) {
        self.looked_up_at_exit
            .get_or_insert(self.has_looked_up.len());
    }

    /// A block's statements, and its lines such as `ok = return`.
    pub(super) fn parts<'b>(&mut self, block: &'b Block) -> Result<(Vec<&'b Item>, Actions)> {
        let (mut items, mut actions) = (Vec::new(), Actions::new());
        for item in &block.items {
            match item {
                Item::Setting(setting) if is_action(setting) => {
                    let action = setting.text().to_lowercase();
                    let is_rank = matches!(action.parse(), Ok(1..=999_999_u32));
                    // Inside a tunnel, eap's `ok` leads to a challenge, and so never to post-auth.
                    let is_first_round = self.translator.side == Side::Inner
                        && setting.name == "ok"
                        && self.translator.modules.type_of(&block.name) == Some("eap");
                    if action == "return" && !is_first_round {
                        self.may_exit();
                    } else if !is_rank && !matches!(&*action, "reject" | "return") {
                        return refuse(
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

    /// Of leaving out something that may refuse or restrict.
    pub(super) fn weight(&self) -> Weight {
        use Section::{Authenticate, Authorize, PostAuth, PostProxy, PreProxy, RecvCoa};
        match self.section {
            Authorize | Authenticate | PostAuth | PreProxy | PostProxy | RecvCoa => {
                Weight::Blocking
            }
            _ => Weight::LeftOut,
        }
    }

    /// Reports what is left out, and gives the comment that stands in its place.
    pub(super) fn gap(
        &self,
        weight: Weight,
        place: &Place,
        refusal: Refusal,
        contents: Vec<Statement>,
    ) -> Statement {
        let comment = format!("Not imported from {}: {}", origin(place), refusal.what);
        self.translator
            .findings
            .add(weight, place, refusal.what, refusal.instead);
        Statement::Gap(comment.replace(char::is_control, " "), contents)
    }

    pub(super) fn needless(&self, place: &Place, what: impl Into<String>) {
        self.translator.findings.needless(place, what);
    }
}

fn is_named(item: &Item, names: &[&str]) -> bool {
    matches!(item, Item::Block(block) if names.contains(&&*block.name))
}

fn is_action(setting: &Setting) -> bool {
    setting.operator == "="
        && (setting.name == "default" || Code::from_name(&setting.name).is_some())
}

/// For a comment.
pub(super) fn origin(place: &Place) -> String {
    format!("{}:{}", escaped(place.file.as_bytes()), place.line)
}
