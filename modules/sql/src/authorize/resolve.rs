//! What a row needs before it can be read: its expansion, or the amount of the counter that it tests.

use radgate_pipeline::{Context, Request};
use radgate_radius::text::append_quoted;

use super::item::{Item, ItemError};
use crate::backend::Backend;
use crate::counter::meter::Meter;
use crate::database::Error;
use crate::usage::saturated;

/// The text inside the backquotes, if the row has them. A password is never expanded, because its
/// user may have chosen it.
pub(super) fn expansion<'a>(item: &'a Item, context: Context) -> Option<&'a [u8]> {
    let [b'`', inside @ .., b'`'] = &item.value[..] else {
        return None;
    };
    let attribute = item.reference(context.dictionary()).ok()?.attribute;
    (!attribute.secret && !item.symbol().ends_with(b"~")).then_some(inside)
}

/// The row with the expansion of `text` as its value, quoted so that it is read as it is.
pub(super) async fn expand(
    item: &Item,
    text: &[u8],
    backend: &Backend,
    context: Context<'_>,
    request: &mut Request,
) -> Result<Item, ItemError> {
    let template = backend.templates.compile(text, context.pipeline)?;
    if template.has_queries() {
        template.ask_modules(context, request, None).await?;
    }
    let expanded = template.expand(context.scope(request));
    if expanded.secret {
        return Err(ItemError::SecretExpansion);
    }
    let mut value = Vec::new();
    append_quoted(&expanded.text, &mut value);
    Ok(Item {
        value,
        ..item.clone()
    })
}

/// The counter whose amount the row compares.
pub(super) fn meter<'a>(item: &Item, context: Context<'a>) -> Option<&'a Meter> {
    if matches!(item.symbol(), b":=" | b"+=" | b"=") {
        return None;
    }
    let id = item.reference(context.dictionary()).ok()?.attribute.id;
    Meter::of_attribute(Some(id).filter(|id| id.is_server_side())?, context.pipeline)
}

/// Puts the amount used into the request, where the row will find it.
pub(super) async fn measure(
    meter: &Meter,
    context: Context<'_>,
    request: &mut Request,
) -> Result<(), Error> {
    let reading = meter.read(context, request).await?;
    if let Some((attribute, reading)) = meter.attribute.as_ref().zip(reading) {
        let amount = saturated(attribute, reading.used);
        request.lists.request.set(amount);
    }
    Ok(())
}
