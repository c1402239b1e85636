//! Who is calling (401), and then whether the rules allow it (403). Both come before the route
//! looks at its parameters or its body.

use std::sync::Arc;

use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{Extension, FromRequestParts, RawPathParams, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use jiff::Timestamp;
use radgate_rules::abac::{ACTIONS, RESOURCE_TYPES};
use radgate_rules::{Decision, Denial, Moment, Query, Resource, Rules};

use super::Shared;
use crate::error::{Error, Result};
use crate::model::Account;
use crate::store::{SYSTEM, TokenHash, Transaction};
use crate::{Admin, Problem};

pub(super) const SIGN_IN: &str = "/v1/auth/login";

/// What the rules are asked before a route runs.
#[derive(Clone, Copy)]
pub(super) struct Right {
    pub(super) action: &'static str,
    resource_type: &'static str,
    owner: Owner,
}

/// Whose resource it is.
#[derive(Clone, Copy)]
pub(super) enum Owner {
    Nobody,
    Caller,
    AccountInPath,
    HolderOfTokenInPath,
}

#[derive(Clone)]
pub(super) struct Caller {
    pub(super) account: Account,
    /// Empty while signing in.
    pub(super) token_id: String,
    pub(super) rules: Arc<Rules>,
}

/// The account that the rules were asked about. A route acts on this one, and answers 404 if the
/// path names none.
#[derive(Clone)]
pub(super) struct Target(pub(super) Account);

pub(super) struct Refusal(Denial);

impl Right {
    pub(super) fn new(action: &'static str, resource_type: &'static str) -> Self {
        debug_assert!(ACTIONS.contains(&action) && RESOURCE_TYPES.contains(&resource_type));
        Self {
            action,
            resource_type,
            owner: Owner::Nobody,
        }
    }

    pub(super) fn of(self, owner: Owner) -> Self {
        Self { owner, ..self }
    }
}

pub(super) async fn authenticate(
    State(admin): Shared,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    if request.method() != Method::POST || request.uri().path() != SIGN_IN {
        let hash = bearer_token(request.headers()).and_then(TokenHash::of);
        let caller = identify(&admin, hash).await;
        let caller = caller.map_err(|error| admin.conceal(error))?;
        request.extensions_mut().insert(caller);
    }
    // In a task of its own, so that hanging up cannot keep a call out of the audit log.
    let finished = tokio::spawn(next.run(request)).await;
    finished.map_err(|_| Problem::Unavailable("the call failed inside radgate".into()).into())
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

async fn identify(admin: &Admin, hash: Option<TokenHash>) -> Result<Caller> {
    let hash = hash.ok_or(Error::Unauthenticated("a valid bearer token is needed"))?;
    let bearer = admin.read().await?.bearer(&hash).await?;
    let (token_id, account) = bearer.ok_or(Error::Unauthenticated(
        "the token is unknown, expired or revoked",
    ))?;
    Ok(Caller {
        account,
        token_id,
        rules: admin.rules().await?,
    })
}

pub(super) async fn authorize(
    State((admin, right)): State<(Arc<Admin>, Right)>,
    Extension(caller): Extension<Caller>,
    parameters: std::result::Result<RawPathParams, RawPathParamsRejection>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let id = parameters.iter().flatten().next().map_or("", |(_, id)| id);
    let owner = match right.owner {
        Owner::Nobody => None,
        Owner::Caller => Some(caller.account.clone()),
        Owner::AccountInPath => {
            let holder = admin.read().await?.find_account(id).await?;
            holder.map(|holder| holder.account)
        }
        Owner::HolderOfTokenInPath => admin.read().await?.owner_of_token(id).await?,
    };
    caller.require(&admin, right, owner.as_ref()).await?;
    if let Some(owner) = owner {
        request.extensions_mut().insert(Target(owner));
    }
    Ok(next.run(request).await)
}

impl Caller {
    pub(super) fn name(&self) -> &str {
        &self.account.username
    }

    /// A denial goes to the audit log, so the caller must hold no transaction.
    pub(super) async fn require(
        &self,
        admin: &Admin,
        right: Right,
        owner: Option<&Account>,
    ) -> Result<()> {
        match self.ask(right, owner) {
            Some(refusal) => Err(refusal.record(admin.write().await?).await),
            None => Ok(()),
        }
    }

    pub(super) fn ask(&self, right: Right, owner: Option<&Account>) -> Option<Refusal> {
        let query = self.query(right, owner);
        let answer = self.rules.decide(&query);
        let is_refused = answer.decision != Decision::Allow;
        is_refused.then(|| Refusal(Denial::new(&self.rules, &query, &answer)))
    }

    /// Whether the rule that allows it has this very account in its `service_names`.
    pub(super) fn is_granted_by_name(&self, right: Right, owner: &Account) -> bool {
        let answer = self.rules.decide(&self.query(right, Some(owner)));
        answer.decision == Decision::Allow && self.rules.names_services(&answer)
    }

    fn query(&self, right: Right, owner: Option<&Account>) -> Query {
        let service = owner.filter(|owner| owner.account_type == SYSTEM);
        let fields = [
            ("type", right.resource_type),
            ("owner_uuid", owner.map_or("", |owner| &owner.id)),
            ("service_name", service.map_or("", |owner| &owner.username)),
        ];
        let tags = owner.map(|owner| owner.tags.clone()).unwrap_or_default();
        Query {
            user: self.account.username.clone(),
            subject_uuid: self.account.id.clone(),
            account_type: self.account.account_type.clone(),
            roles: self.account.roles.clone(),
            action: right.action.into(),
            resource: Resource::new(&fields, tags),
            time: Moment::local(Timestamp::now()),
            ..Query::default()
        }
    }
}

impl Refusal {
    /// Commits the transaction, and gives the caller's answer.
    pub(super) async fn record(self, mut transaction: Transaction) -> Error {
        let Self(denial) = self;
        let message = match denial.matched_rule_id {
            Some(rule) => format!("rule {rule} denies you {}", denial.action),
            None => format!("no rule allows you {}", denial.action),
        };
        let recorded = async {
            transaction.record_denials(vec![denial], 0).await?;
            transaction.commit().await
        };
        recorded.await.err().unwrap_or(Error::Forbidden(message))
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let caller = parts.extensions.remove();
        caller.ok_or(Error::Unauthenticated("a valid bearer token is needed"))
    }
}

impl<S: Sync> FromRequestParts<S> for Target {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let target = parts.extensions.remove();
        target.ok_or_else(|| Error::no_such("account or token"))
    }
}
