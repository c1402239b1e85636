use foldhash::HashMap;
use radgate_pipeline::edit::{Item, Operator, may_repeat};
use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::{Comparison, Test};
use radgate_pipeline::{
    Build, Capabilities, Check, Code, Context, ListName, Module, ModuleId, ModuleType, Outcome,
    Reference, Request, Scope, Section, Usage,
};
use radgate_radius::{AttributeId, Pair, known};
use radgate_source::{Place, Table};

use crate::entries::{Entry, ItemCompiler, apply_items, fail_at, read_entries, repeats};

pub(crate) const TYPE: ModuleType = ModuleType::new("attr_filter", build)
    .safe_in_dry_run()
    .seeing_outer_name()
    .finding_no_users();

/// Keeps only the attributes that the filter for the request's key allows.
struct AttrFilter {
    id: ModuleId,
    key: Template,
    filters: Vec<Filter>,
    /// Keys ignore letter case, or `Example.COM` would bypass the filter for its realm.
    by_lowercase_key: HashMap<Vec<u8>, Vec<usize>>,
    defaults: Vec<usize>,
}

struct Filter {
    rules: Vec<(Reference, Test)>,
    /// The `:=` items, which are set whatever came.
    forced: Vec<Item>,
    /// Attributes that no rule names pass.
    relaxed: bool,
    falls_through: bool,
    place: Place,
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let (path, named_at) = table.path("filename", "attrs");
    let key = build.template(table, "key", "%{Realm}");
    let relaxed = table.boolean("relaxed", false);
    let mut compiler = ItemCompiler::new(build);
    let mut filters = Vec::new();
    let mut by_lowercase_key = HashMap::<_, Vec<_>>::default();
    let mut defaults = Vec::new();
    read_entries(build.loader, &path, &named_at, &mut |entry| {
        if entry.is_default() {
            defaults.push(filters.len());
        } else {
            by_lowercase_key
                .entry(entry.name().to_ascii_lowercase())
                .or_default()
                .push(filters.len());
        }
        filters.push(Filter::compile(entry, relaxed, &mut compiler));
    });
    Some(Box::new(AttrFilter {
        id: build.instances.find(name)?,
        key: key?,
        filters,
        by_lowercase_key,
        defaults,
    }))
}

impl Module for AttrFilter {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let list = filtered_list(context.section);
        let scope = context.scope(request);
        let filters = self.filters_for(scope);
        let Some(first) = filters.first() else {
            return Code::Noop.into();
        };
        let passes = |pair: &&Pair| {
            pair.id.is_server_side() || filters.iter().any(|filter| filter.allows(pair, scope))
        };
        let kept = request
            .lists
            .get(list)
            .iter()
            .filter(passes)
            .cloned()
            .collect();
        if let Some(list) = request.lists.get_mut(list) {
            *list = kept;
        }
        for filter in &filters {
            if let Err(error) = apply_items(
                &filter.forced,
                &[],
                list,
                context.dictionary(),
                request,
                &filter.place,
            ) {
                return fail_at(&filter.place, &error, request).into();
            }
        }
        request.trace_changes(context.dictionary(), Some(&first.place));
        Code::Updated.into()
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            check: Some(self),
            ..Capabilities::default()
        }
    }
}

impl Check for AttrFilter {
    fn lint(&self, usage: &Usage, build: &Build) {
        let name = build.instances.name(self.id);
        let forces = self.filters.iter().any(|filter| !filter.forced.is_empty());
        let is_for_requests =
            self.filters.is_empty() || self.filters.iter().any(Filter::may_keep_user_name);
        for listed in usage.listings_of(self.id) {
            let section = listed.section;
            let (message, help) = match filtered_list(section) {
                // An Accounting-Response is meant to be empty, and the filter keeps it so.
                ListName::Reply if section == Section::Accounting => continue,
                ListName::Reply if listed.reply_is_empty && !forces => (
                    format!(
                        "`{name}` filters the reply, which is still empty at this point of {section}"
                    ),
                    "list it after the modules that add to the reply",
                ),
                ListName::Request if !is_for_requests && section != Section::RecvCoa => (
                    format!(
                        "in {section}, `{name}` filters the request and not the reply, and removes even User-Name"
                    ),
                    "a filter for the reply goes at the end of post-auth, post-auth-reject or accounting",
                ),
                _ => continue,
            };
            build
                .loader
                .lint("empty-filter", &listed.location, message, help);
        }
    }
}

fn filtered_list(section: Section) -> ListName {
    match section {
        Section::Authorize
        | Section::TacacsAuthorize
        | Section::Authenticate
        | Section::Preacct
        | Section::RecvCoa => ListName::Request,
        Section::PreProxy => ListName::ProxyRequest,
        Section::PostProxy => ListName::ProxyReply,
        _ => ListName::Reply,
    }
}

impl AttrFilter {
    /// The first filter for the key or `DEFAULT`, and those that it falls through to.
    fn filters_for(&self, scope: Scope) -> Vec<&Filter> {
        let mut key = self.key.expand(scope).text;
        key.make_ascii_lowercase();
        let named = self.by_lowercase_key.get(&key[..]).into_iter().flatten();
        let mut positions: Vec<_> = named.chain(&self.defaults).collect();
        positions.sort_unstable();
        let mut filters: Vec<_> = positions
            .into_iter()
            .map(|&position| &self.filters[position])
            .collect();
        if let Some(last) = filters.iter().position(|filter| !filter.falls_through) {
            filters.truncate(last + 1);
        }
        filters
    }
}

impl Filter {
    fn compile(entry: &Entry, relaxed: bool, compiler: &mut ItemCompiler) -> Self {
        compiler.check_name(entry);
        let mut filter = Self {
            rules: Vec::new(),
            forced: Vec::new(),
            relaxed,
            falls_through: false,
            place: entry.place(),
        };
        for item in entry.checks.iter().chain(&entry.replies) {
            let Some(reference) = compiler.reference(entry, item) else {
                continue;
            };
            match (reference.attribute.id, item.symbol(entry)) {
                (known::FALL_THROUGH, _) => {
                    filter.falls_through = compiler.flag(entry, item, &reference);
                }
                (known::RELAX_FILTER, _) => filter.relaxed = compiler.flag(entry, item, &reference),
                (id, b":=") => {
                    let Some(mut forced) = compiler.assignment(entry, item, &reference) else {
                        continue;
                    };
                    if may_repeat(id) && repeats(&forced, &filter.forced) {
                        forced.operator = Operator::Add;
                    }
                    filter.forced.push(forced);
                }
                _ => {
                    let test = compiler.test(entry, item, &reference);
                    filter
                        .rules
                        .extend(test.map(|test| (Reference::clone(&reference), test)));
                }
            }
        }
        filter
    }

    fn may_keep_user_name(&self) -> bool {
        let ruled = self.rules.iter().map(|(reference, _)| &reference.attribute);
        let mut named = ruled.chain(self.forced.iter().map(|item| &item.attribute));
        self.relaxed || named.any(|attribute| attribute.id == known::USER_NAME)
    }

    /// Some rule must name the attribute, and every rule that does must hold.
    fn allows(&self, pair: &Pair, scope: Scope) -> bool {
        let is_vendors =
            pair.id.vendor() != 0 || pair.id.as_well_formed() == known::VENDOR_SPECIFIC;
        let mut named = false;
        for (reference, test) in &self.rules {
            let holds = if reference.names(pair) {
                test.evaluate_pair(&reference.attribute, pair, scope).holds
            } else if is_vendors && reference.attribute.id == known::VENDOR_SPECIFIC {
                test.comparison == Comparison::Present
            } else if may_conceal(pair, reference.attribute.id) {
                // A value that we cannot read cannot be shown to obey its rule.
                test.comparison == Comparison::Present
            } else {
                continue;
            };
            if !holds {
                return false;
            }
            named = true;
        }
        named || self.relaxed
    }
}

/// Whether `pair` is raw octets in which a more lenient peer might find the attribute `id`.
fn may_conceal(pair: &Pair, id: AttributeId) -> bool {
    if !pair.id.is_malformed() {
        return false;
    }
    if pair.id.as_well_formed() == known::VENDOR_SPECIFIC {
        return id.vendor() != 0 && pair.value.starts_with(&id.vendor().to_be_bytes());
    }
    pair.id.encloses(id)
}
