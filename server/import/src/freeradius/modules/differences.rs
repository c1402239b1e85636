//! Where our modules differ from FreeRADIUS's, and what to do without those that we lack.

use super::builder::{Conversion, InstanceBuilder};
use crate::findings::{Findings, Impact};
use crate::freeradius::tree::Block;

const DIFFERENCES: [Difference; 16] = [
    Difference {
        types: &["files"],
        what: "a reply item with `:=` replaces every value that an earlier entry gave, and not just the first",
        instead: "where entries fall through, see with `radgate explain` that the reply is what you want",
    },
    Difference {
        types: &["sql", "ldap", "rest"],
        what: "a stored value that does not fit its attribute fails the login",
        instead: "the log names the attribute: correct the value where it is stored",
    },
    Difference {
        types: &["sql"],
        what: "a test of SQL-Group ignores letter case",
        instead: "rename any groups whose names differ only in that",
    },
    Difference {
        types: &["sqlcounter", "sqlippool"],
        what: "a query that fails refuses the login, where FreeRADIUS went on as if it had found nothing",
        instead: "the log has the database's error; to let such logins in, give the call `{ fail = 1 }`",
    },
    Difference {
        types: &["sqlcounter"],
        what: "an amount that the reply attribute cannot hold becomes its highest value, a month starts on the last `reset_day` that has passed, and a period such as `2w` always ends with the present unit",
        instead: "see with `radgate explain` that the amounts are what you want",
    },
    Difference {
        types: &["ldap"],
        what: "a comparison among an entry's items fails the login, and `%{...}` in a value is not expanded",
        instead: "move these to a policy",
    },
    Difference {
        types: &["ldap"],
        what: "an entry with several passwords needs a bind",
        instead: "for CHAP and MS-CHAP, keep one password in each entry",
    },
    Difference {
        types: &["policy"],
        what: "the policies do what they say, without the faults of `rlm_policy` in logic, positions and values",
        instead: "see \"Differences from rlm_policy\" in radgate-policy-language(5)",
    },
    Difference {
        types: &["rest"],
        what: "`%{...}` in a value of the service's answer is not expanded, and a whole request is sent without Message-Authenticator",
        instead: "have the service send the finished value",
    },
    Difference {
        types: &["perl", "python", "python3"],
        what: "a call fails if it takes over 10 seconds, or sets a value that does not fit its attribute",
        instead: "the log names the cause; `timeout` sets the time",
    },
    Difference {
        types: &["perl", "python", "python3"],
        what: "the script runs as radgate's user in several processes, which share no variables, and what it prints is discarded",
        instead: "set `max_processes = 1` if it keeps something between requests, and `show_output = true` to see its output",
    },
    Difference {
        types: &["perl"],
        what: "in `%{perl:...}`, a space that an expansion gives does not start another argument",
        instead: "split such an argument in the script",
    },
    Difference {
        types: &["exec"],
        what: "of an attribute with several values, the program's environment has only the last, as a shell would show it",
        instead: "pass the others in `environment`, as `%{Name[*]}`",
    },
    Difference {
        types: &["exec"],
        what: "a call is `invalid` if a user's text makes an argument start with `-`",
        instead: "to allow that, put the argument `--` before it",
    },
    Difference {
        types: &["eap"],
        what: "outside a tunnel, `Auth-Type := Accept` does not end an EAP login",
        instead: "give such an entry a password, for EAP-MD5",
    },
    Difference {
        types: &["eap"],
        what: "a certificate that logs in needs one of the names in `certificate_identity`, and Simultaneous-Use counts under that name",
        instead: "a NAS that accounts under another name must send Class back",
    },
];

/// Where our module of a type differs from FreeRADIUS's in a way that only some data brings out.
struct Difference {
    types: &'static [&'static str],
    what: &'static str,
    instead: &'static str,
}

/// The import sees neither rows nor requests, so it names these for every instance that is used.
pub(super) fn report(module: &Block, findings: &Findings) {
    for difference in &DIFFERENCES {
        if difference.types.contains(&&*module.name) {
            findings.replaced(&module.place, difference.what, difference.instead);
        }
    }
}

/// For a module that has no counterpart. It is taken to be able to refuse a login unless it is
/// known not to.
pub(super) fn missing_module(builder: InstanceBuilder) -> Conversion {
    let (impact, instead) = match &*builder.block.name {
        "expr" => (Impact::Replaced, "`%{expr:...}` is built in"),
        "digest" => (
            Impact::LeftOut,
            "HTTP Digest logins are refused; proxy them if you have any",
        ),
        "soh" => (Impact::LeftOut, "statements of health are not read"),
        "wimax" => (
            Impact::LeftOut,
            "no WiMAX keys are made; proxy such logins if you have any",
        ),
        "rediswho" => (Impact::LeftOut, "`radgate ctl` lists the open sessions"),
        "sql_log" => (Impact::LeftOut, "put a spool in front of the sql module"),
        "dynamic_clients" => (Impact::LeftOut, "list the clients, or read them from SQL"),
        "unix" | "pam" => (
            Impact::Blocking,
            "the system's accounts are not read: put the users in `users`, SQL or LDAP",
        ),
        "counter" => (Impact::Blocking, "use the sqlcounter module"),
        "checkval" | "utf8" => (Impact::Blocking, "make the comparison in a policy"),
        "ruby" => (
            Impact::Blocking,
            "write what the script does as a policy, or run it with the exec or rest module",
        ),
        _ => (
            Impact::Blocking,
            "radgate has no such module: use a policy, or the exec or rest module",
        ),
    };
    builder.leave_out(impact, instead)
}
