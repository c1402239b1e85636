//! The graph of calls between policies. It has no cycles, which is why every policy ends.

use radgate_source::Loader;

use crate::program::Policy;

/// Policies that each call the next one twice have no cycle, yet would run for ever in practice.
const MAX_STEPS: u64 = 10_000_000;

#[derive(Clone, Copy)]
enum Visit {
    Unseen,
    Open,
    /// The most instructions that it can run, counting those of its callees.
    Done(u64),
}

/// Reports cycles, and policies that can run too long. It keeps its own stack, because a chain of
/// calls can be as long as the file.
pub(crate) fn check(policies: &[Policy], loader: &Loader) {
    let mut visits = vec![Visit::Unseen; policies.len()];
    for root in 0..policies.len() {
        if !matches!(visits[root], Visit::Unseen) {
            continue;
        }
        visits[root] = Visit::Open;
        let mut path = vec![(root, policies[root].calls.iter())];
        while let Some((caller, calls)) = path.last_mut() {
            let Some((callee, location)) = calls.next() else {
                visits[*caller] = Visit::Done(count_steps(&policies[*caller], &visits, loader));
                path.pop();
                continue;
            };
            match visits[*callee] {
                Visit::Unseen => {
                    visits[*callee] = Visit::Open;
                    path.push((*callee, policies[*callee].calls.iter()));
                }
                Visit::Open if !loader.has_given_up() => {
                    let on_path = path.iter().map(|(policy, _)| policy);
                    let cycle = on_path
                        .skip_while(|policy| *policy != callee)
                        .chain([callee]);
                    let names: Vec<_> = cycle.map(|policy| &*policies[*policy].name).collect();
                    let message = format!(
                        "these policies call each other in a cycle: {}",
                        names.join(" -> ")
                    );
                    loader.error(location, message);
                }
                _ => {}
            }
        }
    }
}

fn count_steps(policy: &Policy, visits: &[Visit], loader: &Loader) -> u64 {
    let mut steps = policy.length as u64;
    for (callee, location) in &policy.calls {
        if let Visit::Done(more) = visits[*callee] {
            steps += more;
        }
        if steps > MAX_STEPS {
            let name = &policy.name;
            let message = format!(
                "with its calls, `{name}` can take more than the limit of {MAX_STEPS} steps"
            );
            loader.error(location, message);
            return 0;
        }
    }
    steps
}

/// Whether each policy can be reached from `roots`.
pub(crate) fn reachable(policies: &[Policy], roots: impl IntoIterator<Item = usize>) -> Vec<bool> {
    let mut reached = vec![false; policies.len()];
    let mut pending: Vec<_> = roots.into_iter().collect();
    while let Some(policy) = pending.pop() {
        if !std::mem::replace(&mut reached[policy], true) {
            pending.extend(policies[policy].calls.iter().map(|(callee, _)| *callee));
        }
    }
    reached
}
