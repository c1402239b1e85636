use radgate_pipeline::{Code, Context, Module, ModuleType, Outcome, Request};
use radgate_radius::{AttributeId, Pair, known};

pub(crate) const TYPE: ModuleType =
    ModuleType::new("acct_counters64", |_, _, _| Some(Box::new(Counters)))
        .with_default_instances(&["acct_counters64"])
        .safe_in_dry_run()
        .finding_no_users()
        .declaring_reply_items();

const DIRECTIONS: [[AttributeId; 3]; 2] = [
    [
        known::ACCT_INPUT_OCTETS,
        known::ACCT_INPUT_GIGAWORDS,
        known::ACCT_INPUT_OCTETS64,
    ],
    [
        known::ACCT_OUTPUT_OCTETS,
        known::ACCT_OUTPUT_GIGAWORDS,
        known::ACCT_OUTPUT_OCTETS64,
    ],
];

/// Joins each octet counter with its gigawords (RFC 2869 sections 5.1 and 5.2).
struct Counters;

impl Module for Counters {
    fn run<'a>(&'a self, _: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let list = &mut request.lists.request;
        let mut code = Code::Noop;
        for [octets, gigawords, total] in DIRECTIONS {
            // A counter that is absent is not zero, so it gets no total.
            if let Some(low) = list.integer(octets) {
                let high = u64::from(list.integer(gigawords).unwrap_or(0));
                list.set(Pair::new(
                    total,
                    (high << 32 | u64::from(low)).to_be_bytes(),
                ));
                code = Code::Ok;
            }
        }
        code.into()
    }
}
