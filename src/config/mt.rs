//! The `[mt]` table.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use burstline_core::values;
use serde::{Deserialize, Deserializer};

const DAY: Duration = Duration::from_secs(86_400);

/// `[mt]`: where messages for devices go.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Mt {
    /// The gateway's MT port. It has no default, so nothing is sent over DirectIP unless it is set.
    pub gateway: Option<Gateway>,
    #[serde(deserialize_with = "values::duration")]
    pub connect_timeout: Duration,
    /// How long to wait for a confirmation. A low value leaves messages `unconfirmed` that the
    /// gateway did accept.
    #[serde(deserialize_with = "values::duration")]
    pub reply_timeout: Duration,
    #[serde(deserialize_with = "values::count::<_, 1, 256>")]
    pub max_connections: usize,
    /// The gateway deletes a device's whole queue once one message in it is this old.
    #[serde(deserialize_with = "values::duration")]
    pub gateway_lifetime: Duration,
    /// How far the gateway's clock may be behind ours when a session proves a delivery.
    #[serde(deserialize_with = "values::duration")]
    pub clock_skew: Duration,
    /// How long a message that was sent by e-mail stays `pending` without the gateway's notice.
    #[serde(deserialize_with = "values::duration")]
    pub notice_timeout: Duration,
}

impl Default for Mt {
    fn default() -> Self {
        Self {
            gateway: None,
            connect_timeout: Duration::from_secs(10),
            reply_timeout: Duration::from_secs(30),
            max_connections: 16,
            gateway_lifetime: 5 * DAY,
            clock_skew: Duration::from_secs(60),
            notice_timeout: Duration::from_secs(3600),
        }
    }
}

/// A host and a port. A name is looked up for each connection.
#[derive(Clone, Debug, PartialEq)]
pub struct Gateway(String);

impl Gateway {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Gateway {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, port) = text.rsplit_once(':').ok_or("it has no port")?;
        port.parse::<std::num::NonZeroU16>().map_err(|_| "the port is not 1 to 65535")?;
        let is_name = !host.is_empty()
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        if is_name || text.parse::<SocketAddr>().is_ok() {
            Ok(Self(text.to_owned()))
        } else {
            Err("that is not a host name or an IP address")
        }
    }
}

impl fmt::Display for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Gateway {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        values::parsed(deserializer, "a name or address and a port, such as \"127.0.0.1:10801\"")
    }
}
