//! IP addresses and ranges, as a config writes them.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use burstline_core::values::parsed;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer};

/// An address to listen on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = std::net::AddrParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.to_lowercase().replacen("localhost:", "127.0.0.1:", 1).parse().map(Self)
    }
}

impl<'de> Deserialize<'de> for Listen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(
            deserializer,
            "an IP address and a port, such as \"127.0.0.1:10800\" or \"[::]:10800\"",
        )
    }
}

/// One address, or a range of them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Network(IpNet);

impl Network {
    /// Whether `address` is in the range. A dual-stack socket shows IPv4 peers as IPv6 addresses,
    /// so either form matches either.
    pub fn contains(self, address: IpAddr) -> bool {
        match address.to_canonical() {
            IpAddr::V4(v4) => {
                self.0.contains(&IpAddr::V4(v4))
                    || (self.0.prefix_len() >= 96
                        && self.0.contains(&IpAddr::V6(v4.to_ipv6_mapped())))
            }
            v6 => self.0.contains(&v6),
        }
    }
}

impl FromStr for Network {
    type Err = ipnet::AddrParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse::<IpAddr>().map(IpNet::from).or_else(|_| text.parse()).map(Self)
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer, "an IP address or a range, such as \"192.0.2.7\" or \"192.0.2.0/24\"")
    }
}
