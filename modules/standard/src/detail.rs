use std::cell::RefCell;
use std::sync::Arc;

use jiff::Timestamp;
use radgate_pipeline::{
    Build, Capabilities, Code, Context, ListName, Module, ModuleType, Outcome, Request, RunDry,
    Section,
};
use radgate_radius::text::Append;
use radgate_radius::value::local_zone;
use radgate_radius::{AttributeId, Dictionary, PacketCode, known};
use radgate_source::Table;

use crate::appender::{Appender, FileFormat, FileName};

pub(crate) const TYPE: ModuleType = ModuleType::new("detail", build)
    .seeing_outer_name()
    .finding_no_users()
    .declaring_reply_items();

/// Writes a list as a record of a FreeRADIUS detail file, and is `ok` once that is on disk.
struct Detail {
    file_name: FileName,
    format: FileFormat,
    log_packet_header: bool,
    suppressed: Vec<AttributeId>,
    appender: Arc<Appender>,
}

fn build(_name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let file_name = FileName::load(table, "%A/detail", build);
    let format = FileFormat::load(table, b"\n\n");
    let log_packet_header = table.boolean("log_packet_header", false);
    let suppressed = table
        .list("suppress")
        .into_iter()
        .filter_map(|name| Some(build.attribute(name.string()?, &name.location())?.id))
        .chain([known::MESSAGE_AUTHENTICATOR])
        .collect();
    Some(Box::new(Detail {
        file_name: file_name?,
        format,
        log_packet_header,
        suppressed,
        appender: build.services.get(),
    }))
}

impl Module for Detail {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let path = self.file_name.path(context.scope(request));
        let record = self.record(context.section, context.dictionary(), request);
        self.appender
            .append(path, self.format, record)
            .outcome(request)
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            dry_run: Some(self),
            ..Capabilities::default()
        }
    }
}

impl RunDry for Detail {
    fn dry_run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let path = self.file_name.path(context.scope(request));
        request.set_cause(format!("would write a record to {}", path.display()));
        Code::Ok.into()
    }
}

/// Formatting a time takes as long as the rest of the record, and it changes only once a second.
fn append_header(time: Timestamp, record: &mut Vec<u8>) {
    thread_local! {
        static LAST: RefCell<(Option<i64>, String)> = RefCell::default();
    }
    LAST.with_borrow_mut(|(second, header)| {
        if second.replace(time.as_second()) != Some(time.as_second()) {
            *header = local_zone()
                .to_datetime(time)
                .strftime("%a %b %e %H:%M:%S %Y\n")
                .to_string();
        }
        record.extend_from_slice(header.as_bytes());
    });
}

impl Detail {
    fn record(&self, section: Section, dictionary: &Dictionary, request: &Request) -> Vec<u8> {
        let (list, code) = match section {
            Section::PostAuth | Section::PostAuthReject | Section::SendCoa => {
                (ListName::Reply, request.reply_code)
            }
            Section::PreProxy => (ListName::ProxyRequest, Some(request.code)),
            Section::PostProxy => (ListName::ProxyReply, request.proxy_reply_code),
            _ => (ListName::Request, Some(request.code)),
        };
        let mut record = Vec::with_capacity(512);
        append_header(request.time, &mut record);
        if let Some(code) = code.filter(|code| *code != PacketCode::ACCOUNTING_REQUEST) {
            record.append_display(format_args!("\tPacket-Type = {code}\n"));
        }
        if self.log_packet_header {
            for (end, address) in [("Src", request.source), ("Dst", request.destination)] {
                let family = if address.is_ipv4() { "IP" } else { "IPv6" };
                record.append_display(format_args!(
                    "\tPacket-{end}-{family}-Address = {}\n",
                    address.ip()
                ));
                record.append_display(format_args!("\tPacket-{end}-Port = {}\n", address.port()));
            }
        }
        for pair in request.lists.get(list).iter() {
            if !self.suppressed.contains(&pair.id) && !dictionary.is_secret(pair) {
                record.push(b'\t');
                dictionary.print_pair(pair, &mut record);
                record.push(b'\n');
            }
        }
        record.extend_from_slice(b"\tTimestamp = ");
        record.append_number(request.time.as_second().unsigned_abs());
        record.extend_from_slice(b"\n\n");
        record
    }
}
