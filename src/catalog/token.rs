//! An API token, as `[tokens.NAME]` declares it.

use burstline_core::values::Secret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// An additional API token. With two that have the same rights, one can be replaced without
/// downtime.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    pub token: Secret,
    pub scopes: Vec<Scope>,
    /// The customer that the token is limited to. Without one, it has access to every customer.
    pub customer: Option<String>,
}

/// What a token may do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// Reading events, devices, MT messages, usage and status.
    Read,
    /// Sending MT messages, following them and cancelling them.
    Send,
    /// All of the above, and also replaying, pausing dispatch and resending dead letters.
    Admin,
}
