//! Definitions that another program has installed. They are read when a name or a number is first
//! missed, and they only fill gaps: nothing that has a meaning without them gets another.

use std::panic::RefUnwindSafe;
use std::sync::Arc;

use super::builder::DictionaryBuilder;
use crate::{Attribute, Dictionary};

impl DictionaryBuilder {
    /// Has the finished dictionary call `read` at most once, for what it lacks itself.
    pub fn fall_back_on(
        &mut self,
        read: impl Fn() -> Self + Send + Sync + RefUnwindSafe + 'static,
    ) {
        self.read_installed = Some(Arc::new(move |own: &Dictionary| {
            additions(read().finish(), own)
        }));
    }
}

/// This runs inside a look-up in `own`, so it must use only the fields of `own`.
fn additions(mut installed: Dictionary, own: &Dictionary) -> Dictionary {
    let is_addition = |attribute: &Attribute| {
        let name = attribute.name.to_ascii_lowercase();
        !own.by_lowercase_name.contains_key(name.as_str())
            && (own.lacks_vendor(attribute.id) || is_only_a_name(attribute, own))
    };
    installed.by_id.retain(|id, attribute| {
        own.lacks_vendor(*id) || (id.vendor() != 0 && is_addition(attribute))
    });
    installed
        .by_lowercase_name
        .retain(|_, attribute| is_addition(attribute));
    for alias in installed.by_lowercase_name.values_mut() {
        if let Some(original) = own.by_id.get(&alias.id) {
            let alias = Arc::make_mut(alias);
            alias.secret |= original.secret;
            alias.is_av_pair |= original.is_av_pair;
        }
    }
    installed
}

/// Whether the attribute works although `own` goes on encoding and decoding its number as before.
fn is_only_a_name(attribute: &Attribute, own: &Dictionary) -> bool {
    let id = attribute.id;
    // These would promise the other server's workings, and do nothing.
    if id.is_server_side() {
        return false;
    }
    match own.by_id.get(&id) {
        Some(original) => {
            (original.tagged, original.hiding) == (attribute.tagged, attribute.hiding)
                && (!attribute.tagged || original.data_type == attribute.data_type)
                && (original.secret || !attribute.secret)
        }
        // A standard number is printed without its installed name, so also without its `secret`.
        None => {
            attribute.is_verbatim()
                && !attribute.concatenated
                && id.depth() == 0
                && (id.vendor() != 0 || !attribute.secret)
        }
    }
}
