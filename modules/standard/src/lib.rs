//! The modules that need no outside service, one file each.

mod always;
mod appender;
mod attr_filter;
mod chap;
mod detail;
mod entries;
mod expr;
mod file_name;
mod files;
mod pap;
mod preprocess;
mod realm;

use radgate_pipeline::ModuleType;

pub const MODULE_TYPES: &[ModuleType] = &[
    always::TYPE,
    attr_filter::TYPE,
    chap::TYPE,
    detail::TYPE,
    expr::TYPE,
    files::TYPE,
    pap::TYPE,
    preprocess::TYPE,
    realm::TYPE,
];
