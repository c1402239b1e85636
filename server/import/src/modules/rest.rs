//! rest.

use radgate_pipeline::Section;

use super::draft::{Draft, Part};
use crate::findings::Weight;
use crate::instance::Instance;
use crate::tree::Block;

const CALLS: [Section; 7] = [
    Section::Authorize,
    Section::Preacct,
    Section::Accounting,
    Section::PostAuth,
    Section::PostAuthReject,
    Section::PreProxy,
    Section::PostProxy,
];

/// The check of passwords is an instance of its own. Together with the other calls it would make
/// itself the Auth-Type, which in FreeRADIUS only the admin does.
pub(super) fn convert(draft: Draft) -> Vec<Part> {
    let block = draft.block;
    block.pass_over(&["connect_uri", "connect_timeout", "pool"]);
    if block.block("authenticate").is_none() {
        return vec![instance(draft, &CALLS)];
    }
    let others = instance(draft.sibling("calls"), &CALLS);
    vec![instance(draft, &[Section::Authenticate]), others]
}

fn instance(mut draft: Draft, wanted: &[Section]) -> Part {
    let mut sections = Vec::new();
    for section in wanted {
        let method = section.variant_of().unwrap_or(*section);
        let Some(call) = draft.block.block(method.name()) else {
            continue;
        };
        let Err(what) = add_call(&mut draft, *section, call) else {
            sections.push(*section);
            continue;
        };
        call.mark_all_read();
        let weight = match section {
            Section::Preacct | Section::Accounting => Weight::LeftOut,
            _ => Weight::Blocking,
        };
        let instead = format!("write the `{method}` table of a rest instance, and call it there");
        draft.report(weight, &call.place, what, instead);
    }
    if sections.is_empty() {
        let instead = "it has no call that could be carried over".into();
        let weight = Weight::LeftOut;
        return Instance::Missing { weight, instead }.into();
    }
    draft.carry("rest", &sections)
}

fn add_call(draft: &mut Draft, section: Section, call: &Block) -> Result<(), &'static str> {
    let uri = call.any(&["uri"]).ok_or("this call has no `uri`")?;
    let text = uri.text();
    let after_scheme = text.find("://").map_or(0, |at| at + 3);
    let end = text[after_scheme..].find(['/', '?']);
    let (service, path) = text.split_at(end.map_or(text.len(), |end| after_scheme + end));
    if service.contains("%{") {
        return Err("the service's host cannot be an expansion");
    }
    if draft
        .table
        .get("url")
        .is_some_and(|url| url.as_str() != Some(service))
    {
        return Err("this call goes to another host than the module's others");
    }
    let path = draft
        .expansion(path, &uri.place)
        .ok_or("the `uri` cannot be expanded")?;
    let is = |key, plain: &[&str]| call.text(key).is_none_or(|text| plain.contains(&&*text));
    if !is("auth", &["none"]) {
        return Err("HTTP authentication with a user's name and password is not carried over");
    }
    if !is("body", &["none", "json"]) || call.any(&["data"]).is_some() {
        return Err("the body can only be the request in JSON, or a table of fields");
    }
    if !is("force_to", &["json"]) {
        return Err("an answer is only read as JSON");
    }
    let method = call
        .text("method")
        .map_or("GET".into(), |name| name.to_uppercase());
    if !["GET", "POST", "PUT", "PATCH", "DELETE"].contains(&&*method) {
        return Err("this `method` is not one of GET, POST, PUT, PATCH and DELETE");
    }
    let has_body = call.text("body").is_some_and(|body| body == "json");
    let takes_a_body = !matches!(&*method, "GET" | "DELETE");
    if has_body && !takes_a_body {
        return Err("GET and DELETE do not send the request");
    }
    if has_body && section != Section::Authenticate {
        let what = "the body has no User-Password outside authenticate";
        let instead = "if the service checks it here, give the call a `body` that names it";
        let weight = if section == Section::Authorize {
            Weight::Blocking
        } else {
            Weight::Replaced
        };
        draft.report(weight, &call.place, what, instead);
    }

    draft.put("url", service);
    draft.put_at(&[section.name(), "method"], method);
    if !has_body && takes_a_body {
        draft.put_at(&[section.name(), "body"], toml::Table::new());
    }
    if !path.is_empty() {
        draft.put_at(&[section.name(), "path"], path);
    }
    draft.put_seconds("timeout", call.any(&["timeout"]), 3);
    call.settings("tls");
    let shared = draft.block.block("tls");
    if let Some(tls) = call.block("tls").or(shared) {
        draft.put_client_tls(tls);
        tls.pass_over_if("check_cert", "yes");
        tls.pass_over_if("check_cert_cn", "yes");
    }
    if let Some(shared) = shared {
        shared.mark_all_read();
    }
    Ok(())
}
