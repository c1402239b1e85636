//! The keys of the modules that are converted. The first entry that fits counts.

use super::entry::{ANY_SETTING, Entry, blocking, harmless, left_out, replaced};
use super::server::OFF;

const EAP_TLS: &str = "modules.eap.tls modules.eap.tls-config";
const EAP_CACHE: &str = "modules.eap.tls.cache modules.eap.tls-config.cache";
const LDAP_OPTIONS: &str = "modules.ldap modules.ldap.options";
const LDAP_TLS: &str = "modules.ldap modules.ldap.tls";
const LOGS: &str = "modules.detail modules.linelog";
const REST_TLS: &str = "modules.rest.tls modules.rest.*.tls";
const SQL_WRITES: &str = "modules.sql modules.sql.accounting modules.sql.post-auth";

pub(super) const ENTRIES: &[Entry] = &[
    harmless(
        "modules.*",
        "pool",
        "radgate sizes its own pools of connections",
    ),
    harmless(
        "modules.*",
        "moddir",
        "this locates files that are named by other settings",
    ),
    // The small modules
    blocking(
        "modules.always",
        "simulcount mpp",
        "use the `sessions` module for Simultaneous-Use",
    ),
    left_out(
        "modules.expiration modules.logintime",
        "reply-message",
        "the reject does not carry this text: set Reply-Message in `post-auth-reject`",
    ),
    left_out(
        "modules.pap",
        "normalise",
        "a hash in hex or base64 is always decoded",
    ),
    harmless("modules.realm", "return_notfound rekey_enabled", OFF).when_off(),
    blocking(
        "modules.realm",
        "return_notfound",
        "an unknown realm gives `noop`: test for that where `notfound` was tested",
    ),
    blocking(
        "modules.realm",
        "trust_router tr_port rp_realm default_community rekey_enabled realm_lifetime",
        "no trust router is asked: list the realms in radiusd.toml",
    ),
    harmless(
        "modules.preprocess",
        "ascend_channels_per_line",
        "only `with_ascend_hack` used this",
    ),
    blocking(
        "modules.files",
        "compat",
        "rewrite the file without Cistron's syntax, and import again",
    ),
    harmless(
        "modules.exec",
        "shell_escape",
        "no shell reads the program's arguments",
    ),
    harmless(
        "modules.exec",
        "output",
        "FreeRADIUS does not read this setting",
    ),
    harmless(
        "modules.ippool",
        "filename session-db ip_index ip-index cache_size cache-size",
        "the leases are in radgate's own state",
    ),
    left_out(
        "modules.ippool",
        "netmask",
        "no Framed-IP-Netmask is sent, and every address of the range is leased: see to both",
    ),
    left_out(
        "modules.ippool",
        "override",
        "a Framed-IP-Address that the reply has already is kept",
    ),
    replaced(
        "modules.ippool",
        "key",
        "a lease belongs to a User-Name and a device together",
    ),
    harmless(
        "modules.passwd",
        "hash_size hashsize",
        "radgate sizes its own index",
    ),
    left_out(
        "modules.passwd",
        "ignore_empty",
        "an empty field adds no attribute",
    ),
    harmless("modules.cache", "epoch", "the cache starts empty"),
    harmless(
        "modules.cache",
        "memcached redis",
        "the entries are kept in memory",
    ),
    harmless("modules.cache", "add-stats", OFF).when_off(),
    left_out("modules.cache", "add-stats", "set `add_stats`"),
    // Scripts
    harmless(
        "modules.perl modules.python modules.python3",
        "mod_checksimul func_checksimul",
        "only a call in `session` used this, and that is reported",
    ),
    harmless(
        "modules.python modules.python3",
        "module",
        "this matters only through the settings that it is put into",
    ),
    harmless(
        "modules.python modules.python3",
        "cext_compat",
        "each process has an interpreter of its own",
    ),
    replaced(
        "modules.python modules.python3",
        "python_path_mode",
        "the directories of `python_path` are searched after the system's",
    ),
    // detail and linelog
    harmless(LOGS, "locking", "radgate appends each record whole"),
    harmless(
        LOGS,
        "escape_filenames",
        "an expansion can never lead out of the file's directory",
    ),
    left_out(
        LOGS,
        "group dirperm dir_permissions permissions detailperm",
        "the files belong to radgate's user and group: set `permissions`, from 0o600 to 0o666",
    ),
    harmless(LOGS, "dates_as_integer", OFF).when_off(),
    left_out(
        LOGS,
        "dates_as_integer header",
        "the file has radgate's usual form: see to whatever reads it",
    ),
    harmless(
        "modules.linelog",
        "syslog_facility syslog_severity",
        "the lines go to a file",
    ),
    left_out(
        "modules.linelog modules.linelog.*",
        ANY_SETTING,
        "this message is never written: give it a linelog instance of its own",
    ),
    // mschap
    left_out(
        "modules.mschap.passchange",
        "ntlm_auth ntlm_auth_username ntlm_auth_domain local_cpw",
        "users cannot change an expired password through radgate",
    ),
    harmless(
        "modules.mschap",
        "use_open_directory winbind_retry_with_normalised_username",
        OFF,
    )
    .when_off(),
    left_out(
        "modules.mschap",
        "use_open_directory passwd",
        "that store is not read, so its users are refused: put them in `users`, SQL or LDAP",
    ),
    left_out(
        "modules.mschap",
        "winbind_retry_with_normalised_username",
        "the domain is asked once, with the name as it was typed",
    ),
    harmless(
        "modules.mschap",
        "winbind_username winbind_domain ntlm_auth_timeout",
        "the module's other settings leave it without effect",
    ),
    // eap
    left_out(
        "modules.eap",
        "ignore_unknown_eap_types",
        "a method that is not offered is refused, unless its realm is proxied",
    ),
    left_out(
        "modules.eap",
        "cisco_accounting_username_bug",
        "no NUL is added to the User-Name of an accept",
    ),
    harmless(
        "modules.eap",
        "max_eap_type",
        "only the methods that are listed are offered",
    ),
    harmless("modules.eap", "allow_empty_identities", OFF).when_off(),
    left_out(
        "modules.eap",
        "allow_empty_identities",
        "give such devices an outer name, such as `anonymous`",
    ),
    harmless(
        "modules.eap",
        "dedup_key",
        "`max_conversations` and `timeout` bound what a device can leave open",
    ),
    left_out(
        "modules.eap.gtc",
        "challenge",
        "the device is shown radgate's own prompt",
    ),
    left_out(
        "modules.eap.mschapv2",
        "identity",
        "the challenge carries radgate's own name",
    ),
    left_out(
        "modules.eap.mschapv2",
        "send_error with_ntdomain_hack",
        "the method has no such switch: see `allow_retry` and `with_ntdomain_hack` of the `mschap` module",
    ),
    harmless(
        "modules.eap.peap modules.eap.ttls",
        "include_length",
        "the first fragment has the length, as RFC 5216 asks",
    ),
    harmless(
        "modules.eap.peap",
        "proxy_tunneled_request_as_eap",
        "an inner EAP request is proxied as EAP",
    )
    .when_on(),
    left_out(
        "modules.eap.peap",
        "proxy_tunneled_request_as_eap",
        "an inner EAP request is proxied as EAP, so its home server must speak that",
    ),
    harmless(
        "modules.eap.peap",
        "soh_virtual_server",
        "only `soh` used this",
    ),
    blocking(
        "modules.eap.peap",
        "inner_eap_module",
        "list that instance's methods in `inner_methods`",
    ),
    harmless(
        EAP_TLS,
        "require_client_cert",
        "FreeRADIUS reads this only for RadSec, and EAP-TLS always needs a certificate",
    ),
    harmless(EAP_TLS, "configurable_client_cert", OFF).when_off(),
    left_out(
        EAP_TLS,
        "configurable_client_cert psk_identity psk_hexphrase psk_query",
        "EAP-TLS always needs a certificate",
    ),
    blocking(
        EAP_CACHE,
        "virtual_server",
        "no site runs when a session is stored or resumed: move its checks to `authorize`",
    ),
    harmless(
        EAP_CACHE,
        "lifetime name max_entries persist_dir store",
        "a session that resumes is kept in memory, and is authorized again",
    ),
    harmless(
        "modules.eap.*.verify",
        "tmpdir skip_if_ocsp_ok",
        "only `client` used this",
    ),
    left_out(
        "modules.eap.*.ocsp",
        "use_nonce",
        "a query carries no nonce, and an answer counts for as long as it says",
    ),
    // ldap
    harmless(
        LDAP_OPTIONS,
        "ldap_connections_number max_uses keepalive idle probes interval net_timeout timelimit \
         srv_timelimit ldap_debug",
        "radgate's `timeout` and `max_connections` bound its connections",
    ),
    left_out(
        LDAP_OPTIONS,
        "chase_referrals",
        "referrals are not followed: if users lie behind one, name a server that has them all",
    ),
    harmless(LDAP_OPTIONS, "rebind", "only `chase_referrals` used this"),
    harmless(LDAP_OPTIONS, "dereference", "aliases are not followed").when("never"),
    blocking(
        LDAP_OPTIONS,
        "dereference",
        "aliases are not followed: see that no entry which refuses someone is found only through one",
    ),
    harmless(
        "modules.ldap.options modules.ldap.sasl modules.ldap.user.sasl",
        "sasl_secprops proxy realm",
        "only a SASL `mech` used this",
    ),
    harmless(
        LDAP_TLS,
        "random_file randfile tls_randfile",
        "OpenSSL has its own randomness",
    ),
    left_out(
        LDAP_TLS,
        "tls_min_version cipher_list",
        "radgate uses TLS 1.2 or later, with the system's ciphers",
    ),
    harmless(LDAP_TLS, "check_crl tls_mode", OFF).when_off(),
    blocking(
        LDAP_TLS,
        "check_crl",
        "the directory's certificate is not checked for revocation: name only its own CA in `tls.ca`",
    ),
    blocking(
        "modules.ldap",
        "tls_mode tls_cacertfile tls_cacertdir tls_certfile tls_keyfile tls_require_cert",
        "give the instance an ldaps:// `url` and a `tls` table",
    ),
    harmless(
        "modules.ldap",
        "user_dn",
        "the entry's name is always in control:LDAP-UserDN",
    ),
    harmless("modules.ldap", "client", "only `read_clients` used this"),
    harmless(
        "modules.ldap",
        "expect_password",
        "this only silences a warning",
    ),
    harmless(
        "modules.ldap",
        "auto_header password_header",
        "a stored password's `{header}` is always read",
    ),
    left_out(
        "modules.ldap",
        "do_xlat",
        "`%{...}` in an entry's values is not expanded",
    ),
    harmless(
        "modules.ldap modules.ldap.user",
        "access_positive access_attr_used_for_allow",
        "only the access attribute used this",
    ),
    harmless(
        "modules.ldap modules.ldap.profile",
        "base_filter filter",
        "only profiles used this",
    ),
    left_out(
        "modules.ldap.user",
        "sort_by",
        "a filter that finds several entries fails the login",
    ),
    blocking(
        "modules.ldap.user modules.ldap.group",
        "scope",
        "the whole subtree is searched: narrow the base or the filter",
    ),
    harmless(
        "modules.ldap.group",
        "cacheable_name cacheable_dn allow_dangling_group_ref",
        "a user's groups are read once for each request",
    ),
    blocking(
        "modules.ldap.group",
        "cache_attribute",
        "the groups are in LDAP-Group: test that instead",
    ),
    // sql and its users
    harmless(
        "modules.sql modules.sqlcounter modules.sqlippool",
        "dialect database",
        "the `url` says which database it is",
    ),
    harmless(
        SQL_WRITES,
        "acct_table1 acct_table2 postauth_table authcheck_table authreply_table groupcheck_table \
         groupreply_table usergroup_table client_table nas_table cui_table moonshot_tid_table \
         dhcpreply_table dhcpgroup_table event_timestamp event_timestamp_epoch class column_list",
        "this matters only through the queries that it is put into",
    ),
    harmless(
        "modules.sql",
        "group_attribute",
        "this matters only through the queries that it is put into; the instance's name decides whether SQL-Group holds its groups",
    ),
    harmless(
        "modules.sql",
        "num_sql_socks connect_failure_retry_delay lifetime max_queries",
        "radgate sizes its own pools of connections",
    ),
    harmless(
        "modules.sql",
        "server port login password radius_db filename",
        "this driver does not use it",
    ),
    harmless(SQL_WRITES, "reference", "radgate picks the same queries").when(
        ".query %{tolower:type.%{acct-status-type}.query} \
         %{tolower:type.%{%{acct-status-type}:-%{request-processing-stage}}.query}",
    ),
    left_out(
        SQL_WRITES,
        "reference",
        "Acct-Status-Type alone picks the queries: see that `queries` has the right ones",
    ),
    harmless(
        "modules.sql",
        "sqlite mysql postgresql mongo",
        "this is for another driver, or only tunes the connection",
    ),
    harmless("modules.sql", "record_query_number", OFF).when_off(),
    left_out(
        "modules.sql",
        "record_query_number",
        "no attribute says which query has succeeded",
    ),
    harmless("modules.sql", "sqltracefile", "only `sqltrace` used this"),
    left_out(
        SQL_WRITES,
        "sqltrace logfile",
        "queries are not written to a file: use `radgate explain`, or the database's log",
    ),
    blocking(
        "modules.sql",
        "open_query",
        "nothing runs on a new connection: make its settings the defaults of the database's user",
    ),
    harmless(
        "modules.sql.sqlite",
        "busy_timeout",
        "the instance's `timeout` bounds the wait",
    ),
    harmless(
        "modules.sql.sqlite",
        "bootstrap",
        "it runs only if the database does not exist",
    ),
    harmless(
        "modules.sql.mysql modules.sql.postgresql",
        "warnings send_application_name application_name",
        "this affects only what is logged",
    ),
    harmless("modules.sql.mysql.tls", "check_cert check_cert_cn", OFF).when_off(),
    blocking(
        "modules.sql.mysql.tls",
        "check_cert check_cert_cn crl_file crl_path",
        "put `ssl-mode=verify_identity` and `ssl-ca=FILE` into the `url`",
    ),
    left_out(
        "modules.sql.mysql.tls",
        "ca_path",
        "put the CAs into one file, and name it as `ssl-ca` in the `url`",
    ),
    left_out(
        "modules.sql.mysql.tls",
        "cipher",
        "radgate uses TLS 1.2 or later, with the system's ciphers",
    ),
    harmless(
        "modules.sqlcounter",
        "counter_name counter-name",
        "the quota goes by the name of its check item",
    ),
    left_out(
        "modules.sqlippool",
        "messages sqlippool_log_exists sqlippool_log_success sqlippool_log_clear sqlippool_log_failed \
         sqlippool_log_nopool",
        "radgate's log has its own lines about leases",
    ),
    harmless(
        "modules.sql",
        "delete_stale_sessions deletestalesessions",
        "only a session that `checkrad` found dead was closed, and radgate asks no NAS",
    ),
    harmless(
        "modules.sql",
        "simul_count_query simul_verify_query",
        "only a call in `session` uses this",
    ),
    harmless(
        "modules.sqlippool",
        "ippool_table pool_key pool-key offer_duration",
        "this matters only through the queries that it is put into",
    ),
    // rest
    harmless(
        "modules.rest",
        "connect_uri",
        "this matters only through each `uri` that it is put into",
    ),
    harmless("modules.rest", "tls", "each call has its own copy"),
    harmless(
        "modules.rest",
        "xlat checksimul",
        "only `%{rest:...}` or a `session` section used this, and either is reported",
    ),
    harmless(
        "modules.rest",
        "connect_timeout",
        "the instance's `timeout` includes the time to connect",
    ),
    harmless(
        "modules.rest",
        "http_negotiation",
        "radgate and the service agree on a version of HTTP",
    ),
    blocking(
        "modules.rest",
        "connect_uri_socket connect_uri_socket_abstract",
        "have the service listen on a loopback address, and name that in `url`",
    ),
    harmless("modules.rest.*", "chunk", "a body is sent whole"),
    harmless("modules.rest.*", "attr_num raw_value require_auth", OFF).when_off(),
    blocking(
        "modules.rest.*",
        "attr_num raw_value body_uri_encode",
        "the body has radgate's usual form: see that the service still understands it",
    ),
    harmless(
        "modules.rest.*",
        "username password require_auth",
        "only `auth` used this",
    ),
    harmless(REST_TLS, "random_file", "OpenSSL has its own randomness"),
    harmless(
        REST_TLS,
        "verify_cert",
        "FreeRADIUS does not read this setting",
    ),
    left_out(
        REST_TLS,
        "check_cert check_cert_cn",
        "the service's certificate and name are always verified: name its CA in `tls.ca`",
    ),
    left_out(
        REST_TLS,
        "private_key_password",
        "store the key without a password",
    ),
    blocking(
        REST_TLS,
        "ca_info_file",
        "name that file in `tls.ca`, or the system's CAs are trusted",
    ),
];
