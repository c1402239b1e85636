//! The key for stored secrets, and sealing those of schema version 1.

use std::fs;

use super::*;

/// What release 0.1.0 left: `dana` has TOTP, `pending` has yet to confirm it, and `former` was deleted.
const VERSION_1: &str = "tests/cases/admin/version-1.db";
const DANA: &str = "CWVECRDDMTXYRG2TKFZK3PMIBMGA6LQF";
const PENDING: &str = "VCVZK5MKWK2PXRI4JWWB33DYKKJ3WLNM";
const FORMER: &str = "YRSXX42SRFQUNHDXMEEJ6ZX77HDZDB6Y";
const KEY: &str = "state/secrets.key";
const SEALED: &str = "The TOTP secrets in the admin database are encrypted";

fn code(secret: &str, steps: i64) -> String {
    token_of(data_encoding::BASE32.decode(secret.as_bytes()).unwrap())(steps)
}

fn sign_in_with_code(server: &Server, name: &str, secret: &str) -> (u16, Value) {
    try_sign_in(server, name, ROOT_PASSWORD, Some(&code(secret, 1)))
}

/// Gives the secret.
fn turn_totp_on(api: &Api) -> String {
    let secret = enroll(api, ROOT_PASSWORD).1["secret"]
        .as_str()
        .unwrap()
        .to_owned();
    let confirmation = json!({ "code": code(&secret, 0) });
    api.ok("POST", "/v1/auth/totp/confirm", Some(confirmation));
    secret
}

fn create_key(config: &Config, name: &str) -> Finished {
    run(radgate(&["admin", "create-key"]).arg(config.path(name)), "")
}

fn with_version_1() -> Config {
    let config = Config::new().with_admin();
    config.write("state/admin.db", fs::read(repository(VERSION_1)).unwrap());
    // The last code of `dana` was used when the file was made, which may be this machine's future.
    let forget = "UPDATE radgate_admin_accounts SET totp_used = 1 WHERE totp_used <> 0";
    sqlite(&config.path("state/admin.db"), forget);
    config
}

#[test]
fn a_database_of_version_1_is_sealed_and_goes_on_working() {
    let config = with_version_1();
    assert_contains(&config.read("state/admin.db"), DANA);
    let mut server = config.start();
    server.wait_for_log(SEALED);
    let stored = server.config.read("state/admin.db") + &server.config.read("state/admin.db-wal");
    assert_lacks(&(stored + &server.log()), &[DANA, PENDING, FORMER]);
    assert_eq!(server.config.mode(KEY), 0o600);
    server.wait_for_log("The stored rule 2 may never match: `roles` has a zero-width space");

    server.restart();
    assert_eq!(try_sign_in(&server, "dana", ROOT_PASSWORD, None).0, 401);
    let (_, issued) = sign_in_with_code(&server, "dana", DANA);
    let dana = server.api_with(issued["token"].as_str().unwrap());
    assert_eq!(events(&dana, "totp_enrolled").len(), 2);
    let confirmation = json!({ "code": code(PENDING, 0) });
    let pending = server.sign_in("pending", ROOT_PASSWORD);
    pending.ok("POST", "/v1/auth/totp/confirm", Some(confirmation));
    let root = server.sign_in("root", ROOT_PASSWORD);
    root.ok(
        "PATCH",
        &format!("{RULES}/2"),
        Some(json!({ "enabled": false })),
    );
}

#[test]
fn a_missing_or_wrong_key_is_named_and_lets_nobody_in() {
    let (mut server, root) = start("");
    let secret = turn_totp_on(&root);
    let key = server.config.read(KEY);
    server.create_admin("other", ROOT_PASSWORD);
    fs::remove_file(server.config.path(KEY)).unwrap();
    server.restart();

    let other = server.sign_in("other", ROOT_PASSWORD);
    let assert_fails_with = |cause: &str| {
        server.wait_for_log(cause);
        for (status, failure) in [
            sign_in_with_code(&server, "root", &secret),
            enroll(&other, ROOT_PASSWORD),
        ] {
            assert_eq!(status, 503);
            assert_contains(&failure.to_string(), cause);
        }
    };
    assert_fails_with("secrets.key, and it cannot be read: there is no such file");
    create_key(&server.config, KEY).succeeds();
    create_key(&server.config, KEY).exits_with(1);
    assert_fails_with("but the secrets are sealed with the key");

    server.config.write(
        KEY,
        utf16(&format!("\u{feff}{}\r\n", key.trim()), u16::to_le_bytes),
    );
    server.wait_for_log("The key for stored secrets is in order");
    assert_eq!(sign_in_with_code(&server, "root", &secret).0, 200);
    assert_lacks(&server.log(), &[key.trim(), &secret]);

    fs::remove_file(server.config.path(KEY)).unwrap();
    let complaints = || server.log_lines("there is no such file").len();
    let earlier = complaints();
    assert_eq!(enroll(&other, ROOT_PASSWORD).0, 503);
    wait_until("the log says why", || complaints() > earlier);
    other.ok("DELETE", "/v1/accounts/root/totp", None);
    turn_totp_on(&other);
}

#[test]
fn check_refuses_a_key_file_that_is_missing_or_is_no_key() {
    let config = Config::new().toml("admin.key_file = 'shared.key'");
    config.assert_refused(&["cannot read `shared.key`"]);
    create_key(&config, "shared.key").succeeds();
    config.check().succeeds();
    config.write("shared.key", "hush");
    config.assert_refused(&["`radgate admin create-key`"]);
}

#[test]
fn servers_that_share_postgresql_share_the_key() {
    let postgres = Postgres::start();
    let settings = format!("admin.database = '{}'", postgres.url());
    let stored = with_version_1();
    let hash = "SELECT password_hash FROM radgate_admin_accounts WHERE username = 'dana'";
    let hash = sqlite(&stored.path("state/admin.db"), hash);
    postgres.query(&fs::read_to_string(repository("server/admin/src/store/schema-1.sql")).unwrap());
    postgres.query(&format!(
        "CREATE TABLE radgate_admin_version AS SELECT 1::bigint AS version;
         INSERT INTO radgate_admin_accounts VALUES ('1', 'dana', 'human', '[]', '[]', 1, '{}', '{DANA}', 1)",
        hash.trim()
    ));

    let one = Config::new().with_admin().toml(&settings).start();
    one.wait_for_log(SEALED);
    postgres.query("CHECKPOINT");
    let file = "pg_read_binary_file(pg_relation_filepath('radgate_admin_accounts'))";
    let find = |text| postgres.query(&format!("SELECT position('{text}'::bytea IN {file}) > 0"));
    assert_eq!((find(DANA).trim(), find("sealed-1:").trim()), ("f", "t"));

    let two = Config::new().with_admin().toml(&settings).start();
    two.wait_for_log("Every server of this database needs the same file");
    assert_eq!(sign_in_with_code(&two, "dana", DANA).0, 503);
    two.config.write(KEY, one.config.read(KEY));
    assert_eq!(sign_in_with_code(&two, "dana", DANA).0, 200);
}
