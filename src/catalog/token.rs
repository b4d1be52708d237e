//! `[tokens.NAME]`

use burstline_core::values::Secret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A further token for the API. Two with the same rights let one be replaced without a gap.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Token {
    pub token: Secret,
    pub scopes: Vec<Scope>,
    /// Without one, the token reaches every customer.
    pub customer: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// Events, devices, MT messages, usage and status.
    Read,
    /// Sending MT messages, following them and cancelling them.
    Send,
    /// All of that, and replay, pausing dispatch and resending dead letters.
    Admin,
}
