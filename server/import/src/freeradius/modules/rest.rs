//! rest.

use radgate_pipeline::Section;
use toml::Table;

use super::builder::{Conversion, Instance, InstanceBuilder};
use crate::findings::Impact;
use crate::freeradius::tree::{Block, Setting};
use crate::freeradius::xlat::is_one_expansion;

/// The check of passwords comes first, because its instance keeps the name.
const CALLS: [Section; 10] = [
    Section::Authenticate,
    Section::Authorize,
    Section::Preacct,
    Section::Accounting,
    Section::PostAuth,
    Section::PostAuthReject,
    Section::PreProxy,
    Section::PostProxy,
    Section::PostProxyFail,
    Section::RecvCoa,
];
/// FreeRADIUS's default, in seconds.
const TIMEOUT: i64 = 4;

/// Why the call of one section cannot be carried over.
#[derive(Debug, thiserror::Error)]
enum CallError {
    #[error("this call has no `uri`")]
    NoUri,
    #[error("the service's host cannot be an expansion")]
    ExpandedHost,
    #[error("`{0}` cannot be expanded")]
    Untranslatable(String),
    #[error("of the kinds of HTTP authentication, only `basic` is carried over")]
    HttpAuthentication,
    #[error("without `data`, the body can only be `json` or `post`")]
    BodyFormat,
    #[error("`force_to` can only be `json`, `post` or `plain`")]
    AnswerFormat,
    #[error("this `method` is not one of GET, POST, PUT, PATCH and DELETE")]
    Method,
    #[error("radgate escapes what `data` expands, so this `urlquote` would do so twice")]
    QuotedTwice,
}

/// What the calls of one instance of ours have in common.
#[derive(PartialEq)]
struct Service {
    /// With other calls beside it, the check of passwords would make itself the Auth-Type, which in
    /// FreeRADIUS only the admin does.
    checks_passwords: bool,
    /// Its `url`, `timeout` and `tls`.
    settings: Table,
}

pub(super) fn convert(builder: InstanceBuilder) -> Vec<Conversion> {
    let block = builder.block;
    block.ignore(&["connect_uri", "connect_timeout", "pool"]);
    let mut instances: Vec<(Service, Vec<(Section, Table)>)> = Vec::new();
    for section in CALLS {
        let method = section.variant_of().unwrap_or(section);
        let Some(call) = block.block(method.name()) else {
            continue;
        };
        match read_call(&builder, section, call) {
            Ok((service, table)) => match instances.iter_mut().find(|(same, _)| *same == service) {
                Some((_, calls)) => calls.push((section, table)),
                None => instances.push((service, vec![(section, table)])),
            },
            Err(cause) => report_call(&builder, method, call, &cause),
        }
    }
    if instances.is_empty() {
        let instead = "it has no call that could be carried over".into();
        let impact = Impact::LeftOut;
        return vec![Instance::Missing { impact, instead }.into()];
    }
    let conversions = instances
        .into_iter()
        .enumerate()
        .map(|(number, (service, calls))| {
            let mut own = match number {
                0 => InstanceBuilder::new(builder.context, builder.reader, block),
                1 => builder.with_suffix("calls"),
                _ => builder.with_suffix(&format!("calls_{number}")),
            };
            own.table = service.settings;
            own.put("dialect", "freeradius");
            let sections: Vec<_> = calls.iter().map(|(section, _)| *section).collect();
            for (section, table) in calls {
                own.put(section.name(), table);
            }
            own.finish("rest", &sections)
        });
    conversions.collect()
}

fn report_call(builder: &InstanceBuilder, section: Section, call: &Block, cause: &CallError) {
    call.mark_all_read();
    let usage = &builder.context.usage;
    let is_called = usage.section_calls(section.name(), &builder.block.label());
    let impact = match (cause, section) {
        // It could only fail, and without it nobody passes `authenticate` either.
        (CallError::NoUri, _) if !is_called || section == Section::Authenticate => {
            return (builder.reader.findings).not_needed(&call.place, cause.to_string());
        }
        (_, Section::Preacct | Section::Accounting) => Impact::LeftOut,
        _ => Impact::Blocking,
    };
    let instead = format!("write the `{section}` table of a rest instance, and call it there");
    builder.report(impact, &call.place, cause.to_string(), instead);
}

fn read_call(
    builder: &InstanceBuilder,
    section: Section,
    call: &Block,
) -> Result<(Service, Table), CallError> {
    let uri = call.first_of(&["uri"]).ok_or(CallError::NoUri)?;
    let text = uri.text();
    let after_scheme = text.find("://").map_or(0, |at| at + 3);
    let end = text[after_scheme..].find(['/', '?']);
    let (url, path) = text.split_at(end.map_or(text.len(), |end| after_scheme + end));
    if url.contains("%{") {
        return Err(CallError::ExpandedHost);
    }
    let method = call
        .text("method")
        .map_or("GET".into(), |name| name.to_uppercase());
    if !["GET", "POST", "PUT", "PATCH", "DELETE"].contains(&&*method) {
        return Err(CallError::Method);
    }
    let mut table = Table::from_iter([("method".into(), method.as_str().into())]);
    if !path.is_empty() {
        table.insert("path".into(), expansion(builder, path, uri)?.into());
    }
    // FreeRADIUS sends no body with these, whatever the settings say.
    if matches!(&*method, "GET" | "DELETE") {
        call.ignore(&["body", "data"]);
    } else {
        add_body(builder, call, &mut table)?;
    }
    add_credentials(builder, section, call, &mut table)?;
    if let Some(format) = call.first_of(&["force_to"]).map(Setting::text) {
        if !["json", "post", "plain"].contains(&&*format) {
            return Err(CallError::AnswerFormat);
        }
        table.insert("force_to".into(), format.into());
    }
    let service = Service {
        checks_passwords: section == Section::Authenticate,
        settings: connection(builder, url, call),
    };
    Ok((service, table))
}

fn connection(module: &InstanceBuilder, url: &str, call: &Block) -> Table {
    let mut builder = InstanceBuilder::new(module.context, module.reader, module.block);
    builder.put("url", url);
    let timeout = builder.reader.seconds(call.first_of(&["timeout"]));
    builder.put("timeout", format!("{}s", timeout.unwrap_or(TIMEOUT)));
    call.settings("tls");
    let shared = builder.block.block("tls");
    if let Some(tls) = call.block("tls").or(shared) {
        builder.put_client_tls(tls);
        tls.ignore_if("check_cert", "yes");
        tls.ignore_if("check_cert_cn", "yes");
    }
    if let Some(shared) = shared {
        shared.mark_all_read();
    }
    if !url.starts_with("https:") {
        builder.table.remove("tls");
    }
    builder.table
}

fn add_body(builder: &InstanceBuilder, call: &Block, table: &mut Table) -> Result<(), CallError> {
    let body = call
        .first_of(&["body"])
        .map_or("none".into(), Setting::text);
    let data = call.first_of(&["data"]);
    let text = data.map(Setting::text).unwrap_or_default();
    let body = match (&*body, data) {
        ("json" | "application/json", _) => "json",
        ("post" | "application/x-www-form-urlencoded", _) => "post",
        ("none", None) => "none",
        (_, None) => return Err(CallError::BodyFormat),
        // FreeRADIUS then sends no usable Content-Type, and the text shows what it is.
        ("none", _) if text.trim_start().starts_with(['{', '[']) => "json",
        ("none", _) if text.contains('=') => "post",
        ("none" | "plain", _) => "text/plain",
        ("xml", _) => "text/xml",
        (other, _) if other.contains('/') => other,
        _ => return Err(CallError::BodyFormat),
    };
    table.insert("body".into(), body.into());
    let Some(data) = data else {
        return Ok(());
    };
    let quoting = if body == "post" {
        "urlquote"
    } else {
        "jsonquote"
    };
    let text = without_calls_of(quoting, &text);
    if body == "post" && text.contains("%{urlquote:") {
        return Err(CallError::QuotedTwice);
    }
    table.insert("data".into(), expansion(builder, &text, data)?.into());
    builder.report(
        Impact::Replaced,
        &data.place,
        "what an expansion puts into `data` is escaped for the body's type, so it is always one value",
        "if an attribute held several fields, or text that was escaped already, write the fields into `data`",
    );
    Ok(())
}

/// `%{FUNCTION:%{X}}` becomes `%{X}`.
fn without_calls_of(function: &str, mut text: &str) -> String {
    let (start, mut plain) = (format!("%{{{function}:"), String::new());
    while let Some((before, rest)) = text.split_once(&start) {
        plain += before;
        let mut ends = rest.match_indices('}').map(|(at, _)| at);
        text = match ends.find(|end| is_one_expansion(&rest[..*end])) {
            Some(end) => {
                plain += &rest[..end];
                &rest[end + 1..]
            }
            None => {
                plain += &start;
                rest
            }
        };
    }
    plain + text
}

fn add_credentials(
    builder: &InstanceBuilder,
    section: Section,
    call: &Block,
    table: &mut Table,
) -> Result<(), CallError> {
    match call.text("auth").as_deref() {
        None | Some("none") => return Ok(()),
        Some("basic") => {}
        Some(_) => return Err(CallError::HttpAuthentication),
    }
    call.settings("require_auth");
    let (username, password) = (call.setting("username"), call.setting("password"));
    let (username, password) = match (username, password) {
        // There FreeRADIUS sends the user's own, whatever the settings say.
        _ if section == Section::Authenticate => ("%{User-Name}".into(), "%{User-Password}".into()),
        (None, None) => return Ok(()),
        (_, Some(password)) if password.variable.is_some() => (
            expanded(builder, username)?,
            builder.reader.secret(password),
        ),
        _ => (
            expanded(builder, username)?,
            expanded(builder, password)?.into(),
        ),
    };
    table.insert("username".into(), username.into());
    table.insert("password".into(), password);
    Ok(())
}

fn expanded(builder: &InstanceBuilder, setting: Option<&Setting>) -> Result<String, CallError> {
    setting.map_or(Ok(String::new()), |setting| {
        expansion(builder, &setting.text(), setting)
    })
}

fn expansion(
    builder: &InstanceBuilder,
    text: &str,
    setting: &Setting,
) -> Result<String, CallError> {
    let translated = builder.expansion(text, &setting.place);
    translated.ok_or_else(|| CallError::Untranslatable(setting.name.clone()))
}
