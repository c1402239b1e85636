//! What the server tells a service manager.

use std::os::unix::net::UnixDatagram;

use crate::support::*;

#[test]
fn systemd_hears_of_the_start_each_reload_and_the_stop() {
    let config = Config::new();
    let path = config.path("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let next_message = || {
        let mut buffer = [0; 256];
        let length = socket.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    };
    let mut server = config.start_with(|command| {
        command.env("NOTIFY_SOCKET", &path);
    });
    assert_eq!(next_message(), "READY=1\n");

    let nas = server.nas();
    // The second reload fails, which must not leave the service "reloading" for ever.
    for users in ["bob Cleartext-Password := pw", "bob No-Such-Thing := 1"] {
        server.config.write("users", users);
        server.signal(Signal::SIGHUP);
        assert_contains(&next_message(), "RELOADING=1\nMONOTONIC_USEC=");
        assert_eq!(next_message(), "READY=1\n");
        nas.expect(&nas.pap("bob", "pw", &[]), ACCEPT);
    }
    server.wait_for_log("Reload failed");

    server.stop();
    assert_eq!(next_message(), "STOPPING=1\n");
}

#[test]
fn a_missing_socket_costs_only_a_warning() {
    let config = Config::new();
    let path = config.path("nothing");
    let server = config.start_with(|command| {
        command.env("NOTIFY_SOCKET", &path);
    });
    server.wait_for_log("cannot notify systemd");
    let nas = server.nas();
    nas.expect(&nas.pap("alice", "wonderland", &[]), ACCEPT);
}
