//! A customer's rules for MT messages, as `[customers.NAME.mt]` declares them.

use std::time::Duration;

use burstline_core::values;
use burstline_directip::MAX_MT_PAYLOAD;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How an MT message reaches the gateway.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    #[default]
    DirectIp,
    /// E-mail, which carries a payload and no flags.
    Email,
}

/// `[customers.NAME.mt]`: defaults for the customer's messages, and limits on their cost.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct MtPolicy {
    pub transport: Transport,
    /// The largest payload: 270 bytes for a 9602 or 9603 modem, and 135 for a 9601. A larger
    /// message blocks the device's queue.
    #[serde(deserialize_with = "values::count::<_, 1, MAX_MT_PAYLOAD>")]
    pub max_payload: usize,
    /// If false, a message with no confirmation is sent again, and the device may get it twice.
    pub at_most_once: bool,
    /// Whether Burstline assigns the MTMSN. Without that, there is no proof of delivery.
    pub assign_mtmsn: bool,
    /// How long a message is retried before it expires.
    #[serde(deserialize_with = "values::duration")]
    pub expires_in: Duration,
    #[serde(deserialize_with = "values::count::<_, 1, 1000>")]
    pub max_pending_per_device: usize,
    #[serde(deserialize_with = "values::count::<_, 1, 10_000_000>")]
    pub max_pending: usize,
    /// The number of messages that the plugin may send to one device in any hour. This limit ends a
    /// reply loop.
    #[serde(deserialize_with = "values::count::<_, 0, 100_000>")]
    pub plugin_per_hour: usize,
}

impl Default for MtPolicy {
    fn default() -> Self {
        Self {
            transport: Transport::DirectIp,
            max_payload: MAX_MT_PAYLOAD,
            at_most_once: true,
            assign_mtmsn: true,
            expires_in: Duration::from_secs(86_400),
            max_pending_per_device: 100,
            max_pending: 10_000,
            plugin_per_hour: 10,
        }
    }
}
