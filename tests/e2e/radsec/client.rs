//! `radgate client -P tcp` and `-P tls`.

use super::*;

#[track_caller]
fn expect(server: &Server, options: &str, code: i32, printed: &str) {
    let address = server.config.auth.address().to_string();
    let mut command = radgate(&["client", "-t", "25", &address, "auth"]);
    command.args(options.split(' '));
    let output = run(
        &mut command,
        "User-Name = alice, User-Password = wonderland",
    )
    .exits_with(code);
    assert_contains(&output, printed);
}

#[test]
fn over_tcp() {
    let server = listening("transport = 'tcp'").start();
    expect(
        &server,
        &format!("{SECRET} -P tcp -c 600 -p 2 -q -s"),
        0,
        "Accepted      : 600",
    );
    server.wait_for_log("transport=tcp");
    expect(&server, "wrong -P tcp -c 2 -s", 1, "Lost          : 2");
    expect(&server, "wrong -P tcp", 1, "the connection has ended");
    expect(
        &server,
        &format!("{SECRET} -P tcp --ca ca.pem"),
        1,
        "need -P tls",
    );
}

#[test]
fn over_tls() {
    let (ca, foreign) = (Authority::new(), Authority::new());
    let psk =
        format!("clients.ap = {{ address = '127.0.0.1', psk_identity = 'ap', psk = '{PSK}' }}");
    let config = listening(&ca.issue("radius.example.org").listener());
    let server = config.toml(psk).file("psk", format!("{PSK}\n")).start();
    let options = |own: Identity| {
        let (certificate, key, ca) = (own.certificate, own.key, own.ca);
        format!("-P tls --certificate {certificate} --key {key} --ca {ca}")
    };
    let good = options(ca.issue("ap.example.org"));
    expect(
        &server,
        &format!("{good} -c 100 -p 100 -q -s"),
        0,
        "Accepted      : 100",
    );
    expect(
        &server,
        &format!("{good} --server-name other.example.org"),
        1,
        "cannot send to",
    );
    expect(&server, &format!("{good} {SECRET}"), 1, "always \"radsec\"");
    let distrusted = options(foreign.issue("ap.example.org").trusting(&ca));
    expect(&server, &distrusted, 1, "the connection has ended");
    expect(&server, "-P tls", 1, "needs --certificate");
    let other_name = format!("{good} -o tls.server_name='other.example.org'");
    expect(&server, &other_name, 1, "cannot send to");
    expect(&server, &format!("{good} -o tls.colour=1"), 1, "colour");

    let key = server.config.path("psk");
    let with_key = |identity| {
        format!(
            "-P tls --psk-identity {identity} --psk-file {}",
            key.display()
        )
    };
    expect(&server, &with_key("ap"), 0, "Received Access-Accept");
    expect(&server, &with_key("nobody"), 1, "cannot send to");
}
