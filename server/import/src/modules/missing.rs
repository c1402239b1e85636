//! The modules that have no counterpart, and what to do without them.

use super::draft::{Draft, Part};
use super::usage::words_of;
use crate::findings::Weight::{Blocking, LeftOut, Replaced};

/// A module is taken to be able to refuse a login unless it is known not to.
pub(super) fn explain(draft: Draft) -> Part {
    let (weight, instead) = match &*draft.block.name {
        "expr" => (Replaced, "`%{expr:...}` is built in"),
        "digest" => (
            LeftOut,
            "HTTP Digest logins are refused; proxy them if you have any",
        ),
        "soh" => (LeftOut, "statements of health are not read"),
        "wimax" => (
            LeftOut,
            "no WiMAX keys are made; proxy such logins if you have any",
        ),
        "replicate" => (LeftOut, "copy accounting to another server with a spool"),
        "rediswho" => (LeftOut, "`radgate ctl` lists the open sessions"),
        "sql_log" => (LeftOut, "put a spool in front of the sql module"),
        "dynamic_clients" => (LeftOut, "list the clients, or read them from SQL"),
        "sqlippool" => (
            LeftOut,
            "make an ippool instance for each pool_name in the table, with its addresses as `ranges`",
        ),
        "cache" => {
            let steers = draft.context.usage.mentions("Cache-Status-Only")
                || words_of(draft.block).iter().any(|word| {
                    word == "auth-type" || word.contains("control") || word.contains("request")
                });
            (
                if steers { Blocking } else { LeftOut },
                "radgate's cache wraps one module: make an instance with `module = \"NAME\"` and call it in that one's place",
            )
        }
        "totp" => (
            Blocking,
            "list radgate's totp module in authorize, before pap: it takes the code off the end of the password itself",
        ),
        "unix" | "pam" | "passwd" => (
            Blocking,
            "the system's accounts and files like them are not read: put the users in `users`, SQL or LDAP",
        ),
        "counter" => (Blocking, "use the sql module's quotas"),
        "checkval" | "utf8" => (Blocking, "make the comparison in a policy"),
        "perl" | "python" | "python3" | "ruby" => (
            Blocking,
            "write what the script does as a policy, or run it with the exec or rest module",
        ),
        _ => (
            Blocking,
            "radgate has no such module: use a policy, or the exec or rest module",
        ),
    };
    draft.leave_out(weight, instead)
}
