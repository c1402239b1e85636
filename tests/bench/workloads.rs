//! What radgate and FreeRADIUS are compared on. A new workload is one more entry in [`all`].

use crate::Bench;
use crate::load::Load;
use crate::scripts::Language;
use crate::setup::{Policy, REMOTE_REALM, Setup};

pub(crate) const USERS: usize = 10_000;
/// The load comes from the last of them.
pub(crate) const ACCESS_POINTS: usize = 20;

pub(crate) struct Workload {
    pub(crate) name: &'static str,
    pub(crate) setup: Setup,
    pub(crate) load: Load,
    pub(crate) needs_home_server: bool,
}

pub(crate) fn all(bench: &Bench) -> Vec<Workload> {
    let (users, million) = (bench.size(USERS), bench.size(1_000_000));
    vec![
        pap(bench),
        Workload {
            name: "policy",
            setup: Setup::new(users).with_policy(campus_policy(ACCESS_POINTS)),
            load: campus_logins(users),
            ..pap(bench)
        },
        Workload {
            name: "million",
            setup: Setup::new(million),
            load: Load::logins(million),
            ..pap(bench)
        },
        Workload {
            name: "proxy",
            setup: Setup {
                authorize: &["suffix"],
                ..Setup::new(users)
            },
            load: Load::logins(users).with(&format!("--realm={REMOTE_REALM}")),
            needs_home_server: true,
        },
        Workload {
            name: "acct",
            setup: Setup {
                listener: "acct",
                ..Setup::new(users)
            },
            load: Load::new(users).with("--method=acct"),
            ..pap(bench)
        },
        scripted(bench, "perl", Language::Perl),
        scripted(bench, "python", Language::Python),
    ]
}

fn scripted(bench: &Bench, name: &'static str, language: Language) -> Workload {
    let users = bench.size(USERS);
    Workload {
        name,
        setup: Setup {
            authorize: &["files", "script", "pap"],
            script: Some(language),
            ..Setup::new(users)
        },
        load: Load::logins(users).with("--expect=Filter-Id=plan-ap-19"),
        needs_home_server: false,
    }
}

pub(crate) fn pap(bench: &Bench) -> Workload {
    let users = bench.size(USERS);
    Workload {
        name: "pap",
        setup: Setup::new(users),
        load: Load::logins(users),
        needs_home_server: false,
    }
}

/// Logins that must get the reply of [`campus_policy`].
pub(crate) fn campus_logins(users: usize) -> Load {
    Load::new(users).with("--expect=Filter-Id=campus-19")
}

/// Two sanity checks, then a filter named after the SSID and the access point.
pub(crate) fn campus_policy(access_points: usize) -> Policy {
    let (bad_name, mac, ssid) = ("[ ]|@.*@", "^([0-9A-F]{2}-){5}[0-9A-F]{2}$", ":([a-z]+)$");
    let mut radgate = format!(
        r#"if (User-Name =~ "{bad_name}") {{
    return reject
}}
if (Calling-Station-Id !~ "{mac}") {{
    return reject
}}
if (Called-Station-Id =~ "{ssid}") {{
"#
    );
    let mut unlang = format!(
        "if (&User-Name =~ /{bad_name}/) {{
    reject
}}
if (&Calling-Station-Id !~ /{mac}/) {{
    reject
}}
if (&Called-Station-Id =~ /{ssid}/) {{
"
    );
    for n in 0..access_points {
        let test = format!("NAS-Identifier == \"ap-{n}\"");
        let filter = format!("\"%{{1}}-{n}\"");
        radgate += &format!("if ({test}) {{\nreply .= {{\nFilter-Id = {filter}\n}}\n}}\n");
        unlang += &format!("if (&{test}) {{\nupdate reply {{\n&Filter-Id += {filter}\n}}\n}}\n");
    }
    Policy {
        radgate: radgate + "}\n",
        unlang: unlang + "}\n",
    }
}
