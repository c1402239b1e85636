//! The module: finding a user, and checking a password by a bind.

use std::sync::Arc;

use radgate_pipeline::expansion::{Piece, Template};
use radgate_pipeline::queue::Queue;
use radgate_pipeline::{
    AnswerQueries, BoxFuture, Build, Capabilities, Check, Code, Context, Host, Identity, Module,
    ModuleId, ModuleStatus, ModuleType, Outcome, QueryError, ReportStatus, Request, Scope, Section,
    Start, Usage,
};
use radgate_pipeline::{BackendCheck, ReadBackend};
use radgate_radius::text::escaped;
use radgate_radius::{Pair, known};
use radgate_source::{Setting, Table};

use crate::connection::result_code::{NO_SUCH_OBJECT, SIZE_LIMIT_EXCEEDED, SUCCESS};
use crate::connection::{Entry, Operation, Search, describe};
use crate::directory::{Directory, Unavailable};
use crate::groups::{self, Groups};
use crate::mapping::Mapping;
use crate::settings::ConnectionSettings;
use crate::syntax::{SCOPES, checked_filter, join, join_dn, load_filter};
use crate::{bind, check, query};

pub const TYPE: ModuleType = ModuleType::new("ldap", build)
    .answering_queries()
    .safe_in_dry_run();

const USER_FILTER: &str = "(uid=%{%{Stripped-User-Name}:-%{User-Name}})";
const ACCOUNT_NAMES: [&str; 2] = ["uid", "sAMAccountName"];

struct Ldap {
    id: ModuleId,
    name: String,
    /// What it proposes for a user whose password it cannot read.
    auth_type: Option<u32>,
    /// `password_attribute` is set, so the admin counts on reading passwords and not on a bind.
    reads_passwords: bool,
    updated_if_mapped: bool,
    directory: Arc<Directory>,
    base_dn: Template,
    scope: ldap3::Scope,
    user_filter: Template,
    /// All that is read from a user's entry.
    attributes: Vec<String>,
    mapping: Mapping,
    groups: Groups,
}

/// A code and its cause.
type Verdict = (Code, String);

/// Why the module's work ended early.
enum Stop {
    With(Code, String),
    /// No server of the directory could answer.
    Outage(String),
}

impl From<Unavailable> for Stop {
    fn from(error: Unavailable) -> Self {
        Self::Outage(error.to_string())
    }
}

fn build(name: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let directory = Directory::shared(ConnectionSettings::load(table), build.services);
    let directory = directory.map_err(|error| {
        build
            .loader
            .error(&table.table("tls").location(), error.to_string());
    });
    let base_dn = table
        .require("base_dn")
        .and_then(|setting| build.template_of(setting));
    let user_filter = match table.get("user_filter") {
        Some(setting) => load_filter(setting, build),
        None => Template::compile(USER_FILTER.as_bytes(), &table.location(), build),
    };
    let (mapping, groups) = (
        Mapping::load(table, build),
        Groups::load(&table.table("groups"), build),
    );
    let sets_auth_type = table.boolean("set_auth_type", true);
    let attributes = mapping
        .wanted_attributes()
        .chain(groups.wanted_attributes())
        .chain(ACCOUNT_NAMES);
    Some(Box::new(Ldap {
        id: build.instances.find(name)?,
        name: name.to_owned(),
        scope: table.choice("scope", &SCOPES),
        attributes: attributes
            .filter(|name| !name.is_empty())
            .map(String::from)
            .collect(),
        auth_type: build.auth_type_of(name).filter(|_| sets_auth_type),
        reads_passwords: table
            .get("password_attribute")
            .and_then(Setting::string)
            .is_some_and(|name| !name.is_empty()),
        updated_if_mapped: table.boolean("updated_if_mapped", false),
        directory: directory.ok()?,
        base_dn: base_dn?,
        user_filter: user_filter?,
        mapping,
        groups,
    }))
}

impl Module for Ldap {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        if !matches!(
            context.section,
            Section::Authorize
                | Section::Authenticate
                | Section::PostAuth
                | Section::TacacsAuthorize
        ) {
            return Code::Noop.into();
        }
        if matches!(request.identity(), Identity::Unprovable(_)) {
            request.set_cause(
                "only the home server knows who is inside the tunnel; see proves_outer_name",
            );
            return Code::NotFound.into();
        }
        Outcome::wait(async move {
            let Some(permit) = self.directory.requests().enter(context, request).await else {
                return Code::Fail;
            };
            let verdict = match context.section {
                Section::Authenticate => self.authenticate(context, request).await,
                _ => self.look_up(context, request).await,
            };
            let code = match verdict {
                Ok((code, cause)) | Err(Stop::With(code, cause)) => {
                    request.set_cause(cause);
                    code
                }
                Err(Stop::Outage(cause)) => request.note_outage(cause),
            };
            permit.finish(request);
            code
        })
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            check: Some(self),
            backend: Some(self),
            start: Some(self),
            status: Some(self),
            queries: Some(self),
            ..Capabilities::default()
        }
    }
}

impl Check for Ldap {
    fn adds_to_reply(&self, section: Section) -> bool {
        matches!(section, Section::Authorize | Section::PostAuth) && self.mapping.adds_to_reply()
    }

    fn lint(&self, usage: &Usage, build: &Build) {
        if self.auth_type.is_none() || self.reads_passwords {
            return;
        }
        let name = &self.name;
        for listed in usage.listings_of(self.id) {
            if listed.section == Section::Authorize
                && !listed.is_authenticator
                && !listed.follows_a_store
            {
                build.loader.lint(
                    "no-authentication",
                    &listed.location,
                    format!("authenticate does not list `{name}`, so a user whose password it cannot read is refused"),
                    "list it there too, or name the `password_attribute` that it can read",
                );
            }
        }
    }
}

impl ReadBackend for Ldap {
    fn check<'a>(&'a self, _: Context<'a>, check: &'a BackendCheck<'a>) -> BoxFuture<'a, u64> {
        Box::pin(async move {
            check::run(&self.directory, self.base_dn.as_literal(), check).await;
            0
        })
    }
}

impl Start for Ldap {
    fn start(&self, _: &Arc<dyn Host>) {
        self.directory.monitor();
    }
}

impl ReportStatus for Ldap {
    fn statuses(&self) -> Vec<ModuleStatus> {
        let is_up = self.directory.is_up();
        vec![ModuleStatus::Backend { is_up }]
    }
}

impl AnswerQueries for Ldap {
    fn queue_for_queries(&self) -> Option<&Queue> {
        Some(self.directory.requests())
    }

    fn answer(
        &self,
        query: Vec<Piece>,
        _: Context,
        _: &Request,
    ) -> BoxFuture<'_, Result<Vec<u8>, QueryError>> {
        Box::pin(query::answer(&self.directory, query))
    }
}

impl Ldap {
    async fn look_up(&self, context: Context<'_>, request: &mut Request) -> Result<Verdict, Stop> {
        let (user, base) = self.find_user(context.scope(request)).await?;
        let shown = escaped(user.dn.as_bytes());
        if user.is_cut_short() {
            return Err(failure(format!(
                "an attribute of {shown} has more values than the server sends"
            )));
        }
        let control = &mut request.lists.control;
        control.set(Pair::new(known::LDAP_USER_DN, &user.dn));
        control.set(Pair::new(known::LDAP_INSTANCE, &self.name));
        let filter = self.groups.filter.as_ref();
        let filter = filter.map(|filter| join(&filter.pieces(context.scope(request))));
        let groups = self
            .groups
            .find(&self.directory, &user, &base, filter)
            .await
            .map_err(|error| {
                let cause = format!("cannot find the groups of {shown}: {error}");
                if error.is_transient() {
                    Stop::Outage(cause)
                } else {
                    failure(cause)
                }
            })?;
        self.adopt_spelling(&user, request);
        let has_mapped = self
            .mapping
            .apply(&user, context.dictionary(), &mut request.lists)
            .map_err(|cause| failure(format!("{shown}: {cause}")))?;
        request.note_found_by(self.id);
        groups::add_to_lists(&groups, &mut request.lists);
        if context.section == Section::Authorize
            && request.lists.request.has(known::USER_PASSWORD)
            && !request.has_stored_password()
            && let Some(auth_type) = self.auth_type
        {
            request.propose_auth_type(auth_type, Code::Ok);
        }
        let code = if has_mapped && self.updated_if_mapped {
            Code::Updated
        } else {
            Code::Ok
        };
        Ok((code, format!("found {shown}")))
    }

    /// RFC 4518: a directory takes many spellings of a name for one.
    fn adopt_spelling(&self, user: &Entry, request: &mut Request) {
        let mut names = ACCOUNT_NAMES.iter().map(|name| user.values(name));
        let Some([stored]) = names.find(|values| !values.is_empty()) else {
            return;
        };
        if let Some(asked) = request.lookup_name().map(<[u8]>::to_vec) {
            request.adopt_spelling(&asked, stored);
        }
    }

    /// Also gives the base that was searched.
    async fn find_user(&self, scope: Scope<'_>) -> Result<(Entry, String), Stop> {
        let base = join_dn(&self.base_dn.pieces(scope));
        let search = Search {
            base: base.clone(),
            scope: self.scope,
            filter: checked_filter(join(&self.user_filter.pieces(scope)))
                .map_err(|error| failure(error.to_string()))?,
            attributes: self.attributes.clone(),
            limit: 2,
            base_must_exist: self.base_dn.as_literal().is_some(),
        };
        let mut answer = self.directory.search(search).await?;
        match (answer.result.rc, answer.entries.len()) {
            (SUCCESS, 1) => Ok((answer.entries.remove(0), base)),
            (SUCCESS, 0) | (NO_SUCH_OBJECT, _) => Err(Stop::With(
                Code::NotFound,
                "the directory has no such user".into(),
            )),
            (SUCCESS | SIZE_LIMIT_EXCEEDED, _) => Err(Stop::With(
                Code::Invalid,
                "more than one entry matches `user_filter`".into(),
            )),
            _ => Err(failure(format!(
                "the search failed: {}",
                describe(&answer.result)
            ))),
        }
    }

    async fn authenticate(
        &self,
        context: Context<'_>,
        request: &mut Request,
    ) -> Result<Verdict, Stop> {
        let Some(offered) = request.lists.request.value(known::USER_PASSWORD) else {
            let cause = "a bind needs User-Password; CHAP and MS-CHAP need a readable password or ntlm_auth";
            return Err(Stop::With(Code::Invalid, cause.into()));
        };
        let password = bind::usable_password(offered)
            .map_err(|cause| Stop::With(Code::Reject, cause.to_string()))?;
        let dn = match self.known_dn(request) {
            Some(dn) => dn.to_owned(),
            None => self.find_user(context.scope(request)).await?.0.dn,
        };
        // RFC 4513 section 5.1.1: without a name a bind is anonymous.
        if dn.is_empty() {
            return Err(Stop::With(Code::Invalid, "the user's DN is empty".into()));
        }
        // A directory counts wrong passwords towards locking the account.
        if request.dry_run.is_some() {
            request.note_not_run();
            let shown = escaped(dn.as_bytes());
            return Ok((
                Code::Ok,
                format!("would bind as {shown}; the password was not checked"),
            ));
        }
        let answer = self
            .directory
            .perform(Operation::Bind { dn, password })
            .await;
        Ok(bind::verdict(&answer?.result))
    }

    /// A DN that another instance found may be someone else's in this directory.
    fn known_dn<'a>(&self, request: &'a Request) -> Option<&'a str> {
        let control = &request.lists.control;
        let finder = control.value(known::LDAP_INSTANCE);
        let dn = str::from_utf8(control.value(known::LDAP_USER_DN)?).ok()?;
        finder
            .is_none_or(|name| name == self.name.as_bytes())
            .then_some(dn)
    }
}

fn failure(cause: String) -> Stop {
    Stop::With(Code::Fail, cause)
}
