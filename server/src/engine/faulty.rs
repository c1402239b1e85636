//! A module with a bug, which nothing outside can supply, and the test that it does little harm.

use std::net::UdpSocket;
use std::time::Duration;

use radgate_pipeline::{Code, Context, Module, ModuleType, Outcome, Request, Services};
use radgate_radius::{Dictionary, PacketCode, Pair, SharedSecret, known};

use super::discard_totals;
use crate::config::Config;
use crate::daemon::Supervisor;
use crate::net::client::Outgoing;

pub(crate) const TYPE: ModuleType =
    ModuleType::new("faulty", |_, _, _| Some(Box::new(Faulty))).with_default_instances(&["faulty"]);

struct Faulty;

impl Module for Faulty {
    fn run<'a>(&'a self, _: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let name = request.lookup_name().unwrap().to_vec();
        assert_ne!(name, b"panics at once");
        if name == b"fine at once" {
            return Code::Ok.into();
        }
        Outcome::wait(async move {
            tokio::time::sleep(Duration::from_millis(1)).await;
            assert_ne!(name, b"panics later");
            Code::Ok
        })
    }
}

#[test]
fn a_panic_costs_only_its_own_request() {
    const SECRET: &str = "secret-of-the-test-nas";
    let directory = tempfile::tempdir().unwrap();
    let settings = format!(
        "server.workers = 1
         listen = [{{ type = 'acct', address = '127.0.0.1:0' }}]
         clients.nas = {{ address = '127.0.0.1', secret = '{SECRET}' }}
         sections.accounting = ['faulty']"
    );
    std::fs::write(directory.path().join("radiusd.toml"), settings).unwrap();
    let services = Services::default();
    let config = Config::load(directory.path(), &services).config.unwrap();
    let server = Supervisor::start(config, services, false).unwrap();
    let nas = UdpSocket::bind("127.0.0.1:0").unwrap();
    let listener = &server.sockets.listeners[0].listener;
    nas.connect(listener.socket.local_addr().unwrap()).unwrap();
    nas.set_read_timeout(Some(Duration::from_secs(30))).unwrap();

    let (secret, dictionary) = (SharedSecret::new(SECRET.as_bytes()), Dictionary::built_in());
    for (identifier, name) in (0..).zip([
        "panics at once",
        "panics later",
        "fine at once",
        "fine later",
    ]) {
        let attributes = [Pair::new(known::USER_NAME, name)];
        let request = Outgoing::new(
            PacketCode::ACCOUNTING_REQUEST,
            identifier,
            &attributes,
            &secret,
            &dictionary,
        );
        nas.send(request.unwrap().bytes()).unwrap();
    }
    let answered = [(); 2].map(|()| {
        let mut reply = [0; 20];
        nas.recv(&mut reply).unwrap();
        reply[1]
    });
    assert_eq!(answered, [2, 3]);
    server.stop();
    assert!(discard_totals().any(|total| (total.reason, total.count) == ("internal-error", 2)));
}
