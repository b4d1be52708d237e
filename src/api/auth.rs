//! Authentication of tokens, and the checks of their scopes and customers.

use std::sync::Arc;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use burstline_core::event::Id;
use burstline_core::values::Secret;
use serde::Serialize;
use subtle::ConstantTimeEq;
use utoipa::ToSchema;

use super::{Api, Problem};
use crate::catalog::{Catalog, Scope};

/// The rights of a token.
#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct Caller {
    /// The customer that the token is limited to. It is null for an operator's token.
    pub customer: Option<String>,
    scopes: Vec<Scope>,
    /// The token's hash, so that a comparison takes the same time whatever the token's length.
    #[serde(skip)]
    hash: Id,
}

impl Caller {
    fn new(token: &Secret, customer: Option<&String>, scopes: &[Scope]) -> Self {
        let all = [Scope::Read, Scope::Send, Scope::Admin];
        let scopes = all
            .into_iter()
            .filter(|scope| scopes.contains(scope) || scopes.contains(&Scope::Admin));
        Self { customer: customer.cloned(), scopes: scopes.collect(), hash: hash(token.expose()) }
    }

    pub fn require(&self, scope: Scope) -> Result<(), Problem> {
        if self.scopes.contains(&scope) {
            return Ok(());
        }
        Err(Problem::forbidden(format!(
            "this takes a token with the scope {}",
            serde_json::json!(scope)
        )))
    }

    /// Requires `scope` and an operator's token, for requests that concern the whole server.
    pub fn require_operator(&self, scope: Scope) -> Result<(), Problem> {
        match self.customer {
            None => self.require(scope),
            Some(_) => Err(Problem::forbidden("this takes an operator's token, not a customer's")),
        }
    }

    /// Whether the caller may see what is recorded for `customer`.
    pub fn reaches(&self, customer: Option<&str>) -> bool {
        self.customer.is_none() || self.customer.as_deref() == customer
    }

    /// Requires `scope`, and returns the customer that the request is limited to, given the one
    /// that it asks for.
    pub fn narrow(&self, scope: Scope, asked: Option<String>) -> Result<Option<String>, Problem> {
        self.require(scope)?;
        match asked {
            Some(asked) if !self.reaches(Some(&asked)) => {
                Err(Problem::forbidden("this token is for another customer"))
            }
            asked => Ok(asked.or_else(|| self.customer.clone())),
        }
    }
}

/// All valid tokens, with their rights.
pub struct Tokens(Vec<Caller>);

impl Tokens {
    pub fn new(catalog: &Catalog, operator: &Secret) -> Self {
        let customers = catalog.customers.iter().filter_map(|(name, customer)| {
            Some(Caller::new(customer.token.as_ref()?, Some(name), &[Scope::Read, Scope::Send]))
        });
        let named = catalog
            .tokens
            .values()
            .map(|named| Caller::new(&named.token, named.customer.as_ref(), &named.scopes));
        Self(
            [Caller::new(operator, None, &[Scope::Admin])]
                .into_iter()
                .chain(customers)
                .chain(named)
                .collect(),
        )
    }

    pub fn caller(&self, token: &str) -> Option<&Caller> {
        let given = hash(token);
        self.0.iter().fold(None, |found, known| {
            if known.hash.0.ct_eq(&given.0).into() { Some(known) } else { found }
        })
    }

    /// Whether a caller from before a reload still has the same rights.
    pub fn contains(&self, caller: &Caller) -> bool {
        self.0.contains(caller)
    }
}

fn hash(token: &str) -> Id {
    Id::hash(&[token.as_bytes()])
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self, Problem> {
        let refuse = |why| Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", why);
        let header =
            parts.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let Some((_, token)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Err(refuse("send the header `Authorization: Bearer TOKEN`"));
        };
        let caller = api.current().tokens.caller(token.trim()).cloned();
        let caller = caller.ok_or_else(|| refuse("the token is not known; see `http.token`, or the file `token` in the data directory"))?;
        // Catch up, so that a client sees here what it has just done through another node.
        if let Some(node) = &api.stages.node {
            node.event_log.refresh().await;
        }
        Ok(caller)
    }
}

/// Shows the token's customer and scopes.
#[utoipa::path(get, path = "/v1/me", operation_id = "show_caller", responses((status = OK, body = Caller)))]
pub async fn show(caller: Caller) -> Json<Caller> {
    Json(caller)
}
