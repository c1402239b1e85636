use radgate_pipeline::Request;
use radgate_radius::text::HIDDEN;
use radgate_radius::{known, loggable_command};

use crate::{Answer, Query};

pub(super) fn record(instance: &str, request: &Request, query: &Query, answer: &Answer) {
    log::info!(
        rules = instance,
        decision = answer.decision.name(),
        rule = answer.rule_name().unwrap_or_default(),
        reason = answer.reason.name(),
        user = loggable_user(request, query),
        client = request.client_name.as_str(),
        action = query.action.as_str(),
        command = loggable_command(&query.command).as_str();
        "Decided"
    );
}

/// A name that a policy made from a secret is not given away.
pub(super) fn loggable_user<'a>(request: &Request, query: &'a Query) -> &'a str {
    let list = &request.lists.request;
    let name = list
        .find(known::STRIPPED_USER_NAME)
        .or_else(|| list.find(known::USER_NAME));
    match name {
        Some(name) if name.tainted => HIDDEN,
        _ => &query.user,
    }
}

#[cfg(test)]
mod tests {
    use radgate_radius::Pair;

    use super::*;

    #[test]
    fn a_name_made_from_a_secret_is_hidden() {
        let query = Query {
            user: "bob".into(),
            ..Query::default()
        };
        for (tainted, shown) in [(false, "bob"), (true, HIDDEN)] {
            let mut name = Pair::new(known::USER_NAME, "bob");
            name.tainted = tainted;
            let mut request = Request::default();
            request.lists.request.push(name);
            assert_eq!(loggable_user(&request, &query), shown);
        }
    }
}
