//! The destinations of a device's MO messages, and their text form.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;

use burstline_directip::{ByteOrder, Imei};

use super::{MailAddress, MailFormat};

const MAX_DESTINATIONS: usize = 5;

/// A destination for a device's sessions.
///
/// As text it is `server`, `directip:IP:PORT`, `legacy:IP:PORT`, `legacy-little:IP:PORT`,
/// `mail:ADDRESS`, `inline-binary:ADDRESS`, `inline-text:ADDRESS` or `isu:IMEI`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// The gateway's default DirectIP server.
    Server,
    /// Another DirectIP server.
    DirectIp(SocketAddr),
    /// A Legacy DirectIP server, which confirms nothing.
    Legacy(SocketAddr, ByteOrder),
    /// A mailbox.
    Mail(MailAddress, MailFormat),
    /// The MT queue of a device. Only the payload goes there.
    Device(Imei),
}

/// Why a [`Destination`], or a set of them, is invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DestinationError {
    /// The text is not in any of the valid forms.
    #[error(
        "a destination is server, directip:IP:PORT, legacy:IP:PORT, legacy-little:IP:PORT, \
         mail:ADDRESS, inline-binary:ADDRESS, inline-text:ADDRESS or isu:IMEI"
    )]
    Form,
    /// There are no destinations, or too many.
    #[error("a device has 1 to {MAX_DESTINATIONS} destinations")]
    Count,
}

impl Destination {
    /// The queue in which this destination's messages wait. A device destination has none.
    pub fn route(&self) -> Option<Route> {
        match *self {
            Self::Server => Some(Route::Server),
            Self::DirectIp(address) | Self::Legacy(address, _) => Some(Route::Address(address)),
            Self::Mail(..) => Some(Route::Mail),
            Self::Device(_) => None,
        }
    }
}

impl FromStr for Destination {
    type Err = DestinationError;

    fn from_str(text: &str) -> Result<Self, DestinationError> {
        let (kind, place) = text.split_once(':').unwrap_or((text, ""));
        let legacy = |order| place.parse().ok().map(|address| Self::Legacy(address, order));
        let mail = |format| place.parse().ok().map(|address| Self::Mail(address, format));
        let destination = match kind {
            "server" => place.is_empty().then_some(Self::Server),
            "directip" => place.parse().ok().map(Self::DirectIp),
            "legacy" => legacy(ByteOrder::Big),
            "legacy-little" => legacy(ByteOrder::Little),
            "mail" => mail(MailFormat::Standard),
            "inline-binary" => mail(MailFormat::InlineBinary),
            "inline-text" => mail(MailFormat::InlineText),
            "isu" => place.replace('-', "").parse().ok().map(Self::Device),
            _ => None,
        };
        destination.ok_or(DestinationError::Form)
    }
}

/// The one to five destinations of a device. By default only [`Destination::Server`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destinations(Arc<[Destination]>);

impl Destinations {
    /// Creates a set of destinations, each of which gets every session.
    pub fn new(all: impl IntoIterator<Item = Destination>) -> Result<Self, DestinationError> {
        let all: Arc<[_]> = all.into_iter().take(MAX_DESTINATIONS + 1).collect();
        let fits = (1..=MAX_DESTINATIONS).contains(&all.len());
        fits.then_some(Self(all)).ok_or(DestinationError::Count)
    }

    /// The destinations, in the order given.
    pub fn iter(&self) -> impl Iterator<Item = &Destination> {
        self.0.iter()
    }
}

impl Default for Destinations {
    fn default() -> Self {
        Self(Arc::new([Destination::Server]))
    }
}

/// A queue of messages that leave the gateway. A blocked route does not delay the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Route {
    /// The route to [`Destination::Server`].
    Server,
    /// The route to the server at this address.
    Address(SocketAddr),
    /// The route of all mail: sessions and disposition notices.
    Mail,
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server => f.write_str("server"),
            Self::Address(address) => address.fmt(f),
            Self::Mail => f.write_str("mail"),
        }
    }
}

impl serde::Serialize for Route {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
