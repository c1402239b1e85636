//! passwd.

use radgate_pipeline::Section;

use super::builder::{Conversion, InstanceBuilder};
use crate::findings::Impact;

pub(super) fn convert(mut builder: InstanceBuilder) -> Conversion {
    let block = builder.block;
    let (Some(file), Some(format)) = (block.first_of(&["filename"]), block.text("format")) else {
        let instead = "make a passwd instance with a `filename` and a `format`";
        return builder.leave_out(Impact::Blocking, instead);
    };
    let directory = format!("passwd/{}", builder.name);
    let path = builder.reader.import_file(file, &directory, true);
    builder.put("filename", path);
    builder.put("format", format);
    if let Some(delimiter) = block.text("delimiter").filter(|text| text != ":") {
        builder.put("delimiter", delimiter.replace(r"\t", "\t"));
    }
    let allows = block.boolean(&["allow_multiple_keys", "allowmultiplekeys"]);
    builder.put_boolean("allow_multiple_keys", allows, false);
    let ignores = block.boolean(&["ignore_nislike", "ignorenislike"]);
    builder.put_boolean("ignore_nislike", ignores, true);
    block.ignore(&["hash_size", "hashsize"]);
    block.ignore_if("ignore_empty", "yes");
    builder.report(
        Impact::Replaced,
        &file.place,
        "a line that starts with `#` is a comment, and a field that does not fit its attribute fails `check`",
        "correct the lines that `radgate check` names",
    );
    builder.finish("passwd", &Section::ALL)
}
