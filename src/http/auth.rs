//! Who is calling, and what they may reach.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use subtle::ConstantTimeEq;

use super::{Api, Problem};
use crate::config::{Config, Secret};
use crate::event::Id;

#[derive(Clone, Debug, PartialEq)]
pub struct Caller {
    /// The one customer that the token reaches. The operator's has none, and reaches all.
    pub customer: Option<String>,
}

impl Caller {
    pub fn require_operator(&self) -> Result<(), Problem> {
        match self.customer {
            None => Ok(()),
            Some(_) => Err(Problem::forbidden("this takes the operator's token")),
        }
    }

    /// Whether the caller may see what is recorded for `customer`.
    pub fn reaches(&self, customer: Option<&str>) -> bool {
        self.customer.is_none() || self.customer.as_deref() == customer
    }

    /// The customer that a query is limited to, given the one that it asks for.
    pub fn narrow(&self, asked: Option<String>) -> Result<Option<String>, Problem> {
        match asked {
            Some(asked) if !self.reaches(Some(&asked)) => {
                Err(Problem::forbidden("this token is for another customer"))
            }
            asked => Ok(asked.or_else(|| self.customer.clone())),
        }
    }
}

/// Hashes of the tokens, so that comparing them takes the same time whatever their lengths.
pub struct Tokens(Vec<(Id, Caller)>);

impl Tokens {
    pub fn new(config: &Config, operator: &Secret) -> Self {
        let customers = config
            .customers
            .iter()
            .filter_map(|(name, customer)| Some((customer.token.as_ref()?, Some(name.clone()))));
        let all = [(operator, None)].into_iter().chain(customers);
        Self(all.map(|(token, customer)| (hash(token.expose()), Caller { customer })).collect())
    }

    pub fn caller(&self, token: &str) -> Option<&Caller> {
        let given = hash(token);
        self.0.iter().fold(
            None,
            |found, (known, caller)| {
                if known.0.ct_eq(&given.0).into() { Some(caller) } else { found }
            },
        )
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
        caller.ok_or_else(|| refuse("the token is not known; see `http.token`, or the file `token` in the data directory"))
    }
}
