//! Clients and realms that choose a virtual server, side by side with FreeRADIUS.

use std::time::Duration;

use super::*;

/// Long enough for an answer on a busy machine.
const SILENCE: Duration = Duration::from_secs(2);

/// A virtual server that accepts everyone, and says that it did.
fn accepting(name: &str, more: &str) -> String {
    format!(
        "server {name} {{
             {more}
             authorize {{
                 suffix
                 update control {{
                     Auth-Type := Accept
                 }}
                 update reply {{
                     Reply-Message += \"{name} %{{client:shortname}} %{{User-Name}} %{{Realm}}\"
                 }}
             }}
             post-proxy {{
                 update proxy-reply {{
                     Reply-Message += \"after {name}\"
                 }}
             }}
         }}\n"
    )
}

/// From `name { a = b, c = d }` to the lines that FreeRADIUS wants.
fn spread(blocks: &str) -> String {
    blocks
        .replace("{ ", "{\n")
        .replace(" }", "\n}")
        .replace(", ", "\n")
        + "\n"
}

fn raddb(to: &Config, apart: &Port, home: &Home) -> Config {
    let from = Config::empty();
    let (directory, home_port) = (from.directory().display(), home.address().port());
    let main = spread(&format!(
        "logdir = {directory}, run_dir = {directory}, libdir = /usr/lib/freeradius
         security {{ reject_delay = 0 }}
         modules {{ realm suffix {{ format = suffix, delimiter = @ }}, always ok {{ rcode = ok }} }}
         listen {{ type = proxy, ipaddr = 127.0.0.1, port = 0 }}
         client nas {{ ipaddr = 127.0.0.1, secret = {SECRET} }}
         client partner {{ ipaddr = 127.0.0.2, secret = {SECRET}, virtual_server = wholesale }}
         client stream {{ ipaddr = 127.0.0.3, secret = {SECRET}, proto = tcp }}
         client routers {{ ipaddr = 127.0.1.0/24, dynamic_clients = find, lifetime = 600 }}
         home_server inside {{ virtual_server = wholesale }}
         home_server far {{ type = auth, ipaddr = 127.0.0.1, port = {home_port}, secret = {HOME_SECRET} }}
         home_server_pool inside {{ home_server = inside }}
         home_server_pool far {{ home_server = far, fallback = inside, virtual_server = around }}
         realm pooled {{ auth_pool = inside }}
         realm direct {{ virtual_server = wholesale }}
         realm far {{ auth_pool = far }}
         server find {{ authorize {{ update control {{
             FreeRADIUS-Client-IP-Address = \"%{{Packet-Src-IP-Address}}\"
             FreeRADIUS-Client-Shortname = found, FreeRADIUS-Client-Secret = {SECRET}
             FreeRADIUS-Client-Virtual-Server = roaming }}, ok }} }}"
    ));
    let own_clients = spread(&format!(
        "listen {{ type = auth, ipaddr = 127.0.0.1, port = {apart} }}
         client twin {{ ipaddr = 127.0.0.1, secret = secret-of-the-twin }}
         client own {{ ipaddr = 127.0.0.4, secret = {SECRET} }}"
    ));
    let mut text =
        main + &accepting("default", &listen_blocks(to)) + &accepting("apart", &own_clients);
    for name in ["wholesale", "around", "roaming"] {
        text += &accepting(name, "");
    }
    from.file("radiusd.conf", text)
}

#[test]
fn each_request_reaches_the_site_that_it_reached_before() {
    let (to, apart) = (Config::empty(), Port::reserve());
    let home = Home::scripted("far", |_| Some((ACCEPT, Vec::new())));
    let from = raddb(&to, &apart, &home);
    let (usual, apart) = (to.auth.address(), apart.address());
    let cases = [
        ("127.0.0.1", usual, SECRET, "a", "default nas a "),
        ("127.0.0.2", usual, SECRET, "a", "wholesale partner a "),
        ("127.0.1.5", usual, SECRET, "a", "roaming found a "),
        (
            "127.0.0.1",
            apart,
            "secret-of-the-twin",
            "a",
            "apart twin a ",
        ),
        ("127.0.0.4", apart, SECRET, "a", "apart own a "),
        (
            "127.0.0.1",
            usual,
            SECRET,
            "a@pooled",
            "wholesale nas a@pooled pooled|after wholesale",
        ),
        (
            "127.0.0.1",
            usual,
            SECRET,
            "a@direct",
            "wholesale nas a@direct direct|after wholesale",
        ),
        ("127.0.0.1", usual, SECRET, "a@far", "after around"),
    ];
    let strangers = [
        ("127.0.0.2", apart),
        ("127.0.1.5", apart),
        ("127.0.0.3", usual),
        ("127.0.0.4", usual),
    ];
    let ask_all = || {
        for (source, listener, secret, name, expected) in cases {
            let nas = Nas::new(source, listener, secret);
            nas.send(&nas.pap(name, "pw", &[]));
            // An older FreeRADIUS does not sign its replies.
            let reply = nas.receive(TIMEOUT).unwrap();
            let messages = String::from_utf8(reply.all(REPLY_MESSAGE).join(&b'|')).unwrap();
            assert_eq!((reply.code(), &*messages), (ACCEPT, expected));
        }
        let strangers = strangers.map(|(source, listener)| Nas::new(source, listener, SECRET));
        strangers.iter().for_each(|nas| nas.send(&nas.alice(&[])));
        assert_eq!(strangers[0].receive(SILENCE), None);
        strangers.iter().for_each(Nas::assert_nothing_received);
    };
    let mut old = run_freeradius(&from);
    ask_all();
    old.kill();
    import(&from, &to);
    assert_has(
        &to,
        "pools.far = { site = 'wholesale', proxy_site = 'around', servers = ['far'] }",
    );
    let _new = to.start();
    ask_all();
}

#[test]
fn a_client_is_one_table_for_all_its_transports_and_a_status_listener_counts_them() {
    let to = Config::empty();
    let more = format!(
        "listen {{ type = auth, ipaddr = 127.0.0.1, port = 1, proto = tcp }}
         client nas {{ ipaddr = 127.0.0.1, secret = {SECRET}, proto = tcp }}
         client one {{ ipaddr = 127.0.0.2, secret = x }}
         client two {{ ipaddr = 127.0.0.2, secret = y, proto = tcp }}
         server status {{
             listen {{ type = status, ipaddr = 127.0.0.1, port = 2 }}
             client admin {{ ipaddr = 127.0.0.1, secret = z }}
         }}"
    );
    import(&small(&to, &more), &to);
    assert_loads(&to);
    assert_has(
        &to,
        &format!(
            "server.max_counted_clients = 4096
             [clients]
             nas = {{ address = '127.0.0.1', secret = '{SECRET}' }}
             one = {{ address = '127.0.0.2', secret = 'x', transports = ['udp'] }}
             two = {{ address = '127.0.0.2', secret = 'y', transports = ['tcp'] }}
             admin = {{ address = '127.0.0.1', secret = 'z', client_lists = ['status'] }}"
        ),
    );
}

#[test]
fn a_policy_may_name_a_home_server_that_is_a_site() {
    let to = Config::empty();
    let more = "home_server v { virtual_server = default }
        client 127.0.0.2 { secret = x, virtual_server = first }
        server first { authorize { update control { Home-Server-Name := v } } }";
    import(&small(&to, more), &to);
    let server = to.start();
    let nas = Nas::new("127.0.0.2", server.config.auth.address(), "x");
    nas.expect(&nas.alice(&[]), ACCEPT);
    nas.expect(&nas.pap("alice", "wrong", &[]), REJECT);
}

#[test]
fn a_site_that_is_missing_or_balanced_over_is_unresolved() {
    let balanced = "home_server v { virtual_server = default }
        home_server h { ipaddr = 192.0.2.1, secret = x }
        home_server_pool p { type = load-balance, home_server = h, home_server = v }
        realm r { pool = p }";
    for (more, cause) in [
        (
            "client 127.0.0.2 { secret = x, virtual_server = s }",
            "no virtual server `s`",
        ),
        (
            "client 127.0.1.0/24 { dynamic_clients = s }",
            "no virtual server `s`",
        ),
        ("realm r { virtual_server = s }", "no virtual server `s`"),
        (balanced, "cannot balance over a site"),
    ] {
        let to = Config::empty();
        import(&small(&to, more), &to);
        to.assert_refused(&["unresolved", cause]);
    }
}
