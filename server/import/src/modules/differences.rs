//! Where our module of a type differs from FreeRADIUS's in a way that only some data brings out.
//! The import sees neither rows nor requests, so it names these for every instance that is used.

use crate::findings::Findings;
use crate::tree::Block;

struct Difference {
    types: &'static [&'static str],
    what: &'static str,
    instead: &'static str,
}

const DIFFERENCES: [Difference; 11] = [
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
        types: &["sql"],
        what: "rows of Max-Daily-, Max-Weekly-, Max-Monthly- and Max-All-Session are enforced, even if no counter was called",
        instead: "delete any that are left over",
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
        what: "a call is `invalid` if an expansion in its path is empty",
        instead: "give the expansion a default, as in `%{%{Realm}:-none}`",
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

pub(super) fn report(module: &Block, findings: &Findings) {
    for difference in &DIFFERENCES {
        if difference.types.contains(&&*module.name) {
            findings.replaced(&module.place, difference.what, difference.instead);
        }
    }
}
