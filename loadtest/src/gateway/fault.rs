//! The faults that the MT port can simulate, and how each changes the confirmation.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use burstline_directip::{MtConfirmation, MtStatus};

/// The reply for the `garbage` fault: what a proxy might send when its gateway is down.
const GARBAGE: &[u8] = b"HTTP/1.1 502 Bad Gateway\r\n\r\n";

/// The pause between bytes for the `pieces` fault, long enough for each to arrive in its own read.
const BYTE_GAP: Duration = Duration::from_millis(2);

/// A wrong way to answer an MT message.
///
/// Except with `Status` and `Discard` the message takes effect as usual, so a client that sends
/// it again makes a duplicate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MtFault {
    /// Answers with this status, and does nothing.
    Status(MtStatus),
    /// Closes without an answer, and does nothing.
    Discard,
    /// Closes without an answer.
    Close,
    /// Sends nothing, and leaves the connection open.
    Hang,
    /// Answers with bytes that are not DirectIP.
    Garbage,
    /// Closes halfway through the confirmation.
    Truncated,
    /// Sends the confirmation a byte at a time.
    Pieces,
    /// Waits this long, in real time, before it confirms.
    Delay(Duration),
    /// Confirms with another client message id.
    WrongId,
    /// Confirms with another IMEI.
    WrongImei,
}

/// Text that names no [`MtFault`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "use discard, close, hang, garbage, truncated, pieces, wrong-id, wrong-imei, \
     a status such as status=-6, or a delay such as delay=2s"
)]
#[non_exhaustive]
pub struct MtFaultError;

/// The reply to an MT client.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The bytes to send: a confirmation, unless an [`MtFault`] has changed it.
    pub bytes: Vec<u8>,
    /// The timing of the bytes. The connection is closed afterwards.
    pub pace: Pace,
}

/// The timing with which the bytes of a [`Reply`] are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pace {
    /// All bytes are sent immediately.
    Prompt,
    /// All bytes are sent after this delay.
    After(Duration),
    /// The bytes are sent one by one, this far apart.
    Bytewise(Duration),
    /// Nothing is sent, so the client must give up.
    Never,
}

impl Reply {
    pub(super) fn new(mut confirmation: MtConfirmation, fault: Option<MtFault>) -> Self {
        match fault {
            Some(MtFault::WrongId) => confirmation.client_message_id ^= 1,
            // The lowest bit turns a digit into another digit.
            Some(MtFault::WrongImei) => confirmation.imei.0[13] ^= 1,
            _ => {}
        }
        let whole = confirmation.to_bytes();
        let (bytes, pace): (&[u8], _) = match fault {
            Some(MtFault::Discard | MtFault::Close) => (&[], Pace::Prompt),
            Some(MtFault::Hang) => (&[], Pace::Never),
            Some(MtFault::Garbage) => (GARBAGE, Pace::Prompt),
            Some(MtFault::Truncated) => (&whole[..whole.len() / 2], Pace::Prompt),
            Some(MtFault::Pieces) => (&whole, Pace::Bytewise(BYTE_GAP)),
            Some(MtFault::Delay(delay)) => (&whole, Pace::After(delay)),
            Some(MtFault::Status(_) | MtFault::WrongId | MtFault::WrongImei) | None => {
                (&whole, Pace::Prompt)
            }
        };
        Self { bytes: bytes.to_vec(), pace }
    }
}

impl FromStr for MtFault {
    type Err = MtFaultError;

    fn from_str(text: &str) -> Result<Self, MtFaultError> {
        const PLAIN: [MtFault; 8] = [
            MtFault::Discard,
            MtFault::Close,
            MtFault::Hang,
            MtFault::Garbage,
            MtFault::Truncated,
            MtFault::Pieces,
            MtFault::WrongId,
            MtFault::WrongImei,
        ];
        let fault = match text.split_once('=') {
            Some(("status", status)) => status.parse::<i16>().ok().map(|n| Self::Status(n.into())),
            Some(("delay", delay)) => humantime::parse_duration(delay).ok().map(Self::Delay),
            _ => PLAIN.into_iter().find(|fault| fault.to_string() == text),
        };
        fault.ok_or(MtFaultError)
    }
}

/// The form that [`FromStr`] reads.
impl fmt::Display for MtFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::Status(status) => return write!(f, "status={}", i16::from(status)),
            Self::Delay(delay) => return write!(f, "delay={}", humantime::format_duration(delay)),
            Self::Discard => "discard",
            Self::Close => "close",
            Self::Hang => "hang",
            Self::Garbage => "garbage",
            Self::Truncated => "truncated",
            Self::Pieces => "pieces",
            Self::WrongId => "wrong-id",
            Self::WrongImei => "wrong-imei",
        })
    }
}

impl serde::Serialize for MtFault {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_prints_as_it_is_written() {
        for text in ["hang", "wrong-imei", "status=-6", "status=50", "delay=250ms"] {
            assert_eq!(text.parse::<MtFault>().unwrap().to_string(), text);
        }
        for text in ["", "Hang", "status", "status=40000", "delay=2", "hang=1"] {
            assert_eq!(text.parse::<MtFault>(), Err(MtFaultError), "{text}");
        }
    }
}
