//! Our connections to a home server, shown over TCP with the test as that server.

use std::net::TcpListener;

use super::wire::Wire;
use super::*;

fn far(keys: &str) -> (TcpListener, Config) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let keys = format!("transport = 'tcp'\nsecret = '{HOME_SECRET}'\n{keys}");
    let config = proxying(listener.local_addr().unwrap(), &keys);
    (listener, config)
}

fn send_login(nas: &Nas, name: &str) -> Packet {
    let request = nas.pap(format!("{name}@example.com"), "pw", &[]);
    nas.send(&request);
    request
}

#[test]
fn one_connection_carries_everything_and_nothing_twice() {
    let (listener, config) = far("check_interval = '3s'");
    let server = config.start();
    let (nas, acct_nas) = (server.nas(), server.acct_nas());
    let login = send_login(&nas, "bob");
    let mut home = Wire::accept(&listener);
    let forwarded = home.receive();
    assert_eq!(forwarded.password(HOME_SECRET), "pw");
    nas.send(&login);
    // Over UDP, a copy would have come after 2 seconds.
    let probe = home.receive();
    assert_eq!((probe.code(), probe.id()), (STATUS_SERVER, 0));
    home.answer(&probe, ACCEPT, &[]);
    server.reload_with("home_servers.far.transport = 'tcp'");
    home.answer(&forwarded, ACCEPT, &[]);
    nas.wait(&login, ACCEPT);

    let record = acct_nas.record("one", &[attr(USER_NAME, "bob@example.com")]);
    acct_nas.send(&record);
    let forwarded = next_request(&mut home);
    home.answer(&forwarded, ACCT_RESPONSE, &[]);
    acct_nas.wait(&record, ACCT_RESPONSE);
}

/// Answers the watchdog on the way.
fn next_request(home: &mut Wire) -> Packet {
    loop {
        match home.receive() {
            probe if probe.code() == STATUS_SERVER => home.answer(&probe, ACCEPT, &[]),
            request => return request,
        }
    }
}

#[test]
fn a_second_connection_opens_when_255_identifiers_are_taken() {
    let (listener, config) = far("max_connections = 2");
    let server = config.start();
    let mut nases = Vec::new();
    let mut homes = [(); 2].map(|()| {
        let nas = server.nas();
        let mut logins = vec![send_login(&nas, "bob")];
        let mut home = Wire::accept(&listener);
        let mut forwarded = vec![next_request(&mut home)];
        while logins.len() < 255 {
            logins.push(send_login(&nas, "bob"));
            forwarded.push(next_request(&mut home));
        }
        let identifiers: Vec<_> = forwarded.iter().map(Packet::id).collect();
        assert_eq!(identifiers, (1..=255).collect::<Vec<_>>());
        nases.push((nas, logins));
        (home, forwarded)
    });
    let one_too_many = server.nas();
    send_login(&one_too_many, "bob");
    let discard = server.wait_for_log("has no room on any of its max_connections");
    assert_contains(&discard, "reason=overloaded");
    one_too_many.assert_nothing_pending();
    for ((home, forwarded), (nas, logins)) in homes.iter_mut().zip(&nases) {
        for (forwarded, login) in forwarded.iter().zip(logins).rev() {
            home.answer(forwarded, ACCEPT, &[]);
            nas.wait(login, ACCEPT);
        }
    }
}

#[test]
fn a_silent_connection_is_replaced_while_the_other_serves() {
    let (listener, config) = far(
        "min_connections = 2\ncheck_interval = '200ms'\nresponse_window = '3s'\nzombie_period = '200ms'",
    );
    let server = config.start();
    let nas = server.nas();
    send_login(&nas, "first");
    let (mut silent, mut sound) = (Wire::accept(&listener), Wire::accept(&listener));
    let mut last = sound.receive();
    while server
        .log_lines("it left Status-Server unanswered")
        .is_empty()
    {
        sound.answer(&last, ACCEPT, &[]);
        last = sound.receive();
    }
    while silent.next().is_some() {}
    let mut fresh = Wire::accept(&listener);
    assert_eq!(fresh.receive().code(), STATUS_SERVER);
    assert_eq!(server.log_lines("is dead"), [""; 0]);
}

#[test]
fn a_request_is_sent_again_when_a_sound_connection_breaks() {
    let (listener, config) = far("");
    let server = config.start();
    let nas = server.nas();
    let first = send_login(&nas, "first");
    let mut home = Wire::accept(&listener);
    let forwarded = next_request(&mut home);
    home.answer(&forwarded, ACCEPT, &[]);
    nas.wait(&first, ACCEPT);
    let second = send_login(&nas, "second");
    next_request(&mut home);
    drop(home);

    let mut home = Wire::accept(&listener);
    let forwarded = next_request(&mut home);
    assert_eq!(forwarded.text(USER_NAME), "second");
    home.answer(&forwarded, ACCEPT, &[]);
    nas.wait(&second, ACCEPT);
}

#[test]
fn a_refused_connection_fails_over_and_is_tried_until_it_works() {
    let (port, backup) = (Port::reserve(), Home::accepting("backup"));
    let keys = format!("transport = 'tcp'\nsecret = '{HOME_SECRET}'\ncheck_interval = '1s'");
    let server = proxying(port.address(), &keys)
        .toml(backup.table())
        .toml("pools.main.servers = ['far', 'backup']")
        .start();
    let nas = server.nas();
    let reply = nas.wait(&send_login(&nas, "bob"), ACCEPT);
    assert_eq!(reply.text(REPLY_MESSAGE), "backup");
    assert_contains(&server.wait_for_log("cannot connect"), "refused");

    let listener = TcpListener::bind(port.address()).unwrap();
    let mut home = Wire::accept(&listener);
    let probe = home.receive();
    home.answer(&probe, ACCEPT, &[]);
    server.wait_for_log("is alive");
    send_login(&nas, "carol");
    assert_eq!(next_request(&mut home).text(USER_NAME), "carol");
}

#[test]
fn a_stray_reply_is_passed_over_and_a_false_one_closes() {
    let (listener, config) = far("status_check = 'none'");
    let server = config.start();
    let nas = server.nas();
    let login = send_login(&nas, "bob");
    let mut home = Wire::accept(&listener);
    let forwarded = home.receive();
    home.send(&Packet::build(ACCEPT, 200, &[0; 16], &[], HOME_SECRET).0);
    let change = home.nas.request(DISCONNECT_REQUEST, &[]);
    assert_eq!(
        home.expect(&change, DISCONNECT_NAK).integer(ERROR_CAUSE),
        406
    );
    home.answer(&forwarded, REJECT, &[]);
    nas.wait(&login, REJECT);

    send_login(&nas, "bob");
    let forwarded = home.receive();
    let (id, vector) = (forwarded.id(), forwarded.authenticator());
    home.send(&Packet::build(ACCEPT, id, vector, &[], "some other secret").0);
    home.assert_closed();
    server.wait_for_log("wrong-authenticator");
}

#[test]
fn a_record_that_the_home_does_not_support_is_not_acknowledged() {
    let (listener, config) = far("");
    let server = config.start();
    let nas = server.acct_nas();
    nas.send(&nas.record("one", &[attr(USER_NAME, "bob@example.com")]));
    let mut home = Wire::accept(&listener);
    let forwarded = next_request(&mut home);
    home.answer(&forwarded, ACCT_RESPONSE, &[integer(ERROR_CAUSE, 406)]);
    server.wait_for_log("takes no accounting");
    nas.assert_nothing_pending();
}

#[test]
fn a_reload_that_moves_the_server_closes_its_connection() {
    let (listener, config) = far("status_check = 'none'");
    let server = config.start();
    let nas = server.nas();
    let login = send_login(&nas, "bob");
    let mut home = Wire::accept(&listener);
    let forwarded = home.receive();
    let elsewhere = Port::reserve();
    server.reload_with(format!(
        "home_servers.far.address = '{}'",
        elsewhere.address()
    ));
    home.answer(&forwarded, ACCEPT, &[]);
    nas.wait(&login, ACCEPT);
    home.assert_closed();
}
