use std::ops::Range;

use radgate_pipeline::edit::{Amendment, Effect, Item, Operator, ValueSource, ValueText};
use radgate_pipeline::matching::{Comparison, Pattern};
use radgate_pipeline::{Index, ListName, Reference};
use radgate_radius::DataType;
use radgate_source::Diagnostic;

use super::Compiler;
use crate::lexer::Kind;
use crate::program::{Edit, Items, Operation, Targets};
use crate::syntax::{self, ItemOperator, ListCopy, Placement};

impl Compiler<'_> {
    pub(super) fn copy(&mut self, copy: &ListCopy) {
        self.check_editable(copy.to, &copy.span);
        self.emit(&copy.span, Operation::Copy(copy.clone()));
    }

    fn check_editable(&self, list: ListName, span: &Range<usize>) {
        if list.is_outer() {
            let message = format!("`{list}` can be read, but not edited");
            let help = "edit `reply`, or `session-state`, which both requests share";
            let error = Diagnostic::error(&self.source.at(span.clone()), message);
            self.build.loader.report(error.help(help));
        }
    }

    pub(super) fn edit(&mut self, edit: &syntax::Edit) {
        self.check_editable(edit.list, &edit.head);
        if let Some(anchor) = &edit.anchor {
            let (next, found, done) = (self.new_label(), self.new_label(), self.new_label());
            self.emit(&edit.head, Operation::StartAnchorSearch(edit.list));
            self.place_label(next);
            self.emit(&edit.head, Operation::NextAnchor(done));
            let (if_true, if_false) = (found, next);
            self.condition(anchor, Targets { if_true, if_false });
            self.place_label(found);
            self.emit(&edit.head, Operation::AnchorFound);
            self.place_label(done);
        }
        if self.is_update(edit) && edit.items.len() > 1 {
            for item in edit.items.chunks(1) {
                self.edit_items(edit, item);
            }
        } else {
            self.edit_items(edit, &edit.items);
        }
    }

    /// Whether the edit follows the rules of unlang's `update`.
    fn is_update(&self, edit: &syntax::Edit) -> bool {
        self.in_group && edit.merges && edit.placement == Placement::End && edit.anchor.is_none()
    }

    fn edit_items(&mut self, edit: &syntax::Edit, items: &[syntax::Item]) {
        let is_plain = |item: &syntax::Item| {
            matches!(item.operator, ItemOperator::Plain(_)) && item.value.kind != Kind::Reference
        };
        let amendments = items.iter().filter_map(|item| self.amendment(edit, item));
        let items = if items.iter().all(is_plain) {
            let written = amendments.filter_map(|amendment| match amendment.source {
                Some(ValueSource::Written(item)) => Some(item),
                _ => None,
            });
            Items::Plain(written.collect())
        } else {
            Items::Mixed(amendments.collect())
        };
        let compiled = Edit {
            list: edit.list,
            placement: edit.placement,
            items,
        };
        self.emit(&edit.head, Operation::Edit(Box::new(compiled)));
    }

    fn amendment(&self, edit: &syntax::Edit, item: &syntax::Item) -> Option<Amendment> {
        let name_at = self.locate(&item.attribute);
        let target =
            Reference::compile_in(edit.list, self.word(&item.attribute), &name_at, self.build);
        let Some(target) = target else {
            // For the mistakes that the value may hold as well.
            if !item.operator.takes_regex() && !self.locate(&item.value).may_be_secret() {
                self.template(&item.value);
            }
            return None;
        };
        let mut effect = self.effect(edit, item, &target)?;
        let source = match &mut effect {
            Effect::Clear | Effect::KeepMatching(_) | Effect::RemoveMatching(_) => None,
            _ if item.value.kind == Kind::Reference => {
                Some(self.copied(item, &target, &mut effect)?)
            }
            Effect::Apply(operator) => {
                let written = self.written_value(item, &target, *operator)?;
                *operator = written.operator;
                Some(ValueSource::Written(written))
            }
            _ => Some(ValueSource::Written(self.written_value(
                item,
                &target,
                Operator::Add,
            )?)),
        };
        if target.is_clock() {
            let message = format!("`{}` can only be compared", target.attribute.name);
            self.build.loader.error(&name_at, message);
        }
        Some(Amendment {
            target,
            effect,
            source,
        })
    }

    fn effect(
        &self,
        edit: &syntax::Edit,
        item: &syntax::Item,
        target: &Reference,
    ) -> Option<Effect> {
        let comparison = match item.operator {
            ItemOperator::Plain(Operator::Set) if self.is_update(edit) => {
                return Some(Effect::Apply(Operator::SetFirst));
            }
            ItemOperator::Plain(operator) if edit.merges => return Some(Effect::Apply(operator)),
            ItemOperator::Plain(_) => return Some(Effect::Apply(Operator::Add)),
            _ if !edit.merges => {
                let message = "this block adds every item, whatever its operator";
                let error = Diagnostic::error(&self.locate(&item.attribute), message);
                let help = format!("`{} = {{ ... }}` applies item operators", edit.list);
                self.build.loader.report(error.help(help));
                return None;
            }
            ItemOperator::Prepend => return Some(Effect::Prepend),
            ItemOperator::Filter(comparison) => comparison,
        };
        let pattern = || {
            let compile = if item.ignores_case {
                Pattern::ignoring_case
            } else {
                Pattern::compile
            };
            let regex = self.right_side(&item.value, comparison);
            let (location, loader) = (self.locate(&item.value), self.build.loader);
            let is_secret = target.attribute.is_secret_value(&regex);
            if !is_secret {
                loader.warn_of_lookalike(&location);
            }
            loader.hiding_if(is_secret, &location, || compile(&regex, &location, loader))
        };
        Some(match comparison {
            Comparison::Absent => Effect::Clear,
            Comparison::Matches => Effect::KeepMatching(pattern()?),
            Comparison::DoesNotMatch => Effect::RemoveMatching(pattern()?),
            Comparison::Equal | Comparison::NotEqual => Effect::Keep(comparison),
            _ => Effect::Limit(comparison),
        })
    }

    fn written_value(
        &self,
        item: &syntax::Item,
        target: &Reference,
        operator: Operator,
    ) -> Option<Item> {
        let value = ValueText {
            text: &self.text(&item.value),
            expands: true,
            location: &self.locate(&item.value),
        };
        Item::compile(target, operator, value, self.build)
    }

    fn copied(
        &self,
        item: &syntax::Item,
        target: &Reference,
        effect: &mut Effect,
    ) -> Option<ValueSource> {
        let selection = self.selection(&item.value)?;
        let takes_many = matches!(
            effect,
            Effect::Prepend | Effect::Apply(Operator::Add | Operator::Remove)
        );
        if selection.index == Index::All && !takes_many {
            let message = "`[*]` gives several values, which only `+=`, `^=` and `-=` can take";
            self.build.loader.error(&self.locate(&item.value), message);
            return None;
        }
        if matches!(effect, Effect::Apply(Operator::Remove))
            && target.attribute.data_type == DataType::Ipv6Prefix
        {
            *effect = Effect::Apply(Operator::RemovePrefix);
        }
        Some(ValueSource::Attribute(selection))
    }
}
