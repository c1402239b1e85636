//! Copies of requests: replicate, and the detail files that the server itself reads again.

use radgate_pipeline::Section;

use super::builder::{Conversion, InstanceBuilder};
use super::logs;
use crate::findings::Impact;
use crate::freeradius::detail_readers;

const SPOOL_SECTIONS: [Section; 3] = [
    Section::Preacct,
    Section::Accounting,
    Section::PostProxyFail,
];

pub(super) fn detail(mut builder: InstanceBuilder) -> Vec<Conversion> {
    let block = builder.block;
    let readers = detail_readers::find(builder.context.root);
    let Some(reader) = readers.into_iter().find(|reader| reader.reads(block)) else {
        return vec![logs::detail(builder)];
    };
    builder.put("site", reader.site);
    builder.put("copy", true);
    builder.report(
        Impact::Replaced,
        &reader.listen.place,
        format!(
            "the spool `{}` takes the place of this listener and of the detail file that it read",
            builder.name
        ),
        "let FreeRADIUS finish the old files before you move, because radgate does not read them",
    );
    // A spool takes only accounting.
    let logs_logins = builder.context.usage.logins_mention(&block.label());
    let file = logs_logins.then(|| logs::detail(builder.with_suffix("file")));
    block.mark_all_read();
    let spool = builder.finish("spool", &SPOOL_SECTIONS);
    [spool].into_iter().chain(file).collect()
}

pub(super) fn replicate(mut builder: InstanceBuilder) -> Conversion {
    // An empty table is not written.
    builder.put("type", "replicate");
    builder.report(
        Impact::Replaced,
        &builder.block.place,
        "a copy is sent again until it is answered, and a home server that answers nothing counts as dead and gets no more",
        "see that the servers of each Replicate-To-Realm answer",
    );
    builder.finish("replicate", &Section::ALL)
}
