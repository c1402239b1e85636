//! radclient, radsecproxy and the `openssl` command at the other end.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;

use super::*;

const NAME: &str = "radius.example.org";
/// Each takes more than one block, and is hidden anew at each hop.
const PASSWORD: &str = "a password of well over sixteen octets";
const TUNNEL: &str = "a tunnel password that is just as long";

fn with_bob(config: Config) -> Config {
    config
        .users(format!(
            "bob Cleartext-Password := \"{PASSWORD}\"\n\tTunnel-Password = \"{TUNNEL}\""
        ))
        .toml("sections.accounting = ['detail']\nmodules.detail.filename = 'detail'")
}

/// `send` takes radclient's command and input.
fn expect_service(home: &Server, name: &str, send: impl Fn(&str, &str) -> Printed) {
    let login = |password| {
        send(
            "auth",
            &format!(
                "User-Name = {name}, User-Password = \"{password}\", Message-Authenticator = 0x00"
            ),
        )
    };
    login(PASSWORD).assert_is(
        "Access-Accept",
        &[&format!("Tunnel-Password:0 = \"{TUNNEL}\"")],
    );
    assert_eq!(login("wrong").code, "Access-Reject");
    let record =
        format!("User-Name = {name}, Acct-Status-Type = Start, Acct-Session-Id = streamed");
    send("acct", &record).assert_is("Accounting-Response", &[]);
    assert_contains(&home.config.read("detail"), "streamed");
}

/// A transport, an address and a secret.
type Hop = (&'static str, SocketAddr, &'static str);

/// Sends everything from `front` to `back`.
fn radsecproxy(identity: &Identity, front: Hop, back: Hop) -> Process {
    let Identity {
        certificate,
        key,
        ca,
    } = identity;
    let (front_type, front_address, front_secret) = front;
    let (back_type, back_address, back_secret) = back;
    let settings = format!(
        "Listen{front_type} {front_address}
         tls default {{\nCACertificateFile {ca}\nCertificateFile {certificate}\nCertificateKeyFile {key}\n}}
         client front {{\nhost 127.0.0.1\ntype {front_type}\nsecret {front_secret}\n}}
         server back {{\nhost {back_address}\ntype {back_type}\nsecret {back_secret}\n}}
         realm * {{\nserver back\naccountingServer back\n}}\n"
    );
    let path = format!("{certificate}.conf");
    std::fs::write(&path, settings).unwrap();
    let mut command = Command::new("/usr/sbin/radsecproxy");
    let mut process = Process::spawn(command.args(["-f", "-d", "3", "-c", &path]));
    process.wait_until_ready("listening for");
    process
}

#[test]
fn radclient_over_tcp() {
    let server = with_bob(listening("transport = 'tcp', type = 'auth+acct'")).start();
    let radclient = server.radclient().over_tcp();
    expect_service(&server, "bob", |kind, input| {
        radclient.send(server.config.auth.address(), kind, input)
    });
}

#[test]
fn radsecproxy_in_front() {
    let (ca, port) = (Authority::new(), Port::reserve());
    let server = with_bob(listening(&ca.issue(NAME).listener())).start();
    let front = radsecproxy(
        &ca.issue("front.example.org"),
        ("UDP", port.address(), SECRET),
        ("TLS", server.config.auth.address(), RADSEC),
    );
    front.wait_for_log(" up");
    let radclient = server.radclient();
    expect_service(&server, "bob", |kind, input| {
        radclient.send(port.address(), kind, input)
    });
}

#[test]
fn radsecproxy_behind_and_back_again() {
    let (ca, port) = (Authority::new(), Port::reserve());
    let home = with_bob(Config::new());
    let address = home.auth.address();
    let home = home
        .toml(format!(
            "listen = [{{ type = 'auth+acct', address = '{address}' }}]"
        ))
        .start();
    let keys = ca
        .issue("proxy.example.org")
        .home(&format!("server_name = '{NAME}'"));
    let proxy = proxying(port.address(), &format!("{keys}\ncheck_interval = '1s'")).start();
    let (nas, radclient) = (proxy.nas(), proxy.radclient());
    for round in 1..=2 {
        nas.expect(&nas.pap("bob@example.com", PASSWORD, &[]), REJECT);
        let _middle = radsecproxy(
            &ca.issue(NAME),
            ("TLS", port.address(), RADSEC),
            ("UDP", address, SECRET),
        );
        wait_for_lines(&proxy, "connected to", round);
        expect_service(&home, "bob@example.com", |kind, input| match kind {
            "auth" => radclient.send(proxy.config.auth.address(), kind, input),
            _ => radclient.acct(input),
        });
    }
}

/// `openssl s_client` or `s_server` with a PSK, as a pipe for packets.
struct Tunnel {
    child: Child,
    packets: mpsc::Receiver<Packet>,
}

impl Tunnel {
    fn open(arguments: &str, identity: &str, key: &str) -> Self {
        let key = data_encoding::HEXLOWER.encode(key.as_bytes());
        let mut child = Command::new("openssl")
            .args(arguments.split(' '))
            .args(["-quiet", "-psk_identity", identity, "-psk", &key])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let (mut output, (sender, packets)) = (child.stdout.take().unwrap(), mpsc::channel());
        std::thread::spawn(move || -> Option<()> {
            loop {
                let mut octets = vec![0; 4];
                output.read_exact(&mut octets).ok()?;
                octets.resize(u16::from_be_bytes([octets[2], octets[3]]).into(), 0);
                output.read_exact(&mut octets[4..]).ok()?;
                sender.send(Packet(octets)).ok()?;
            }
        });
        Self { child, packets }
    }

    fn send(&mut self, packet: &Packet) {
        // If it has ended, `next` says so.
        let _ = self.child.stdin.as_mut().unwrap().write_all(&packet.0);
    }

    /// `None` once it has ended.
    #[track_caller]
    fn next(&self) -> Option<Packet> {
        let received = self.packets.recv_timeout(TIMEOUT);
        assert_ne!(received, Err(mpsc::RecvTimeoutError::Timeout));
        received.ok()
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

#[test]
fn openssl_as_a_client_with_a_psk() {
    let ca = Authority::new();
    let clients = format!(
        "clients.one = {{ address = '127.0.0.1', psk_identity = 'one', psk = '{PSK}' }}
         clients.two = {{ address = '127.0.0.1', psk_identity = 'two', psk = '{PSK}-two' }}
         clients.away = {{ address = '127.0.0.8', psk_identity = 'away', psk = '{PSK}' }}"
    );
    for listener in ["transport = 'tls'".to_owned(), ca.issue(NAME).listener()] {
        let server = listening(&listener).toml(&clients).start();
        let address = server.config.auth.address();
        let request = Nas::new("127.0.0.1", address, RADSEC).alice(&[]);
        let try_with = |version, identity, key| {
            let mut tunnel = Tunnel::open(
                &format!("s_client {version} -connect {address}"),
                identity,
                key,
            );
            tunnel.send(&request);
            (tunnel.next(), tunnel)
        };
        let (reply, tunnel) = try_with("-tls1_3", "one", PSK);
        reply.unwrap().verify(request.authenticator(), RADSEC, true);
        assert_contains(&server.wait_for_log("Access-Accept"), "client=one");
        for (version, identity) in [
            ("-tls1_3", "two"),
            ("-tls1_3", "away"),
            ("-tls1_3", "nobody"),
            ("-tls1_2", "one"),
        ] {
            assert_eq!(
                try_with(version, identity, PSK).0,
                None,
                "{version} {identity}"
            );
        }
        server.wait_for_log("the PSK of two is probably wrong");

        server.reload_with(format!("clients.one.psk = '{PSK}-changed'"));
        assert_eq!(tunnel.next(), None);
        assert!(!server.log().contains(PSK));
    }
}

#[test]
fn openssl_as_a_home_server_with_a_psk() {
    let port = Port::reserve();
    let mut home = Tunnel::open(
        &format!("s_server -nocert -accept {}", port.address()),
        "proxy",
        PSK,
    );
    wait_until("s_server listens", || is_bound(port.number));
    let keys =
        format!("transport = 'tls'\npsk_identity = 'proxy'\npsk = '{PSK}'\nstatus_check = 'none'");
    let proxy = proxying(port.address(), &keys).start();
    let nas = proxy.nas();
    let request = nas.pap("bob@example.com", PASSWORD, &[]);
    nas.send(&request);
    let forwarded = home.next().unwrap();
    assert_eq!(forwarded.password(RADSEC), PASSWORD);
    home.send(&Packet::build(
        ACCEPT,
        forwarded.id(),
        forwarded.authenticator(),
        &[],
        RADSEC,
    ));
    nas.wait(&request, ACCEPT);
}
