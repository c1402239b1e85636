//! rest.

use radgate_pipeline::Section;

use super::builder::{Conversion, Instance, InstanceBuilder};
use crate::findings::Impact;
use crate::freeradius::tree::Block;

const CALLS: [Section; 7] = [
    Section::Authorize,
    Section::Preacct,
    Section::Accounting,
    Section::PostAuth,
    Section::PostAuthReject,
    Section::PreProxy,
    Section::PostProxy,
];

/// Why the call of one section cannot be carried over.
#[derive(Debug, thiserror::Error)]
enum CallError {
    #[error("this call has no `uri`")]
    NoUri,
    #[error("the service's host cannot be an expansion")]
    ExpandedHost,
    #[error("this call goes to another host than the module's others")]
    OtherHost,
    #[error("the `uri` cannot be expanded")]
    UntranslatableUri,
    #[error("HTTP authentication with a user's name and password is not carried over")]
    HttpAuthentication,
    #[error("the body can only be the request in JSON, or a table of fields")]
    BodyFormat,
    #[error("an answer is only read as JSON")]
    AnswerFormat,
    #[error("this `method` is not one of GET, POST, PUT, PATCH and DELETE")]
    Method,
    #[error("GET and DELETE do not send the request")]
    UnexpectedBody,
}

/// The check of passwords is an instance of its own. Together with the other calls it would make
/// itself the Auth-Type, which in FreeRADIUS only the admin does.
pub(super) fn convert(builder: InstanceBuilder) -> Vec<Conversion> {
    let block = builder.block;
    block.ignore(&["connect_uri", "connect_timeout", "pool"]);
    if block.block("authenticate").is_none() {
        return vec![instance(builder, &CALLS)];
    }
    let others = instance(builder.with_suffix("calls"), &CALLS);
    vec![instance(builder, &[Section::Authenticate]), others]
}

fn instance(mut builder: InstanceBuilder, wanted: &[Section]) -> Conversion {
    let mut sections = Vec::new();
    for section in wanted {
        let method = section.variant_of().unwrap_or(*section);
        let Some(call) = builder.block.block(method.name()) else {
            continue;
        };
        let Err(cause) = add_call(&mut builder, *section, call) else {
            sections.push(*section);
            continue;
        };
        call.mark_all_read();
        let impact = match section {
            Section::Preacct | Section::Accounting => Impact::LeftOut,
            _ => Impact::Blocking,
        };
        let instead = format!("write the `{method}` table of a rest instance, and call it there");
        builder.report(impact, &call.place, cause.to_string(), instead);
    }
    if sections.is_empty() {
        let instead = "it has no call that could be carried over".into();
        let impact = Impact::LeftOut;
        return Instance::Missing { impact, instead }.into();
    }
    builder.finish("rest", &sections)
}

fn add_call(
    builder: &mut InstanceBuilder,
    section: Section,
    call: &Block,
) -> Result<(), CallError> {
    let uri = call.first_of(&["uri"]).ok_or(CallError::NoUri)?;
    let text = uri.text();
    let after_scheme = text.find("://").map_or(0, |at| at + 3);
    let end = text[after_scheme..].find(['/', '?']);
    let (service, path) = text.split_at(end.map_or(text.len(), |end| after_scheme + end));
    if service.contains("%{") {
        return Err(CallError::ExpandedHost);
    }
    if builder
        .table
        .get("url")
        .is_some_and(|url| url.as_str() != Some(service))
    {
        return Err(CallError::OtherHost);
    }
    let path = builder
        .expansion(path, &uri.place)
        .ok_or(CallError::UntranslatableUri)?;
    let is = |key, plain: &[&str]| call.text(key).is_none_or(|text| plain.contains(&&*text));
    if !is("auth", &["none"]) {
        return Err(CallError::HttpAuthentication);
    }
    if !is("body", &["none", "json"]) || call.first_of(&["data"]).is_some() {
        return Err(CallError::BodyFormat);
    }
    if !is("force_to", &["json"]) {
        return Err(CallError::AnswerFormat);
    }
    let method = call
        .text("method")
        .map_or("GET".into(), |name| name.to_uppercase());
    if !["GET", "POST", "PUT", "PATCH", "DELETE"].contains(&&*method) {
        return Err(CallError::Method);
    }
    let has_body = call.text("body").is_some_and(|body| body == "json");
    let takes_a_body = !matches!(&*method, "GET" | "DELETE");
    if has_body && !takes_a_body {
        return Err(CallError::UnexpectedBody);
    }
    if has_body && section != Section::Authenticate {
        let what = "the body has no User-Password outside authenticate";
        let instead = "if the service checks it here, give the call a `body` that names it";
        let impact = if section == Section::Authorize {
            Impact::Blocking
        } else {
            Impact::Replaced
        };
        builder.report(impact, &call.place, what, instead);
    }

    builder.put("url", service);
    builder.put_at(&[section.name(), "method"], method);
    if !has_body && takes_a_body {
        builder.put_at(&[section.name(), "body"], toml::Table::new());
    }
    if !path.is_empty() {
        builder.put_at(&[section.name(), "path"], path);
    }
    builder.put_seconds("timeout", call.first_of(&["timeout"]), 3);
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
    Ok(())
}
