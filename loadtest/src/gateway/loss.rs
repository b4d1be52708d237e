//! The reasons for which the gateway drops or refuses a message.

use std::fmt;

use serde::Serialize;

/// Why an MO message or a disposition notice was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MoLoss {
    /// It waited for its whole lifetime.
    Expired,
    /// It was the oldest in a full queue.
    Overflow,
    /// The mail server refused it permanently.
    Bounced,
}

impl fmt::Display for MoLoss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Expired => "its lifetime is over",
            Self::Overflow => "the queue is full",
            Self::Bounced => "the mail server refused it for good",
        })
    }
}

/// Why an MT payload was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MtLoss {
    /// A client flushed the queue.
    Flushed,
    /// A message with a priority replaced it in a full queue.
    Bumped,
    /// The daily sweep found it, or another in its queue, too old.
    Expired,
}

impl fmt::Display for MtLoss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Flushed => "flushed",
            Self::Bumped => "bumped by a priority message",
            Self::Expired => "removed by the daily sweep",
        })
    }
}

/// Why a payload from a mail or from another device was not queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(tag = "reason", rename_all = "snake_case")]
#[non_exhaustive]
pub enum MtRefusal {
    /// The mail's subject is empty.
    #[error("the subject names no IMEI")]
    NoImei,
    /// A word of the subject is not 15 digits.
    #[error("the subject has a word that is no IMEI")]
    InvalidImei,
    /// The subject has more than four words.
    #[error("the subject names too many IMEIs")]
    TooManyImeis,
    /// The gateway does not know the device.
    #[error("the device is not provisioned")]
    NotProvisioned,
    /// The mail has no attachment, or this one's name does not end in `.sbd`.
    #[error("it is not an attachment whose name ends in .sbd")]
    NoAttachment,
    /// The attachment's name is over 80 characters.
    #[error("the attachment's name is too long")]
    LongName,
    /// The payload has no bytes.
    #[error("the payload is empty")]
    Empty,
    /// The device cannot take a payload this long.
    #[error("the device takes at most {max} bytes")]
    TooLarge {
        /// The most bytes that the device can receive.
        max: usize,
    },
    /// Fifty payloads wait for the device.
    #[error("the device's queue is full")]
    QueueFull,
    /// Too many payloads wait over all devices.
    #[error("the gateway is full")]
    NoRoom,
}
