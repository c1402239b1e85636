//! The keys of radiusd.conf, listeners, clients and proxying. The first entry that fits counts.

use super::entry::{ANY_SETTING, Entry, TOP, blocking, harmless, left_out, replaced};

pub(super) const OFF: &str = "it is switched off";
/// Every block that FreeRADIUS reads as the settings of TLS.
const TLS: &str = "listen.tls home_server.tls modules.eap.tls modules.eap.tls-config";
const RADSEC: &str = "listen.tls home_server.tls";

pub(super) const ENTRIES: &[Entry] = &[
    // radiusd.conf
    harmless(
        TOP,
        "prefix exec_prefix sysconfdir localstatedir sbindir logdir raddbdir radacctdir name confdir \
         modconfdir certdir cadir run_dir db_dir libdir pidfile",
        "this names or locates FreeRADIUS's own files",
    ),
    harmless(
        TOP,
        "thread resources max_fds delete_blocked_requests",
        "radgate sizes its own threads and memory",
    ),
    harmless(TOP, "max_requests", "radgate allows at least as many"),
    harmless(
        "top security",
        "allow_core_dumps allow_vulnerable_openssl panic_action debug_level",
        "this concerns only the FreeRADIUS process",
    ),
    harmless(
        TOP,
        "regular_expressions extended_expressions correct_escapes",
        "the import has read each regex and string as this says",
    ),
    harmless(
        TOP,
        "cleanup_delay proxy_dedup_window",
        "radgate recognises a repeated request by itself",
    ),
    harmless(
        TOP,
        "checkrad",
        "radgate asks no NAS whether a session lives",
    ),
    harmless(TOP, "hostname_lookups postauth_client_lost", OFF).when_off(),
    left_out(
        TOP,
        "hostname_lookups",
        "the log and expansions show addresses, never host names",
    ),
    left_out(
        TOP,
        "postauth_client_lost",
        "no section runs for a login that was abandoned: watch the log",
    ),
    left_out(
        TOP,
        "trigger",
        "no program is run on an event: alert on the metrics of an admin listener",
    ),
    left_out(TOP, "ENV", "set these variables in radgate's service unit"),
    harmless(TOP, "templates", "what uses a template has its own copy"),
    harmless(
        "top log",
        "destination file syslog_facility log_file log_destination use_utc colourise timestamp \
         stripped_names suppress_secrets log_auth log_auth_badpass log_auth_goodpass log_stripped_names",
        "radgate's log has a format of its own, and holds no secrets",
    ),
    left_out(
        "log",
        "msg_denied",
        "the reject for too many sessions does not carry this Reply-Message",
    ),
    harmless(
        "security",
        "max_attributes",
        "a packet's length bounds the work that it takes",
    ),
    harmless("security", "delay_proxy_rejects", OFF).when_off(),
    left_out(
        "security",
        "delay_proxy_rejects",
        "a home server's reject is passed on at once",
    ),
    harmless("unlang", "group_stop_return policy_stop_return", OFF).when_off(),
    blocking(
        "unlang",
        "group_stop_return policy_stop_return",
        "`return` now ends the whole section: see that no check after it is skipped",
    ),
    harmless(
        "unlang",
        "improved_state_tracking proxy_null_listener",
        "this works around a fault inside FreeRADIUS",
    ),
    harmless(
        TOP,
        "cache",
        "only the `virtual_server` of a TLS session cache ran this",
    ),
    harmless(
        "top modules",
        ANY_SETTING,
        "FreeRADIUS has no such setting, so it is a variable, and nothing uses it",
    ),
    // Listeners
    harmless(
        "listen home_server",
        "nonblock recv_buff performance",
        "this tunes FreeRADIUS's sockets",
    ),
    harmless("listen.limit", "max_pps", OFF).when("0"),
    left_out(
        "listen.limit",
        "max_pps",
        "radgate discards requests only when it is overloaded",
    ),
    harmless(
        "listen.limit client.limit home_server.limit",
        "max_connections max_requests lifetime idle_timeout read_timeout write_timeout connect_timeout \
         connect_fail_interval certificate_fail_interval",
        "radgate has its own bounds on connections",
    ),
    harmless("listen", "proxy_protocol check_client_connections", OFF).when_off(),
    blocking(
        "listen",
        "proxy_protocol",
        "the PROXY protocol is not read: have the peers connect directly",
    ),
    blocking(
        "listen",
        "check_client_connections",
        "no section runs for a new connection: give each client its `certificate_name`",
    ),
    harmless(
        "listen home_server",
        "coa",
        "radgate repeats a CoA request on its own schedule",
    ),
    // Clients
    harmless(
        "client",
        "nas_type nastype login password",
        "only `checkrad` used this, to ask the NAS whether a session lives",
    ),
    harmless(
        "client",
        "lifetime rate_limit directory",
        "this applies only to dynamic clients",
    ),
    harmless("client", "protocol_error", OFF).when_off(),
    left_out(
        "client",
        "protocol_error",
        "a request that cannot be served gets no reply",
    ),
    left_out(
        "client",
        "response_window",
        "the home server's own `response_window` applies",
    ),
    left_out(
        "client",
        "src_ipaddr",
        "a reply comes from the address that the request went to",
    ),
    left_out(
        "client",
        "coa_server",
        "CoA goes to the client's own address: set its `coa_port` if that is not 3799",
    ),
    harmless(
        "client",
        "netmask",
        "the address has a prefix length of its own",
    ),
    blocking(
        "client",
        "server",
        "this is an old name of `virtual_server`: write that, and import again",
    ),
    harmless(
        "client listen.tls home_server.tls",
        "radiusv1_1",
        "RADIUS/1.1 was not required",
    )
    .when("forbid allow"),
    blocking(
        "client listen.tls home_server.tls",
        "radiusv1_1",
        "peers without RADIUS/1.1 are no longer refused",
    ),
    harmless(
        "client",
        ANY_SETTING,
        "FreeRADIUS has no such setting, and no policy reads it with `%{client:...}`",
    ),
    // Proxying
    harmless(
        "proxy",
        "retry_delay retry_count synchronous",
        "radgate repeats a proxied request on its own schedule",
    ),
    replaced(
        "proxy",
        "dead_time wake_all_if_all_dead",
        "each home server's `zombie_period` and `revive_interval` say when it is tried again",
    ),
    harmless("proxy", "post_proxy_authorize dynamic", OFF).when_off(),
    blocking(
        "proxy",
        "post_proxy_authorize",
        "`authorize` does not run again for a home server's reply: move its checks to `post-proxy`",
    ),
    left_out(
        "proxy",
        "dynamic directory",
        "home servers are not added while radgate runs: list them in radiusd.toml",
    ),
    harmless(
        "home_server",
        "response_timeouts no_response_fail check_timeout status_check_timeout num_pings_to_alive \
         ping_check ping_interval check_interval num_answers_to_alive",
        "this tunes how soon a silent server counts as dead or alive",
    ),
    harmless(
        "home_server",
        "username password",
        "only `status_check = request` used this",
    ),
    blocking(
        "home_server",
        "virtual_server",
        "the server has an address too, and requests go there: remove one of the two, and import again",
    ),
    harmless(
        "home_server",
        "require_message_authenticator",
        "radgate signs every request",
    ),
    harmless(
        "home_server",
        "historic_average_window",
        "radgate's metrics have the response times",
    ),
    left_out(
        "home_server",
        "affinity_id",
        "State is passed on unchanged, and the pool's `type` picks the server",
    ),
    left_out(
        "home_server",
        "recv_coa",
        "CoA requests are taken only by a listener of type \"coa\"",
    ),
    harmless(
        "realm",
        "hints nostrip strip",
        "the realm's `strip` says whether names are stripped",
    ),
    harmless(
        "realm",
        "type ldflag secret",
        "this applies only to a server that the realm names with `authhost` or `accthost`",
    ),
    left_out(
        "realm",
        "pool auth_pool acct_pool authhost accthost",
        "the realm is defined twice: see that it has the pool that you want",
    ),
    // TLS
    harmless(
        TLS,
        "certdir cadir make_cert_command",
        "this locates or makes files that are named by other settings",
    ),
    harmless(
        TLS,
        "dh_file random_file disable_single_dh_use rsa_key_exchange dh_key_exchange rsa_key_length \
         dh_key_length ecdh_curve cipher_server_preference",
        "OpenSSL chooses the groups, the randomness and the order of ciphers",
    ),
    harmless(
        TLS,
        "include_length",
        "the first fragment has the length, as RFC 5216 asks",
    ),
    harmless(RADSEC, "fragment_size", "a stream has no fragments"),
    harmless(RADSEC, "cache", "every connection makes a full handshake"),
    harmless(
        RADSEC,
        "connect_timeout",
        "radgate has its own bounds on connections",
    ),
    harmless(RADSEC, "psk_hexphrase", "it belongs to `psk_identity`"),
    harmless(
        TLS,
        "ca_path_reload_interval",
        "a reload reads the CAs and CRLs again",
    ),
    harmless(
        TLS,
        "disable_tlsv1 disable_tlsv1_1",
        "TLS 1.0 and 1.1 are off, unless `tls.min_version` allows them",
    ),
    harmless(TLS, "pem_file_type", "the files are PEM").when_on(),
    left_out(
        TLS,
        "pem_file_type",
        "convert the certificate and its key to PEM",
    ),
    harmless(
        TLS,
        "allow_expired_crl check_all_crl reject_unknown_intermediate_ca disable_tlsv1_2 auto_chain \
         fix_cert_order",
        OFF,
    )
    .when_off(),
    left_out(
        RADSEC,
        "auto_chain fix_cert_order",
        "put the intermediate CAs into the certificate's file, in order",
    ),
    left_out(
        RADSEC,
        "disable_tlsv1_2",
        "set `tls.min_version` and `tls.max_version`",
    ),
    left_out(
        TLS,
        "allow_expired_crl",
        "a CRL that has expired refuses every certificate of its CA: keep it fresh",
    ),
    harmless(TLS, "verify_depth", "it sets no limit").when("0"),
    blocking(
        RADSEC,
        "check_all_crl reject_unknown_intermediate_ca verify_depth",
        "name the CRLs in `tls.crl`, and give each client its `certificate_name`",
    ),
    left_out(
        TLS,
        "sigalgs_list cipher_suites",
        "the system's settings for OpenSSL choose the signatures, and the ciphers of TLS 1.3",
    ),
    left_out(TLS, "realm_dir", "every peer gets the same certificate"),
];
