//! The modules that need no outside service, one file each.

mod acct_counters64;
mod acct_unique;
mod always;
mod appender;
mod attr_filter;
mod batch_thread;
mod chap;
mod coa;
mod detail;
mod entries;
mod expr;
mod file_name;
mod files;
mod linelog;
mod pap;
mod preprocess;
mod realm;
mod spool;

use radgate_pipeline::ModuleType;

pub const MODULE_TYPES: &[ModuleType] = &[
    acct_counters64::TYPE,
    acct_unique::TYPE,
    always::TYPE,
    coa::TYPE,
    linelog::TYPE,
    spool::TYPE,
    attr_filter::TYPE,
    chap::TYPE,
    detail::TYPE,
    expr::TYPE,
    files::TYPE,
    pap::TYPE,
    preprocess::TYPE,
    realm::TYPE,
];
