use radgate_pipeline::{Build, Code, Context, Module, ModuleType, Outcome, Request};
use radgate_source::Table;

pub(crate) const TYPE: ModuleType = ModuleType::new("always", build)
    .with_default_instances(&[
        "ok", "updated", "noop", "notfound", "reject", "fail", "invalid", "userlock", "handled",
    ])
    .safe_in_dry_run()
    .declaring_reply_items();

/// Gives one fixed code.
struct Always(Code);

fn build(name: &str, table: &Table, _: &Build) -> Option<Box<dyn Module>> {
    let choices = Code::ALL.map(|code| (code.name(), code));
    let code = match Code::from_name(name) {
        Some(named) => table
            .get("rcode")
            .map_or(Some(named), |code| code.choice(&choices)),
        None => table.require("rcode")?.choice(&choices),
    };
    Some(Box::new(Always(code?)))
}

impl Module for Always {
    fn run<'a>(&'a self, _: Context<'a>, _: &'a mut Request) -> Outcome<'a> {
        self.0.into()
    }
}
