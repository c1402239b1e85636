use radgate_radius::value::same_prefix;
use radgate_radius::{Pair, PairList};

use super::Operator;

/// Where the new attributes of a block go. It moves along so that they keep their written order.
pub struct Cursor {
    position: usize,
    /// `:=` takes the attribute to the cursor instead of overwriting it where it stands.
    set_moves: bool,
}

impl Cursor {
    pub fn at(position: usize) -> Self {
        Self {
            position,
            set_moves: false,
        }
    }

    pub fn at_end(list: &PairList) -> Self {
        Self::at(list.len())
    }

    pub fn at_head() -> Self {
        Self {
            position: 0,
            set_moves: true,
        }
    }

    /// Applies one item operator to the whole list. Different tags are different attributes.
    /// Returns false if the item was passed over.
    #[inline]
    pub fn apply(&mut self, list: &mut PairList, operator: Operator, pair: Pair) -> bool {
        let (id, tag) = (pair.id, pair.tag);
        let same = |other: &Pair| other.id == id && other.tag == tag;
        let existing = match operator {
            Operator::Add => None,
            Operator::SetFirst if tag == 0 => list.iter().position(|other| other.id == id),
            _ => list.iter().position(same),
        };
        match (operator, existing) {
            (Operator::Remove, Some(first)) => {
                self.remove(list, first, |other| {
                    same(other) && other.value == pair.value
                });
            }
            (Operator::RemovePrefix, Some(first)) => {
                self.remove(list, first, |other| {
                    same(other) && same_prefix(&pair.value, &other.value)
                });
            }
            (Operator::RemoveAll, Some(first)) => self.remove(list, first, same),
            (Operator::Remove | Operator::RemovePrefix | Operator::RemoveAll, None) => {
                return false;
            }
            (Operator::Set, Some(first)) if self.set_moves => {
                self.remove(list, first, same);
                self.insert(list, pair);
            }
            (Operator::Set, Some(first)) => {
                list[first] = pair;
                self.remove(list, first + 1, same);
            }
            (Operator::SetFirst, Some(first)) => list[first] = pair,
            (_, Some(_)) => return false,
            (_, None) => self.insert(list, pair),
        }
        true
    }

    #[inline]
    fn insert(&mut self, list: &mut PairList, pair: Pair) {
        self.position = self.position.min(list.len());
        list.insert(self.position, pair);
        self.position += 1;
    }

    pub(super) fn prepend(&mut self, list: &mut PairList, pairs: Vec<Pair>) {
        self.position += pairs.len();
        list.splice(..0, pairs);
    }

    pub(super) fn remove(
        &mut self,
        list: &mut PairList,
        from: usize,
        unwanted: impl Fn(&Pair) -> bool,
    ) {
        let before_cursor = list.get(from..self.position).unwrap_or_default();
        self.position -= before_cursor.iter().filter(|pair| unwanted(pair)).count();
        list.extract_if(from.., |pair| unwanted(pair))
            .for_each(drop);
    }
}
