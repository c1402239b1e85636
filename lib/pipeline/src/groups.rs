//! Asks a store for a user's groups, and for nothing else.

use radgate_radius::known;

use crate::{Code, Context, ModuleId, Request, Section};

impl Context<'_> {
    /// Adds the LDAP-Group or SQL-Group attributes that `store` has for the user, unless it has
    /// found the user already. Its other edits are undone. It gives the store's code.
    pub async fn find_groups(self, store: ModuleId, request: &mut Request) -> Code {
        if request.found_by.contains(&store) {
            return Code::Noop;
        }
        let (lists, proposal) = (request.lists.clone(), request.proposal);
        let (decided_at, name_as_typed) =
            (request.decided_at.clone(), request.name_as_typed.clone());
        let context = Self {
            section: Section::Authorize,
            ..self
        };
        let code = context.run_module(store, request).await;

        let found = std::mem::replace(&mut request.lists, lists).request;
        request.proposal = proposal;
        (request.decided_at, request.name_as_typed) = (decided_at, name_as_typed);
        for pair in found.iter() {
            if known::MEMBERSHIPS.contains(&pair.id) && !request.lists.request.contains(pair) {
                request.lists.request.push(pair.clone());
            }
        }
        request.trace_changes(self.dictionary(), None);
        code
    }
}
