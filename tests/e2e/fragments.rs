//! Large UDP packets across a router, beyond which the link is narrower than our own.
//!
//! ```text
//! the test, 192.0.2.1 --- MTU 1500 --- router --- MTU 1280 --- far, 198.51.100.1
//! ```

use std::process::Command;

use crate::support::*;

/// With these, a packet fits the first link and not the second.
const PADDING: [usize; 6] = [215; 6];
const NETWORK: &str = "
    netns add router
    netns add far
    link add name near type veth peer name wide netns router
    -n router link add name narrow mtu 1280 type veth peer name distant mtu 1280 netns far
    address add 192.0.2.1/24 dev near
    address add 2001:db8:1::1/64 dev near nodad
    link set near up
    -n router address add 192.0.2.254/24 dev wide
    -n router address add 2001:db8:1::fe/64 dev wide nodad
    -n router address add 198.51.100.254/24 dev narrow
    -n router address add 2001:db8:2::fe/64 dev narrow nodad
    -n router link set wide up
    -n router link set narrow up
    -n far address add 198.51.100.1/24 dev distant
    -n far address add 2001:db8:2::1/64 dev distant nodad
    -n far link set distant up
    -n far link set lo up
    route add default via 192.0.2.254
    route add default via 2001:db8:1::fe
    -n far route add default via 198.51.100.254
    -n far route add default via 2001:db8:2::fe";

fn across_a_narrow_path(body: impl FnOnce()) {
    in_own_namespace(|| {
        must_run("mount", &["-t", "tmpfs", "tmpfs", "/run"]);
        for line in NETWORK.trim().lines() {
            must_run("ip", &line.split_whitespace().collect::<Vec<_>>());
        }
        let forward = "cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding";
        run(inside("router", "sh").args(["-ec", forward]), "").succeeds();
        body();
    });
}

fn inside(namespace: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("nsenter");
    command.arg(format!("--net=/run/netns/{namespace}"));
    command.arg(program);
    command
}

fn far_radgate() -> Command {
    inside("far", radgate(&[]).get_program())
}

/// A dropped packet would get through at the second try, so it is the router that has to be asked.
#[track_caller]
fn assert_router_fragmented(packets: u32) {
    let counters = run(inside("router", "cat").arg("/proc/net/snmp"), "").succeeds();
    let mut lines = counters.lines().map(str::split_whitespace);
    let ip: Vec<_> = lines.next().unwrap().zip(lines.next().unwrap()).collect();
    let count = |name| -> u32 {
        let (_, count) = ip.iter().find(|(known, _)| *known == name).unwrap();
        count.parse().unwrap()
    };
    assert_eq!(count("FragFails"), 0);
    assert!(count("FragOKs") >= packets, "{counters}");
}

fn padding(name: &str) -> String {
    let items = PADDING.map(|length| format!("{name} += \"{}\"", "x".repeat(length)));
    items.join(", ")
}

fn listening_on(address: &str) -> Config {
    Config::new().toml(format!(
        "listen = [{{ type = 'auth+acct+coa', address = '{address}:1812' }}]
         clients.ipv4 = {{ address = '0.0.0.0/0', secret = '{SECRET}' }}
         clients.ipv6 = {{ address = '::/0', secret = '{SECRET}' }}"
    ))
}

fn get_a_large_accept(listener: &str, server: &str) {
    let user = format!(
        "bob Cleartext-Password := pw\n\t{}",
        padding("Reply-Message")
    );
    let _server = listening_on(listener).users(user).start();
    let mut client = far_radgate();
    client.args(["client", "-t", "1", "-r", "25", server, "auth", SECRET]);
    run(&mut client, "User-Name = bob, User-Password = pw").succeeds();
}

#[test]
fn a_large_reply_may_be_fragmented_whatever_the_socket() {
    across_a_narrow_path(|| {
        for listener in ["192.0.2.1", "0.0.0.0", "[::]"] {
            get_a_large_accept(listener, "192.0.2.1:1812");
        }
        assert_router_fragmented(3);
        get_a_large_accept("[::]", "[2001:db8:1::1]:1812");
    });
}

#[test]
fn a_large_proxied_request_or_change_may_be_fragmented() {
    across_a_narrow_path(|| {
        let far = listening_on("[::]");
        let mut serve = far_radgate();
        serve.args(["serve", "-d"]).arg(far.directory());
        let _far = Server::start(far, serve);
        for home in ["198.51.100.1", "[2001:db8:2::1]"] {
            let server = Config::new()
                .toml(format!(
                    "home_servers.far = {{ address = '{home}:1812', secret = '{SECRET}', response_window = '25s' }}
                     pools.main.servers = ['far']
                     realms.'example.com'.pool = 'main'"
                ))
                .start();
            let (nas, more) = (server.nas(), PADDING.map(|n| attr(CLASS, vec![0; n])));
            nas.expect(&nas.pap("alice@example.com", "wonderland", &more), ACCEPT);
        }
        // The server's own CoA requests leave by the same kind of socket as these.
        let mut client = radgate(&["client", "198.51.100.1:1812", "coa", SECRET]);
        let change = format!("Response-Packet-Type = CoA-NAK, {}", padding("Filter-Id"));
        run(&mut client, &change).succeeds();
        assert_router_fragmented(2);
    });
}

/// Their Proxy-States make them too long for the narrow link, and they leave in segmented sends.
#[test]
fn a_run_of_large_acknowledgements_arrives_whole() {
    across_a_narrow_path(|| {
        let _server = listening_on("0.0.0.0").with_detail().start();
        let far = std::fs::File::open("/run/netns/far").unwrap();
        nix::sched::setns(far, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
        let nas = Nas::new("198.51.100.1", "192.0.2.1:1812".parse().unwrap(), SECRET);
        let states = PADDING.map(|length| attr(PROXY_STATE, vec![0; length + 3]));
        let records: Vec<_> = (0..16)
            .map(|number| nas.record(&format!("s{number:02}"), &states))
            .collect();
        nas.expect_all(&records, ACCT_RESPONSE);
        assert_router_fragmented(1);
    });
}
