use std::net::IpAddr;

use radgate_pipeline::{
    Build, Code, Context, ListName, Module, ModuleType, Outcome, Request, Section,
};
use radgate_radius::{Dictionary, Octets, Pair, known};
use radgate_source::{Place, Table};

use crate::entries::{Conditions, Entry, ItemCompiler, RawItem, Rule, fail_at, read_entries};

pub(crate) const TYPE: ModuleType = ModuleType::new("preprocess", build)
    .with_default_instances(&["preprocess"])
    .safe_in_dry_run()
    .seeing_outer_name()
    .finding_no_users()
    .declaring_reply_items();

/// Fills in what a NAS left out, then applies the hints and huntgroups files.
struct Preprocess {
    trim_user_name: bool,
    cut_password_at_nul: bool,
    with_ntdomain_hack: bool,
    hints: Vec<Hint>,
    huntgroups: Vec<Huntgroup>,
}

struct Hint {
    /// `None` for `DEFAULT`.
    user: Option<Vec<u8>>,
    rule: Rule,
    place: Place,
}

struct Huntgroup {
    name: Vec<u8>,
    conditions: Conditions,
    /// If there are any, a login must satisfy one of them.
    admitted: Vec<Conditions>,
    place: Place,
}

fn build(_name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let mut module = Preprocess {
        trim_user_name: table.boolean("trim_user_name", false),
        cut_password_at_nul: table.boolean("cut_password_at_nul", false),
        with_ntdomain_hack: table.boolean("with_ntdomain_hack", false),
        hints: Vec::new(),
        huntgroups: Vec::new(),
    };
    let read = |key, take: &mut dyn FnMut(&Entry)| {
        if let Some(setting) = table.get(key)
            && let Some(path) = setting.path()
        {
            read_entries(build.loader, &path, &setting.location(), take);
        }
    };
    let mut compiler = ItemCompiler::new(build);
    read("hints", &mut |entry| {
        let mut rule = Rule::default();
        rule.compile(entry, &mut compiler);
        let user = (!entry.is_default()).then(|| entry.name().into_owned());
        module.hints.push(Hint {
            user,
            rule,
            place: entry.place(),
        });
    });
    read("huntgroups", &mut |entry| {
        let mut compile = |items: &[RawItem]| {
            let mut conditions = Conditions::default();
            for item in items {
                if let Some(subject) = compiler.reference(entry, item) {
                    conditions.add(entry, item, &subject, &compiler);
                }
            }
            conditions
        };
        module.huntgroups.push(Huntgroup {
            name: entry.name().into_owned(),
            conditions: compile(&entry.checks),
            admitted: entry.replies.chunks(1).map(compile).collect(),
            place: entry.place(),
        });
    });
    Some(Box::new(module))
}

impl Module for Preprocess {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if self.trim_user_name || self.cut_password_at_nul {
            self.trim_name_and_password(request);
        }
        if self.with_ntdomain_hack {
            remove_nt_domain(request);
        }
        add_missing_attributes(context.section, request);
        match self.apply_hints(context.dictionary(), request) {
            Code::Ok => self.find_huntgroup(context, request).into(),
            failure => failure.into(),
        }
    }
}

impl Preprocess {
    fn trim_name_and_password(&self, request: &mut Request) {
        for pair in request.lists.request.iter_mut() {
            if pair.id == known::USER_NAME && self.trim_user_name {
                let before_nul = pair
                    .value
                    .split(|&octet| octet == 0)
                    .next()
                    .unwrap_or_default();
                pair.value = Octets::from_slice(before_nul.trim_ascii());
            } else if pair.id == known::USER_PASSWORD && self.cut_password_at_nul {
                let length = pair.value.iter().take_while(|&&octet| octet != 0).count();
                pair.value.truncate(length);
            }
        }
    }

    fn apply_hints(&self, dictionary: &Dictionary, request: &mut Request) -> Code {
        for Hint { user, rule, place } in &self.hints {
            let name = request.lists.request.value(known::USER_NAME);
            let is_for_user = user.is_none() || user.as_deref() == name;
            if !is_for_user || !rule.conditions.hold(dictionary, request, place) {
                continue;
            }
            let applied = rule.apply(ListName::Request, dictionary, request, place);
            request.trace_changes(dictionary, Some(place));
            if let Err(error) = applied {
                return fail_at(place, &error, request);
            }
            if !rule.falls_through {
                break;
            }
        }
        Code::Ok
    }

    fn find_huntgroup(&self, context: Context, request: &mut Request) -> Code {
        let dictionary = context.dictionary();
        let mut groups = self.huntgroups.iter();
        let Some(group) =
            groups.find(|group| group.conditions.hold(dictionary, request, &group.place))
        else {
            return Code::Ok;
        };
        let is_restricted = context.section.finds_users() && !group.admitted.is_empty();
        if is_restricted
            && !group
                .admitted
                .iter()
                .any(|one| one.hold(dictionary, request, &group.place))
        {
            request.set_cause_at(
                &group.place,
                "the huntgroup of this NAS does not admit the user",
            );
            return Code::Reject;
        }
        request
            .lists
            .request
            .set(Pair::new(known::HUNTGROUP_NAME, &group.name));
        Code::Ok
    }
}

fn remove_nt_domain(request: &mut Request) {
    for pair in request.lists.request.iter_mut() {
        if pair.id == known::USER_NAME
            && let Some(backslash) = pair.value.iter().position(|&octet| octet == b'\\')
        {
            pair.value = Octets::from_slice(&pair.value[backslash + 1..]);
        }
    }
}

fn add_missing_attributes(section: Section, request: &mut Request) {
    let list = &mut request.lists.request;
    let address = match request.source.ip() {
        IpAddr::V4(address) => Pair::new(known::NAS_IP_ADDRESS, address.octets()),
        IpAddr::V6(address) => Pair::new(known::NAS_IPV6_ADDRESS, address.octets()),
    };
    if !list.has(address.id) {
        list.push(address);
    }
    if list.has(known::CHAP_PASSWORD) && !list.has(known::CHAP_CHALLENGE) {
        list.push(Pair::new(known::CHAP_CHALLENGE, request.authenticator));
    }
    // Fixing the time now keeps it right however long the record is held later.
    if section == Section::Preacct && !list.has(known::EVENT_TIMESTAMP) {
        let delay = list.integer(known::ACCT_DELAY_TIME).unwrap_or(0);
        let arrival = u32::try_from(request.time.as_second()).unwrap_or(u32::MAX);
        list.push(Pair::integer(
            known::EVENT_TIMESTAMP,
            arrival.checked_sub(delay).unwrap_or(arrival),
        ));
    }
}
