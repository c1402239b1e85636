//! `[[unresolved]]`: what `radgate import` could not carry over, and nobody has dealt with yet.

use radgate_source::{Diagnostic, Setting, Table};

pub(super) fn refuse_all(root: &Table) {
    for table in root
        .list("unresolved")
        .into_iter()
        .filter_map(Setting::table)
    {
        let [from, what, instead] = ["from", "what", "instead"].map(|key| table.get(key)?.string());
        table.finish();
        let message = format!(
            "unresolved since the import of {}: {}",
            from.unwrap_or("FreeRADIUS's files"),
            what.unwrap_or("something was not carried over")
        );
        let mut error = Diagnostic::error(&table.location(), message);
        error.help.extend(instead.map(String::from));
        root.loader()
            .report(error.help("then remove this [[unresolved]] table"));
    }
}
