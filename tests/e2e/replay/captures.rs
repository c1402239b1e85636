//! Captures that dumpcap and editcap write. tcpdump does not start in a user namespace, where it
//! cannot change its groups.

use std::fs;

use serde_json::json;

use super::{POLICY, USERS, causes, replay, report};
use crate::support::*;

fn copy_of(config: &Config) -> Config {
    let files = ["radiusd.toml", "users", "policy.txt"].into_iter();
    files.fold(Config::empty(), |copy, name| {
        copy.file(name, config.read(name))
    })
}

#[test]
fn every_kind_of_capture_tells_the_same() {
    in_own_namespace(|| {
        must_run("ip", &["link", "set", "lo", "mtu", "1280"]);
        let config = Config::new().users(USERS).policy(POLICY);
        let port = config.auth.address().port();
        config.merge(format!(
            "sections.post-auth = ['policy']
             listen = [{{ type = 'auth+acct', address = '[::]:{port}' }}]
             clients.six = {{ address = '::1', secret = '{SECRET}' }}"
        ));
        let server = config.start();
        let old = &server.config;
        let captures = [
            Capture::start(old, "ethernet", PCAP),
            Capture::start(old, "cooked", "dumpcap -q -P -i any -y LINUX_SLL -w"),
            Capture::start(old, "cooked2", "dumpcap -q -P -i any -y LINUX_SLL2 -w"),
            Capture::start(old, "pcapng", "dumpcap -q -i lo -w"),
        ];
        let bob = "User-Name = bob, User-Password = builder, Message-Authenticator = 0x00";
        let padding = format!(", Class = 0x{}", "ab".repeat(200)).repeat(10);
        let radclient = server.radclient();
        for address in [format!("127.0.0.1:{port}"), format!("[::1]:{port}")] {
            let send =
                |kind, request: &str| radclient.send(address.parse().unwrap(), kind, request).code;
            assert_eq!(send("auth", bob), "Access-Accept");
            assert_eq!(send("auth", &format!("{bob}{padding}")), "Access-Accept");
            assert_eq!(
                send("status", "Message-Authenticator = 0x00"),
                "Access-Accept"
            );
        }
        let nas = server.nas();
        let repeated = nas.alice(&[]);
        nas.expect(&repeated, ACCEPT);
        nas.expect(&repeated, ACCEPT);

        let mut paths = captures.map(Capture::finish).to_vec();
        let ethernet = paths[0].clone();
        let converted = |name: &str, options: &[&str]| {
            let path = old.path(name).to_str().unwrap().to_owned();
            must_run("editcap", &[options, &[&ethernet, &path]].concat());
            path
        };
        paths.push(converted("nano", &["-F", "nsecpcap"]));
        paths.push(converted("raw", &["-L", "-C", "14", "-T", "rawip"]));
        paths.push(converted("null", &["-L", "-C", "10", "-T", "null"]));
        let new = copy_of(old).file("policy.txt", POLICY.replace("ten", "twenty"));
        for path in &paths {
            let report = report(old, &new, &[path], "");
            assert_eq!(causes(&report), ["new policy.txt:3 x4"], "{path}");
            assert_eq!(report["replayed"], 5, "{path}");
            for (reason, count) in [("reply", 8), ("status_server", 2), ("retransmission", 1)] {
                assert_eq!(report["skipped"][reason], count, "{path}: {report}");
            }
        }
        assert_eq!(report(old, old, &[&ethernet], "")["different"], 0);

        let short = report(old, &new, &[&converted("short", &["-s", "200"])], "");
        assert_eq!(short["replayed"], 3);
        assert_eq!(short["skipped"]["truncated"], 4);
        let whole = fs::read(&ethernet).unwrap();
        old.write("cut", &whole[..whole.len() - 5]);
        let cut = report(old, &new, &[old.path("cut").to_str().unwrap()], "");
        assert_eq!(cut["replayed"], 5);
        assert_eq!(cut["skipped"]["cut_off"], 1);

        let rekeyed = copy_of(old).toml("clients.six.secret = 'another-secret-altogether'");
        let Finished { output, .. } = replay(old, &rekeyed, &[&ethernet], "");
        assert_contains(&output, "clients.six.secret has changed");
        assert_contains(&output, "2 x Access-Accept -> wrong secret");
    });
}

#[test]
fn the_home_servers_recorded_answer_is_used() {
    in_own_namespace(|| {
        let home = Home::manual("one");
        let config = Config::new()
            .policy("policy post-proxy {\n}\n")
            .proxy_to(&[&home]);
        let server = config.toml("sections.post-proxy = ['policy']").start();
        let (old, nas) = (&server.config, server.nas());
        let capture = Capture::start(old, "capture", PCAP);
        for (user, class) in [("ann@example.com", "gold"), ("bob@example.com", "tin")] {
            let request = nas.pap(user, "password", &[]);
            nas.send(&request);
            home.answer(&home.take(), ACCEPT, &[attr(CLASS, class)]);
            nas.wait(&request, ACCEPT);
        }
        let strict =
            "policy post-proxy {\n if (proxy-reply:Class == \"tin\") { return reject }\n}\n";
        let report = report(
            old,
            &copy_of(old).file("policy.txt", strict),
            &[&capture.finish()],
            "",
        );
        assert_eq!(causes(&report), ["new policy.txt:2 x1"]);
        assert_eq!(report["groups"][0]["examples"], json!(["bob@example.com"]));
        assert_eq!(report["skipped"]["sent_to_home"], 2);
        assert_eq!(report["assumed_answers"], 0);
    });
}
