//! What a listener does with a connection, shown over TCP.

use std::io::Write;
use std::net::Shutdown;

use super::wire::Wire;
use super::*;

const TCP: &str = "transport = 'tcp', type = 'auth+acct'";

#[test]
fn packets_are_framed_by_their_length() {
    let server = listening(TCP).start();
    let mut wire = Wire::tcp(&server);
    let requests: Vec<_> = (0..200).map(|_| wire.nas.alice(&[])).collect();
    let octets: Vec<u8> = requests
        .iter()
        .flat_map(|request| request.0.clone())
        .collect();
    let (dribbled, joined) = octets.split_at(300);
    dribbled.chunks(1).for_each(|octet| wire.send(octet));
    wire.send(joined);
    for request in &requests {
        wire.wait(request, ACCEPT);
    }
}

#[test]
fn a_fault_closes_its_own_connection_only() {
    let server = listening(TCP).start();
    let mut sound = Wire::tcp(&server);
    let stranger = Nas::new(
        "127.0.0.1",
        server.config.auth.address(),
        "some other secret",
    );
    for fault in [
        vec![1, 0, 0, 19],
        vec![1, 0, 16, 1],
        sound.nas.alice(&[vec![USER_NAME, 1]]).0,
        stranger.alice(&[]).0,
        stranger.record("one", &[]).0,
    ] {
        let mut wire = Wire::tcp(&server);
        wire.send(&fault);
        wire.assert_closed();
    }
    Wire::tcp_from("127.0.0.2", &server).assert_refused();
    server.wait_for_log("unknown-client");

    sound.send(&sound.nas.request(99, &[]).0);
    sound.send(&sound.nas.request(DISCONNECT_ACK, &[]).0);
    sound.log_in();
}

#[test]
fn forgery_is_guarded_against_over_tcp_too() {
    let config = listening(TCP).toml("clients.nas.require_message_authenticator = true");
    let server = config.start();
    let mut wire = Wire::tcp(&server);
    wire.send(&wire.nas.unsigned_alice(&[]).0);
    wire.log_in();
    server.wait_for_log("message-authenticator-required");
}

#[test]
fn an_unsupported_change_gets_a_nak() {
    let server = listening(TCP).start();
    let mut wire = Wire::tcp(&server);
    let request = wire
        .nas
        .request(DISCONNECT_REQUEST, &[attr(PROXY_STATE, "kept")]);
    let nak = wire.expect(&request, DISCONNECT_NAK);
    assert_eq!(
        nak.attributes(),
        [integer(ERROR_CAUSE, 406), attr(PROXY_STATE, "kept")]
    );

    listen_with(&server.config, "transport = 'tcp', type = 'auth+acct+coa'");
    server.reload();
    wait_until("recv-coa decides", || {
        let request = wire.nas.request(DISCONNECT_REQUEST, &[]);
        wire.expect(&request, DISCONNECT_NAK).integer(ERROR_CAUSE) == 502
    });
}

#[test]
fn a_copy_runs_once_and_replies_overtake() {
    let home = Home::manual("home");
    let server = listening(TCP).proxy_to(&[&home]).start();
    let mut wire = Wire::tcp(&server);
    let request = wire.nas.pap("bob@example.com", "pw", &[]);
    wire.send(&request.0);
    wire.send(&request.0);
    wire.log_in();
    home.answer(&home.take(), ACCEPT, &[]);
    let reply = wire.wait(&request, ACCEPT);
    assert_eq!(wire.expect(&request, ACCEPT), reply);
    assert_eq!(home.requests().len(), 1);
}

#[test]
fn we_retransmit_towards_udp() {
    let mut copies = 0;
    let home = Home::scripted("home", move |_| {
        copies += 1;
        (copies > 1).then_some((ACCEPT, Vec::new()))
    });
    let server = listening(TCP).proxy_to(&[&home]).start();
    let mut wire = Wire::tcp(&server);
    wire.expect(&wire.nas.pap("bob@example.com", "pw", &[]), ACCEPT);
}

#[test]
fn open_requests_are_answered_after_a_half_close_and_after_sigterm() {
    let home = Home::manual("home");
    let mut server = listening(TCP).proxy_to(&[&home]).start();
    let mut open = [(); 2].map(|()| {
        let mut wire = Wire::tcp(&server);
        let request = wire.nas.pap("bob@example.com", "pw", &[]);
        wire.send(&request.0);
        (wire, request, home.take())
    });
    let mut idle = Wire::tcp(&server);
    idle.log_in();
    open[0].0.socket.shutdown(Shutdown::Write).unwrap();
    server.signal(Signal::SIGTERM);
    idle.assert_closed();
    for (wire, request, forwarded) in &mut open {
        home.answer(forwarded, ACCEPT, &[]);
        wire.wait(request, ACCEPT);
        wire.assert_closed();
    }
    assert_eq!(server.wait().code(), Some(0));
}

#[test]
fn a_peer_that_stalls_is_cut_off() {
    let server = listening(&format!("{TCP}, stall_timeout = '300ms'")).start();
    let mut patient = Wire::tcp(&server);
    let mut unfinished = Wire::tcp(&server);
    unfinished.send(&unfinished.nas.alice(&[]).0[..30]);
    unfinished.assert_closed();
    server.wait_for_log("the peer left a packet unfinished");

    // Each copy gets the saved reply, with all of these in it.
    let mut deaf = Wire::tcp(&server);
    let request = deaf.nas.alice(&vec![attr(PROXY_STATE, [0; 250]); 15]);
    deaf.socket.set_write_timeout(Some(TIMEOUT)).unwrap();
    while deaf.socket.write_all(&request.0).is_ok() {}
    server.wait_for_log("the peer stopped reading");
    patient.log_in();
}

#[test]
fn an_idle_connection_is_closed() {
    let server = listening(&format!("{TCP}, idle_timeout = '200ms'")).start();
    Wire::tcp(&server).assert_closed();
    server.wait_for_log("idle_timeout has passed");
}

#[test]
fn connections_are_capped() {
    let config = listening(&format!(
        "{TCP}, max_connections = 3, max_connections_per_address = 2"
    ));
    let server = config.toml("clients.nas.address = '127.0.0.0/8'").start();
    let connect = |source| {
        let mut wire = Wire::tcp_from(source, &server);
        wire.log_in();
        wire
    };
    let (first, _second) = (connect("127.0.0.1"), connect("127.0.0.1"));
    Wire::tcp(&server).assert_refused();
    let _third = connect("127.0.0.2");
    Wire::tcp_from("127.0.0.3", &server).assert_refused();
    server.wait_for_log("too-many-connections");
    drop(first);
    wait_until("there is room again", || {
        let mut wire = Wire::tcp(&server);
        wire.send(&wire.nas.alice(&[]).0);
        wire.next().is_some()
    });
}

#[test]
fn a_reload_keeps_connections_unless_their_client_or_listener_is_gone() {
    let other = format!("clients.other = {{ address = '127.0.0.2', secret = '{SECRET}' }}");
    let server = listening(TCP).toml(other).start();
    let (mut kept, mut dropped) = (Wire::tcp(&server), Wire::tcp_from("127.0.0.2", &server));
    kept.log_in();
    dropped.log_in();
    server.config.merge("clients.other.address = '127.0.0.3'");
    server
        .config
        .write("users", format!("{ALICE}\tReply-Message = new\n"));
    server.reload();
    dropped.assert_closed();
    assert_eq!(kept.log_in().text(REPLY_MESSAGE), "new");

    let address = server.config.acct.address();
    server.reload_with(format!("listen = [{{ address = '{address}', {TCP} }}]"));
    kept.assert_closed();
    assert!(std::net::TcpStream::connect(address).is_ok());
}

#[test]
fn a_listener_can_be_widened_on_its_own_port() {
    in_own_namespace(|| {
        let server = listening(TCP).start();
        let port = &server.config.auth;
        server.reload_with(format!(
            "listen = [{{ address = '0.0.0.0:{port}', {TCP} }}]"
        ));
        Wire::tcp(&server).log_in();
    });
}

#[test]
fn a_disconnect_goes_down_the_connection_of_the_nas_that_caused_it() {
    let settings = "clients.nas.coa_over_connection = true
        modules.disconnect = { type = 'coa', request = 'disconnect', wait = true }
        sections.accounting = ['disconnect']";
    let server = listening(TCP).toml(settings).start();
    let (mut wire, mut neighbour) = (Wire::tcp(&server), Wire::tcp(&server));
    neighbour.log_in();
    let record = wire.nas.record("over-quota", &[]);
    wire.send(&record.0);
    let disconnect = wire.receive();
    disconnect.verify(&[0; 16], SECRET, true);
    assert_eq!(disconnect.code(), DISCONNECT_REQUEST);
    assert_eq!(disconnect.text(ACCT_SESSION_ID), "over-quota");
    wire.answer(&disconnect, DISCONNECT_ACK, &[]);
    wire.wait(&record, ACCT_RESPONSE);
    neighbour.log_in();
}
