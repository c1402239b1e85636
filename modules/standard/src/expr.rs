use radgate_pipeline::expansion::{Piece, calculate};
use radgate_pipeline::{
    AnswerQueries, BoxFuture, Capabilities, Code, Context, Module, ModuleType, Outcome, QueryError,
    Request,
};

pub(crate) const TYPE: ModuleType = ModuleType::new("expr", |_, _, _| Some(Box::new(Expr)))
    .with_default_instances(&["expr"])
    .answering_queries()
    .safe_in_dry_run()
    .finding_no_users()
    .declaring_reply_items();

/// `%{expr:...}` under an instance's own name, for configurations that declare or list one.
struct Expr;

impl Module for Expr {
    fn run<'a>(&'a self, _: Context<'a>, _: &'a mut Request) -> Outcome<'a> {
        Code::Noop.into()
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            queries: Some(self),
            ..Capabilities::default()
        }
    }
}

impl AnswerQueries for Expr {
    fn answer(
        &self,
        query: Vec<Piece>,
        _: Context,
        _: &Request,
    ) -> BoxFuture<'_, Result<Vec<u8>, QueryError>> {
        let text = calculate(&query).map(|number| number.to_string());
        Box::pin(async { Ok(text.unwrap_or_default().into_bytes()) })
    }
}
