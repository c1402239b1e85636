//! radiusd.conf's own settings, as `[server]`.

use super::reader::{Reader, copy_boolean};
use super::tree::Block;
use crate::findings::Impact;
use crate::output::ConfigTable;

const OUR_MAX_REQUESTS: i64 = 65_536;
const PROCESS_KEYS: [&str; 3] = ["user", "group", "chroot"];

pub(crate) fn convert(root: &Block, reader: &Reader) -> ConfigTable {
    let mut server = ConfigTable::new("server", &root.place);
    server.put_seconds(
        "max_request_time",
        reader.seconds(root.first_of(&["max_request_time"])),
        30,
    );
    // Ours counts only the requests that wait, so a smaller figure would mean something else.
    if let Some(setting) = root.setting("max_requests") {
        match setting.text().parse::<i64>() {
            Ok(max) if max > OUR_MAX_REQUESTS => server.put("max_requests", max.min(10_000_000)),
            _ => setting.is_read.set(false),
        }
    }
    let security = root.block("security");
    let delay = security.and_then(|block| block.text("reject_delay")?.parse::<f64>().ok());
    match (delay.unwrap_or(0.0).clamp(0.0, 10.0) * 1000.0).round() as i64 {
        milliseconds if milliseconds % 1000 != 0 => {
            server.put("reject_delay", format!("{milliseconds}ms"));
        }
        milliseconds => server.put_seconds("reject_delay", Some(milliseconds / 1000), 1),
    }
    let keys = ["require_message_authenticator", "limit_proxy_state"];
    if !keys
        .iter()
        .all(|key| security.is_some_and(|block| block.setting(key).is_some()))
    {
        reader.findings.replaced(
            &security.unwrap_or(root).place,
            "a client's first request now decides whether it must send Message-Authenticator, and may send Proxy-State without one",
            "for devices that share an address, set `require_message_authenticator` and `limit_proxy_state`",
        );
    }
    if let Some(security) = security {
        convert_security(security, &mut server, reader);
    }
    for block in security.into_iter().chain([root]) {
        for key in PROCESS_KEYS {
            let instead = "the service manager sets this; the package's unit has a user of its own";
            reader.report_unsupported(Impact::Replaced, block.first_of(&[key]), instead);
        }
    }
    if let Some(log) = root.block("log") {
        convert_log(log, &mut server, reader);
    }
    // It sets the order in which modules load.
    for list in root.blocks("instantiate") {
        list.inner_settings()
            .for_each(|module| module.is_read.set(true));
    }
    root.ignore(&["templates"]);
    server
}

fn convert_security(security: &Block, server: &mut ConfigTable, reader: &Reader) {
    for key in ["require_message_authenticator", "limit_proxy_state"] {
        if security.text(key).is_some_and(|value| value != "auto") {
            copy_boolean(security, key, server);
        }
    }
    let status = security.first_of(&["status_server"]);
    if let (Some(setting), None) = (status, security.enabled(&["status_server"])) {
        let what = "every listener answers a client's Status-Server";
        let instead = "only a client that knows its secret gets the answer";
        reader.findings.replaced(&setting.place, what, instead);
    }
}

fn convert_log(log: &Block, server: &mut ConfigTable, reader: &Reader) {
    let switches = ["auth", "auth_accept", "auth_reject"].map(|key| log.enabled(&[key]));
    if switches.iter().all(Option::is_none) {
        server.put("log_auth", false);
    }
    for key in ["auth_badpass", "auth_goodpass"] {
        reader.report_unsupported(
            Impact::LeftOut,
            log.enabled(&[key]),
            "radgate never logs a password",
        );
    }
    for key in ["msg_goodpass", "msg_badpass", "requests"] {
        let instead = "write lines of your own with the `linelog` module";
        reader.report_unsupported(Impact::LeftOut, log.first_of(&[key]), instead);
    }
    let what = "the log goes to standard error, in a format of its own";
    reader
        .findings
        .replaced(&log.place, what, "have the service manager keep it");
}
