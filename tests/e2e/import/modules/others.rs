use super::*;

#[test]
fn the_small_modules_keep_their_settings() {
    let modules = r#"
        realm percent {
            delimiter = "%"
            ignore_null = yes
        }
        logintime {
            minimum_timeout = 120
        }
        mschap domain {
            require_strong = yes
            ntlm_auth = "/bin/false --request-nt-key --domain=LAB --username=%{mschap:User-Name} --require-membership-of=wifi"
        }
        exec gate {
            program = "/bin/echo 'a b' --user=%{User-Name}"
            output_pairs = config
        }
        rest {
            authorize {
                uri = "http://127.0.0.1:9/users/%{User-Name}"
            }
        }
        linelog {
            filename = ${logdir}/logins
            format = "%{User-Name}"
            permissions = 0640
        }
        ippool pool {
            range_start = 192.0.2.1
            range_stop = 192.0.2.9
            maximum_timeout = 600
        }
        perl {
        }"#;
    let sections = "authorize {\n percent\n logintime\n domain\n gate\n rest\n}\n\
                    post-auth {\n linelog\n pool\n}\n";
    let config = Move::new(modules, sections).imported();
    for (name, table) in [
        ("percent", "type = 'realm'\ndelimiter = '%'\nignore_null = true"),
        ("logintime", "minimum_timeout = 120"),
        (
            "domain",
            "type = 'mschap'\nrequire_strong = true
             ntlm_auth = { program = '/bin/false', domain = 'LAB', always = true, arguments = ['--require-membership-of=wifi'] }",
        ),
        (
            "gate",
            "type = 'exec'\nprogram = '/bin/echo'\narguments = ['a b', '--user=%{User-Name}']
             exit_codes = 'freeradius'\ntimeout = '10s'\noutput = 'control'",
        ),
        (
            "rest",
            "url = 'http://127.0.0.1:9'\ntimeout = '4s'\ndialect = 'freeradius'
             authorize = { method = 'GET', path = '/users/%{User-Name}' }",
        ),
        ("linelog", "filename = '%L/logins'\nformat = '%{User-Name}'\npermissions = 0o640"),
        ("pool", "type = 'ippool'\nranges = ['192.0.2.1-192.0.2.9']\nlease = '600s'"),
    ] {
        assert_module(&config, name, table);
    }
}

#[test]
fn the_stock_log_and_rest_modules_pass_check() {
    let modules =
        ["linelog", "detail.log", "rest"].map(|name| stock_file(&format!("mods-available/{name}")));
    let sections = "authorize {\n auth_log\n rest\n}\nauthenticate {\n rest\n}\n\
                    post-auth {\n reply_log\n linelog\n Post-Auth-Type REJECT {\n linelog\n }\n}\n\
                    accounting {\n log_accounting\n rest\n}\n";
    let settings = Move::new(&modules.concat(), sections)
        .imported()
        .read("radiusd.toml");
    for name in ["auth_log", "linelog", "log_accounting", "rest_calls"] {
        assert_contains(&settings, &format!("[modules.{name}]"));
    }
}

#[test]
fn a_module_that_we_lack_blocks_only_in_the_way_of_a_login() {
    for (module, reason) in [("ruby gate {\n}", "gate"), ("pam gate {\n}", "gate")] {
        let modules = format!("{FILES}{module}");
        Move::new(&modules, &LOGIN.replace("files", "files\n gate")).assert_blocked(reason);
        Move::new(&modules, &format!("{LOGIN}accounting {{\n gate\n}}\n")).imported();
    }
}

#[test]
fn the_instance_with_ntlm_auth_asks_it_even_where_a_password_is_stored() {
    let modules = format!("{FILES}mschap domain {{\n ntlm_auth = /bin/false\n}}\n");
    let answer_with = |module: &str| {
        let sections =
            format!("authorize {{\n files\n {module}\n}}\nauthenticate {{\n mschap\n domain\n}}\n");
        let server = Move::new(&modules, &sections).imported().start();
        let login = "User-Name = alice, MS-CHAP-Password = wonderland";
        server.radclient().auth(login).code
    };
    assert_eq!(answer_with("mschap"), "Access-Accept");
    assert_eq!(answer_with("domain"), "Access-Reject");
}

#[test]
fn winbind_is_asked_through_ntlm_auth() {
    let with_name = |name: &str| {
        let module = format!(
            "mschap domain {{\n winbind_username = \"{name}\"\n winbind_domain = LAB\n}}\n"
        );
        Move::new(&module, "authenticate {\n domain\n}\n")
    };
    assert_module(
        &with_name("%{mschap:User-Name}").imported(),
        "domain",
        "type = 'mschap'
         ntlm_auth = { program = '/usr/bin/ntlm_auth', domain = 'LAB', always = true }",
    );
    with_name("wifi-%{User-Name}").assert_blocked("winbind_username");
}

#[test]
fn preprocess_still_takes_the_domain_off_a_name() {
    let modules = format!("{FILES}preprocess {{\n with_ntdomain_hack = yes\n}}\n");
    let sections = LOGIN.replace("files", "preprocess\n files");
    let server = Move::new(&modules, &sections).imported().start();
    login(&server, "LAB\\alice", "wonderland", ACCEPT);
    login(&server, "LAB\\x\\alice", "wonderland", REJECT);
}

#[test]
fn a_web_service_refuses_by_the_same_answers() {
    let port = Port::reserve();
    let web = Web::start(&port, None);
    let start = |section: &str, sections: &str| {
        let call = format!(
            "{section} {{\n uri = \"http://127.0.0.1:{port}/\"\n method = post\n timeout = 20\n}}"
        );
        Move::new(&format!("{FILES}rest {{\n{call}\n}}\n"), sections)
            .imported()
            .start()
    };
    let server = start("post-auth", &format!("{LOGIN}post-auth {{\n rest\n}}\n"));
    for (status, code) in [(204, ACCEPT), (404, REJECT)] {
        web.answer(status, "");
        login(&server, "alice", "wonderland", code);
    }

    let sections =
        "authorize {\n update control {\n &Auth-Type := rest\n}\n}\nauthenticate {\n rest\n}\n";
    let server = start("authenticate", sections);
    for (body, code) in [("", ACCEPT), (r#"{"control:Auth-Type": "Reject"}"#, REJECT)] {
        web.answer_raw(format!(
            "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        login(&server, "alice", "wonderland", code);
    }
    assert!(web.calls().iter().all(|call| call.body.is_empty()));
}

#[test]
fn a_block_for_ms_chap_that_the_bare_module_hid_blocks() {
    let sections = "authenticate {\n Auth-Type MS-CHAP {\n mschap\n ok\n}\n mschap\n}\n";
    Move::new("", sections).assert_blocked("bare `mschap`");
}
