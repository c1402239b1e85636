use radgate_pipeline::edit::{Cursor, Item, Operator};
use radgate_pipeline::{ListName, Lists, Request};
use radgate_radius::PairList;
use radgate_source::Place;

use super::Machine;
use crate::program::{Edit, Items};
use crate::syntax::{ListCopy, Placement};

/// Copies between lists can double them at each step, where a written item adds only one attribute.
const MAX_COPIED_LENGTH: usize = 4096;

impl Machine<'_> {
    pub(super) fn edit(
        &mut self,
        edit: &Edit,
        place: &Place,
        request: &mut Request,
    ) -> Result<(), String> {
        let anchor = self.anchor.take();
        let scope = self.context.scope(request);
        let mut steered = false;
        match &edit.items {
            Items::Plain(items) => {
                let changes = Item::evaluate_all(items, scope)?;
                let list = editable(&mut request.lists, edit.list)?;
                let mut cursor = start(edit.placement, anchor, list);
                for (operator, pair) in changes {
                    let steers = Item::steers(pair.id);
                    steered |= cursor.apply(list, operator, pair) && steers;
                }
            }
            Items::Mixed(items) => {
                let values = items.iter().map(|item| item.evaluate(scope));
                let values = values.collect::<Result<Vec<_>, _>>()?;
                let list = editable(&mut request.lists, edit.list)?;
                check_room(edit.list, list, values.iter().map(Vec::len).sum())?;
                let mut cursor = start(edit.placement, anchor, list);
                for (item, values) in items.iter().zip(values) {
                    let steers = Item::steers(item.target.attribute.id);
                    steered |= item.apply(values, list, &mut cursor) && steers;
                }
            }
        }
        self.note_edit(steered, place, request);
        Ok(())
    }

    pub(super) fn copy(
        &self,
        copy: &ListCopy,
        place: &Place,
        request: &mut Request,
    ) -> Result<(), String> {
        if copy.from == copy.to {
            return Ok(());
        }
        let mut pairs = request.lists.get(copy.from).clone();
        let list = editable(&mut request.lists, copy.to)?;
        if copy.operator == Operator::AddIfAbsent {
            pairs.retain(|new| {
                !list
                    .iter()
                    .any(|old| (old.id, old.tag) == (new.id, new.tag))
            });
        }
        if copy.operator == Operator::Set {
            list.clear();
        } else {
            check_room(copy.to, list, pairs.len())?;
        }
        let steered = pairs.iter().any(|pair| Item::steers(pair.id));
        list.append(&mut pairs);
        self.note_edit(steered, place, request);
        Ok(())
    }

    #[inline]
    fn note_edit(&self, steered: bool, place: &Place, request: &mut Request) {
        if steered {
            request.steered_at = Some(place.clone());
        }
        request.trace_changes(self.context.dictionary(), Some(place));
    }
}

#[inline]
fn editable(lists: &mut Lists, name: ListName) -> Result<&mut PairList, String> {
    lists
        .get_mut(name)
        .ok_or_else(|| format!("there is no {name} list at this point"))
}

fn check_room(name: ListName, list: &PairList, more: usize) -> Result<(), String> {
    if more > 1 && list.len() + more > MAX_COPIED_LENGTH {
        return Err(format!(
            "the copy would take {name} beyond the limit of {MAX_COPIED_LENGTH} attributes"
        ));
    }
    Ok(())
}

/// Empties the list if the edit replaces it.
#[inline]
fn start(placement: Placement, anchor: Option<usize>, list: &mut PairList) -> Cursor {
    match (placement, anchor) {
        (Placement::WholeList, _) => {
            list.clear();
            Cursor::at(0)
        }
        (Placement::Head, None) => Cursor::at_head(),
        (Placement::Head, Some(anchor)) => Cursor::at(anchor.min(list.len())),
        (Placement::End, None) => Cursor::at_end(list),
        (Placement::End, Some(anchor)) => Cursor::at(list.len().min(anchor + 1)),
    }
}
