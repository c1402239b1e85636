//! TLS options, each confirmed by the database's own client.

use std::fs;

use super::*;

/// The server's certificate is for 127.0.0.1 and `db.example.org`, and not for `localhost`.
struct Certificates {
    own: Authority,
    other: Authority,
    server: Identity,
    client: Identity,
}

impl Certificates {
    fn new() -> Self {
        let (own, other) = (Authority::new(), Authority::named("Other"));
        let roots = [&other, &own].map(|authority| fs::read(authority.path("ca.pem")).unwrap());
        fs::write(own.path("bundle.pem"), roots.concat()).unwrap();
        let server = own.issue("db.example.org");
        own.revoke(&[&server]);
        let client = own.issue("radius");
        Self {
            own,
            other,
            server,
            client,
        }
    }

    fn fill_in(&self, options: &str) -> String {
        options
            .replace("OWN", &self.own.path("ca.pem"))
            .replace("OTHER", &self.other.path("ca.pem"))
            .replace("BUNDLE", &self.own.path("bundle.pem"))
            .replace("CRL", &self.own.path("crl.pem"))
            .replace("CERT", &self.client.certificate)
            .replace("KEY", &self.client.key)
    }
}

#[derive(Debug, PartialEq)]
enum Link {
    Encrypted,
    Plain,
    Refused,
}

fn link_in(output: &str) -> Link {
    if output.contains("answer=TLSv") {
        Link::Encrypted
    } else if output.contains("answer=") && !output.contains("Access-Reject") {
        Link::Plain
    } else {
        Link::Refused
    }
}

const POSTGRES_VERSION: &str =
    "SELECT coalesce(version, '') FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
const MARIADB_VERSION: &str = "SELECT variable_value FROM information_schema.session_status \
                               WHERE variable_name = 'Ssl_version'";

#[test]
fn postgres_options_mean_what_they_do_to_libpq() {
    let (certificates, mut postgres) = (Certificates::new(), Postgres::start());
    postgres.serve_tls(&certificates.server);
    // Wherever a file of authorities is named, the system's must not count.
    let system = certificates.fill_in("OWN");
    let system = [("SSL_CERT_FILE", system.as_str())];
    let compare = |postgres: &Postgres, options: &str, expected: Link| {
        let url = format!("{}?{}", postgres.url(), certificates.fill_in(options));
        let theirs = Postgres::psql(&url, &format!("SELECT 'answer=' || ({POSTGRES_VERSION})"));
        assert_eq!(link_in(&theirs), expected, "psql with {options}: {theirs}");
        let ours = explain_with(&asking(&url, POSTGRES_VERSION), &system);
        assert_eq!(link_in(&ours), expected, "{options}: {ours}");
    };
    for (options, expected) in [
        ("sslmode=disable&sslrootcert=missing", Link::Plain),
        ("sslmode=allow", Link::Plain),
        (
            "connect_timeout=20&keepalives=1&gssencmode=disable",
            Link::Encrypted,
        ),
        ("sslmode=prefer&sslrootcert=OWN", Link::Encrypted),
        ("ssl=true", Link::Encrypted),
        ("sslmode=require&sslrootcert=OWN", Link::Encrypted),
        ("sslmode=require&sslrootcert=OTHER", Link::Refused),
        ("sslmode=verify-ca", Link::Refused),
        ("sslmode=verify-ca&sslrootcert=OTHER", Link::Refused),
        (
            "sslmode=verify-ca&sslrootcert=OWN&host=localhost",
            Link::Encrypted,
        ),
        (
            "sslmode=verify-full&sslrootcert=OWN&host=localhost",
            Link::Refused,
        ),
        (
            "sslmode=verify-full&sslrootcert=OWN&host=127.0.0.2&hostaddr=127.0.0.1",
            Link::Refused,
        ),
        (
            "sslmode=verify-full&sslrootcert=OWN&host=db.example.org&hostaddr=127.0.0.1",
            Link::Encrypted,
        ),
        ("sslmode=verify-full&sslrootcert=OTHER", Link::Refused),
        ("sslmode=verify-full&sslrootcert=BUNDLE", Link::Encrypted),
        (
            "sslmode=verify-full&sslrootcert=OWN&sslcrl=CRL",
            Link::Refused,
        ),
        (
            "sslmode=require&ssl_min_protocol_version=TLSv1.3&ssl_max_protocol_version=TLSv1.2",
            Link::Refused,
        ),
        ("channel_binding=require", Link::Encrypted),
        ("channel_binding=require&sslmode=disable", Link::Refused),
        ("ssl_mode=verify-full", Link::Refused),
    ] {
        compare(&postgres, options, expected);
    }

    // libpq would go on in the clear.
    let url = format!(
        "{}?{}",
        postgres.url(),
        certificates.fill_in("sslrootcert=OTHER")
    );
    let story = explain_with(&asking(&url, POSTGRES_VERSION), &[]);
    assert_contains(&story, "certificate is not trusted");

    for options in ["sslmode=verify-full", "sslrootcert=system"] {
        let config = asking(&format!("{}?{options}", postgres.url()), POSTGRES_VERSION);
        assert_eq!(link_in(&explain_with(&config, &system)), Link::Encrypted);
        assert_contains(&explain_with(&config, &[]), "certificate is not trusted");
    }
    let config = asking(
        &format!("{}?sslmode=require", postgres.url()),
        POSTGRES_VERSION,
    );
    let other = fs::read(certificates.fill_in("OTHER")).unwrap();
    config.write(".postgresql/root.crt", other);
    assert_contains(&explain_with(&config, &[]), "certificate is not trusted");
    let config = asking(&format!("{}?require_auth=md5", postgres.url()), "SELECT 1");
    assert_contains(&explain_with(&config, &[]), "`require_auth` rules out");

    postgres.admit("hostssl all all all cert");
    compare(&postgres, "sslmode=require", Link::Refused);
    compare(
        &postgres,
        "sslmode=allow&sslcert=CERT&sslkey=KEY",
        Link::Encrypted,
    );
    postgres.admit("hostnossl all all all password");
    compare(&postgres, "sslmode=prefer", Link::Plain);
    compare(&postgres, "sslmode=require", Link::Refused);
}

#[test]
fn postgres_variables_are_heeded_or_refused() {
    let postgres = Postgres::start();
    for (options, variable, outcome) in [
        ("", ("PGREQUIRESSL", "1"), "does not offer TLS"),
        ("", ("PGREQUIRESSL", "0"), "answer=7"),
        ("?sslmode=disable", ("PGREQUIRESSL", "1"), "answer=7"),
        ("", ("PGSERVICE", "radius"), "cannot use `PGSERVICE`"),
        ("?sslmode=prefer", ("PGSERVICE", "radius"), "answer=7"),
        ("", ("PGTZ", ""), "answer=7"),
        ("", ("PGSSLCERT", "/no/such/file"), "answer=7"),
        (
            "?sslcert=/no/such/file",
            ("PGTZ", ""),
            "cannot use `sslcert`",
        ),
    ] {
        let config = asking(&(postgres.url() + options), "SELECT 7");
        assert_contains(&explain_with(&config, &[variable]), outcome);
    }
}

#[test]
fn the_state_and_the_admin_database_take_the_same_options() {
    let (certificates, mut postgres) = (Certificates::new(), Postgres::start());
    postgres.serve_tls(&certificates.server);
    let url = |options| format!("{}?{}", postgres.url(), certificates.fill_in(options));
    let server = with_lockout(&url("sslmode=verify-full&sslrootcert=BUNDLE"))
        .with_admin()
        .start();
    assert_lockout_works(&server);
    server.create_admin("root", "a long enough password");

    let server = with_lockout(&url("sslmode=require&sslrootcert=OTHER"))
        .with_admin()
        .start();
    for user in ["shared state", "admin database"] {
        server.wait_for_log(&format!(
            "The {user} in PostgreSQL is unavailable: the server's certificate is not trusted"
        ));
    }
    for key in ["server.state", "admin.database", "modules.sql.url"] {
        let config = Config::new().toml(format!("{key} = '{}'", url("ssl_mode=verify-full")));
        config.assert_refused(&["unknown option `ssl_mode`", "did you mean"]);
        assert!(!config.check().output.contains(Postgres::PASSWORD));
    }
}

#[test]
fn mariadb_options_mean_what_they_do_to_its_client() {
    let certificates = Certificates::new();
    let Identity {
        certificate,
        key,
        ca,
    } = &certificates.server;
    let mariadb = MariaDb::start_with(&[
        format!("--ssl-cert={certificate}"),
        format!("--ssl-key={key}"),
        format!("--ssl-ca={ca}"),
    ]);
    let system = certificates.fill_in("OWN");
    let system = [("SSL_CERT_FILE", system.as_str())];
    let ours = |options: &str| {
        let url = format!("{}?{}", mariadb.url(), certificates.fill_in(options));
        explain_with(&asking(&url, MARIADB_VERSION), &system)
    };
    let compare = |options: &str, expected: Link| {
        let filled = certificates.fill_in(options);
        let flags: Vec<_> = filled
            .split('&')
            .map(|option| format!("--{option}"))
            .collect();
        let theirs = mariadb.client(
            &flags,
            &format!("SELECT concat('answer=', ({MARIADB_VERSION}))"),
        );
        assert_eq!(
            link_in(&theirs.output),
            expected,
            "mariadb with {options}: {}",
            theirs.output
        );
        let ours = ours(options);
        assert_eq!(link_in(&ours), expected, "{options}: {ours}");
    };
    compare("skip-ssl", Link::Plain);
    compare("ssl", Link::Encrypted);
    compare("ssl-ca=OWN", Link::Encrypted);
    compare("ssl-ca=OTHER", Link::Refused);
    compare("ssl-ca=BUNDLE&ssl-verify-server-cert", Link::Encrypted);
    compare("ssl-ca=OTHER&ssl-verify-server-cert", Link::Refused);
    compare(
        "ssl-ca=OWN&ssl-verify-server-cert&ssl-crl=CRL",
        Link::Refused,
    );
    compare("ssl-ca=OWN&tls-version=TLSv1.2", Link::Encrypted);
    compare("ssl-cq=OWN", Link::Refused);
    for (options, expected) in [
        ("ssl-mode=DISABLED", Link::Plain),
        ("ssl-mode=required", Link::Encrypted),
        ("ssl-mode=required&ssl-ca=OTHER", Link::Refused),
        ("ssl-mode=verify_ca&ssl-ca=OTHER", Link::Refused),
        (
            "ssl-mode=verify_ca&ssl-ca=BUNDLE&tls-sni-servername=other.example.org",
            Link::Encrypted,
        ),
        (
            "ssl-mode=verify_identity&ssl-ca=OWN&tls-sni-servername=other.example.org",
            Link::Refused,
        ),
        ("ssl-mode=verify_identity", Link::Encrypted),
        (
            "ssl-mode=verify_identity&tls-sni-servername=other.example.org",
            Link::Refused,
        ),
    ] {
        let ours = ours(options);
        assert_eq!(link_in(&ours), expected, "{options}: {ours}");
    }

    mariadb.as_root("ALTER USER radius@'127.0.0.1' REQUIRE X509");
    compare("ssl-ca=OWN", Link::Refused);
    compare("ssl-ca=OWN&ssl-cert=CERT&ssl-key=KEY", Link::Encrypted);
    compare("ssl-cert=CERT&ssl-key=KEY", Link::Encrypted);
}

#[test]
fn a_named_authority_rules_out_a_mariadb_without_tls() {
    let (mariadb, authority) = (MariaDb::start(), Authority::new());
    let url = format!("{}?ssl-ca={}", mariadb.url(), authority.path("ca.pem"));
    let story = explain_with(&asking(&url, "SELECT 1"), &[]);
    assert_contains(&story, "server does not support TLS");
}

#[test]
fn redis_is_verified_by_the_authorities_that_are_named() {
    let certificates = Certificates::new();
    let (redis, tls_port) = (Redis::start(), Port::reserve());
    let Identity {
        certificate,
        key,
        ca,
    } = &certificates.server;
    let answer = redis.command(&format!(
        "CONFIG SET tls-cert-file {certificate} tls-key-file {key} tls-ca-cert-file {ca} tls-port {tls_port}"
    ));
    assert_eq!(answer, "OK");
    let config = |options| {
        let (password, address) = (Redis::PASSWORD, tls_port.address());
        let options = certificates.fill_in(options);
        with_lockout(&format!("rediss://:{password}@{address}/0?{options}"))
    };
    assert_lockout_works(&config("cacert=BUNDLE&cert=CERT&key=KEY").start());
    let server = config("cacert=OTHER&cert=CERT&key=KEY").start_with(|serve| {
        serve.env("SSL_CERT_FILE", ca);
    });
    server.wait_for_log("certificate verify failed");

    for (url, problem) in [
        ("redis://127.0.0.1?ssl=true", "unknown option `ssl`"),
        ("rediss://127.0.0.1?cacrt=OWN", "did you mean `cacert`"),
        ("redis://127.0.0.1?cacert=OWN", "starts with `rediss`"),
        (
            "rediss://127.0.0.1?cacert=OWN#insecure",
            "would turn it off",
        ),
        ("rediss://127.0.0.1?cacert=KEY", "holds no certificate"),
        (
            "rediss+cluster://127.0.0.1?cacert=OWN",
            "a cluster takes no",
        ),
    ] {
        with_lockout(&certificates.fill_in(url)).assert_refused(&[problem]);
    }
}
