//! EAP logins get the same attributes as from FreeRADIUS, with the usual edits to the stock files.

use super::stock::{adapt, assert_same, eap_answer, set};
use super::*;

const EAP: &str = "mods-available/eap";
const USERS_FILE: &str = "mods-config/files/authorize";
const USERS: &str = "
ann Cleartext-Password := pw
\tFilter-Id = of-ann
local Cleartext-Password := pw, Called-Station-Id == campus
\tFilter-Id = of-local
banned Auth-Type := Reject
";

fn devices() -> Vec<(String, Supplicant)> {
    let mut devices = Vec::new();
    for (method, inner) in [
        ("PEAP", "auth=MSCHAPV2"),
        ("PEAP", "auth=GTC"),
        ("TTLS", "auth=PAP"),
    ] {
        for (outer, name) in [
            ("anonymous", "ann"),
            ("anonymous", "local"),
            ("local", "ann"),
            ("banned", "ann"),
            ("ann", "banned"),
        ] {
            let device =
                Supplicant::new(method, inner, name, "pw").set("anonymous_identity", outer);
            devices.push((format!("{inner} in {method} {name} as {outer}"), device));
        }
    }
    for (outer, name) in [
        ("ann", "ann"),
        ("banned", "ann"),
        ("banned", "banned"),
        ("new", "new"),
    ] {
        let device = Supplicant::certified(name).set("identity", outer);
        devices.push((format!("TLS {name} as {outer}"), device));
    }
    devices
}

fn compare(edit: impl Fn(&Config)) -> String {
    compare_for(devices, edit)
}

type Devices = fn() -> Vec<(String, Supplicant)>;

/// Gives the answers, on which both servers agree.
fn compare_for(devices: Devices, edit: impl Fn(&Config)) -> String {
    let [theirs, ours] = answers_of_both(devices, edit);
    // FreeRADIUS would have the NAS account under a name that the device has borrowed.
    let unborrowed = |answer: &String| {
        let is_borrowed = |name: &&str| answer.contains(&format!("ann as {name}:"));
        match ["local", "banned"].into_iter().find(is_borrowed) {
            Some(name) => {
                let value = |name: &str| format!("length={} Value: '{name}'", name.len() + 2);
                answer.replace(&value(name), &value("anonymous"))
            }
            None => answer.clone(),
        }
    };
    assert_same(&theirs.iter().map(unborrowed).collect::<Vec<_>>(), &ours);
    theirs.join("\n")
}

/// FreeRADIUS's, then ours.
fn answers_of_both(devices: Devices, edit: impl Fn(&Config)) -> [Vec<String>; 2] {
    let (from, to, inner) = (stock_raddb(), Config::empty(), Port::reserve());
    let certificates = Config::new();
    certificates.cert(&["new-ca"]);
    for name in ["ann", "banned", "new"] {
        certificates.cert(&["issue", name]);
    }
    adapt(&from, [&to.auth, &to.acct, &inner], &certificates);
    from.write("certs/ca.pem", certificates.read("certs/ca.pem"));
    set(&from, EAP, &[("ca_file", &["${certdir}/ca.pem"])]);
    from.write(USERS_FILE, USERS);
    edit(&from);
    import(&from, &to);
    assert_loads(&to);

    let answers = |auth: &Port| -> Vec<String> {
        let answer = |(title, device): (String, Supplicant)| {
            let device = device.option("-N30:s:campus");
            format!("{title}: {}", eap_answer(&device, auth, &certificates))
        };
        devices().into_iter().map(answer).collect()
    };
    let freeradius = run_freeradius(&from);
    let theirs = answers(&to.auth);
    drop(freeradius);
    let server = to.start();
    [theirs, answers(&server.config.auth)]
}

#[test]
fn unlike_in_freeradius_a_certificate_cannot_borrow_a_name() {
    let borrowing: Devices = || {
        let device = Supplicant::certified("banned").set("identity", "ann");
        vec![("banned as ann".into(), device)]
    };
    let [theirs, ours] = answers_of_both(borrowing, |_| {});
    assert_contains(&theirs[0], "SUCCESS");
    assert_contains(&ours[0], "FAILURE");
}

#[test]
fn as_shipped_a_tunnel_keeps_the_nas_out_and_its_reply_in() {
    let answers = compare(|_| {});
    assert_contains(&answers, "PEAP ann as anonymous: SUCCESS");
    assert_contains(&answers, "PEAP local as anonymous: FAILURE");
    assert_contains(&answers, "TLS new as new: SUCCESS");
}

#[test]
fn the_switches_of_one_tunnel_leave_the_other_alone() {
    let answers = compare(|from| {
        // The module's own, then that of ttls, then that of peap.
        let defaults: &[_] = &["peap", "md5", "mschapv2"];
        let only_peap: &[_] = &["no", "yes"];
        set(
            from,
            EAP,
            &[
                ("default_eap_type", defaults),
                ("copy_request_to_tunnel", only_peap),
                ("use_tunneled_reply", only_peap),
            ],
        );
    });
    assert_contains(&answers, "PEAP local as anonymous: SUCCESS");
    assert_contains(&answers, "TTLS local as anonymous: FAILURE");
}

#[test]
fn a_last_entry_that_rejects_spares_the_anonymous_name() {
    let answers = compare(|from| {
        set(
            from,
            EAP,
            &[("default_eap_type", &["peap", "md5", "mschapv2"])],
        );
        from.write(USERS_FILE, format!("{USERS}DEFAULT Auth-Type := Reject\n"));
    });
    assert_contains(&answers, "PEAP ann as anonymous: SUCCESS");
    assert_contains(&answers, "TLS new as new: FAILURE");
}

#[test]
fn session_state_and_the_outer_lists_reach_the_accept() {
    let answers = compare(|from| {
        replace(
            from,
            "sites-available/inner-tunnel",
            "\tif (0) {",
            "\tif (1) {",
        );
        let outer = "sites-available/default";
        let authorize = "\nauthorize {
            update {
                &control:Tmp-String-0 := outside
                &reply:Idle-Timeout := 7
            }";
        replace(from, outer, "\nauthorize {", authorize);
        let post_auth = "\npost-auth {
            if (&TLS-Client-Cert-Common-Name == 'new') {
                reject
            }
            update reply {
                &Callback-Id := &control:Tmp-String-0
            }";
        replace(from, outer, "\npost-auth {", post_auth);
    });
    assert_contains(&answers, "PEAP ann as anonymous: SUCCESS");
    assert_contains(&answers, "TLS new as new: FAILURE");
}

#[test]
fn rules_on_the_method_hold_and_gtc_keeps_what_authorize_found() {
    let answers = compare(|from| {
        let by_method = "ann EAP-Type == MSCHAPv2, Auth-Type := Reject";
        let of_eap = "ann EAP-Message =* ANY\n\tIdle-Timeout = 7, Fall-Through = Yes";
        from.write(USERS_FILE, format!("{by_method}\n{of_eap}\n{USERS}"));
        set(from, EAP, &[("use_tunneled_reply", &["yes"])]);
    });
    assert_contains(&answers, "MSCHAPV2 in PEAP ann as anonymous: FAILURE");
    assert_contains(&answers, "GTC in PEAP ann as anonymous: SUCCESS");
}

#[test]
fn the_instance_that_authorize_chose_runs_the_conversation() {
    let answers = compare(|from| {
        let strict = from.read(EAP).replacen("\neap {", "\neap strict {", 1);
        from.write(
            "mods-enabled/strict",
            strict.replace("\"inner-tunnel\"", "closed"),
        );
        let closed = "server closed {\n authorize {\n reject\n}\n}\n";
        from.write("sites-enabled/closed", closed);
        let outer = "sites-available/default";
        let choice = "\nauthorize {\n if (&User-Name == 'local') {\n strict\n return\n}";
        replace(from, outer, "\nauthorize {", choice);
        replace(from, outer, "\nauthenticate {", "\nauthenticate {\n strict");
    });
    assert_contains(&answers, "TTLS ann as anonymous: SUCCESS");
    assert_contains(&answers, "TTLS ann as local: FAILURE");
}

fn visitors() -> Vec<(String, Supplicant)> {
    let mut devices = Vec::new();
    for outer in [
        "anon1",
        "Anonymous",
        "@a.example",
        "anonymous@a.example",
        "bob@a.example",
    ] {
        for name in [
            "bob",
            "bob@a.example",
            "bob@lab.a.example",
            "bob@aa.example",
        ] {
            let device =
                Supplicant::new("TTLS", "auth=PAP", name, "pw").set("anonymous_identity", outer);
            devices.push((format!("{name} as {outer}"), device));
        }
    }
    devices
}

#[test]
fn the_stock_filter_of_inner_names_still_refuses() {
    let answers = compare_for(visitors, |from| {
        from.write(USERS_FILE, "DEFAULT Cleartext-Password := pw\n");
        let filtered = "\nauthorize {\n filter_inner_identity";
        replace(
            from,
            "sites-available/inner-tunnel",
            "\nauthorize {",
            filtered,
        );
    });
    assert_contains(&answers, "bob@lab.a.example as @a.example: SUCCESS");
    assert_contains(&answers, "bob@aa.example as @a.example: FAILURE");
    assert_contains(&answers, "bob as bob@a.example: FAILURE");
}

fn certified_devices() -> Vec<(String, Supplicant)> {
    let device = |(name, given): (&str, &str)| {
        let device = Supplicant::certified(name).set("identity", given);
        (format!("{name} giving {given}"), device)
    };
    [("ann", "ann"), ("new", "new"), ("new", "other")]
        .map(device)
        .into()
}

#[test]
fn the_checks_of_a_certificates_name_and_issuer_still_refuse() {
    let with = |setting: &dyn Fn(&Config) -> String| {
        compare_for(certified_devices, |from| {
            let start = "tls-config tls-common {";
            replace(from, EAP, start, &format!("{start}\n{}", setting(from)));
        })
    };
    let own_issuer = |from: &Config| {
        let show = "x509 -in certs/ca.pem -noout -subject -nameopt compat";
        let subject = run(&mut openssl_in(from.directory(), show), "").succeeds();
        let name = subject.trim().trim_start_matches("subject=");
        format!("check_cert_issuer = \"{name}\"\ncheck_cert_cn = %{{User-Name}}")
    };
    let answers = with(&own_issuer);
    assert_contains(&answers, "new giving new: SUCCESS");
    assert_contains(&answers, "new giving other: FAILURE");
    let answers = with(&|_| "check_cert_issuer = \"/CN=another\"".into());
    assert!(!answers.contains("SUCCESS"), "{answers}");
}

#[test]
fn the_server_for_certificates_admits_only_by_auth_type_accept() {
    let answers = compare_for(certified_devices, |from| {
        replace(from, EAP, "\n\ttls {", "\n\ttls {\n virtual_server = gate");
        let gate = "server gate {\n authorize {\n if (&TLS-Client-Cert-Common-Name == 'ann') {\n\
                    update control {\n &Auth-Type := Accept\n}\n\
                    update reply {\n &Idle-Timeout := 9\n}\n}\n}\n}\n";
        from.write("sites-enabled/gate", gate);
    });
    assert_contains(&answers, "ann giving ann: SUCCESS");
    assert_contains(&answers, "Idle-Timeout");
    assert_contains(&answers, "new giving new: FAILURE");
}
