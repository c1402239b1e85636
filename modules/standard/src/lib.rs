//! The modules that need no outside service.

mod acct_counters64;
mod acct_unique;
mod always;
mod appender;
mod attr_filter;
mod batch_thread;
mod cache;
mod coa;
mod detail;
mod entries;
mod exec;
mod expiration;
mod expr;
mod file_name;
mod files;
mod inner_identity;
mod linelog;
mod logintime;
mod preprocess;
mod realm;
mod spool;

use radgate_pipeline::ModuleType;

pub const MODULE_TYPES: &[ModuleType] = &[
    acct_counters64::TYPE
        .finding_no_users()
        .declaring_reply_items(),
    acct_unique::TYPE.finding_no_users().declaring_reply_items(),
    always::TYPE.declaring_reply_items(),
    attr_filter::TYPE.finding_no_users(),
    cache::TYPE,
    coa::TYPE,
    detail::TYPE.finding_no_users().declaring_reply_items(),
    exec::TYPE,
    expiration::TYPE.finding_no_users(),
    expr::TYPE.finding_no_users().declaring_reply_items(),
    files::TYPE.declaring_reply_items(),
    inner_identity::TYPE.declaring_reply_items(),
    linelog::TYPE.finding_no_users().declaring_reply_items(),
    logintime::TYPE.finding_no_users(),
    preprocess::TYPE.finding_no_users().declaring_reply_items(),
    realm::TYPE.finding_no_users().declaring_reply_items(),
    spool::TYPE,
];
