//! The result of an audit.

use std::fmt;

use serde::Serialize;

use super::MessageKey;
use crate::report::Count;

/// The most examples that an audit keeps of each kind of [`Problem`].
const MAX_EXAMPLES: u64 = 5;

/// The result of comparing a server's events with the messages that were sent to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Audit {
    /// Messages that the server confirmed.
    pub confirmed: u64,
    /// Confirmed messages with no event. This includes messages whose payload changed.
    pub lost: u64,
    /// Events beyond a message's first.
    pub repeated: u64,
    /// Confirmed messages whose event follows that of a later message of the same device.
    pub out_of_order: u64,
    /// Lines that are not events.
    pub unreadable: u64,
    /// Messages that the server never confirmed. They need not have an event.
    pub unconfirmed: u64,
    /// Unconfirmed messages that have an event anyway.
    pub unconfirmed_stored: u64,
    /// Events that were ignored: other traffic, other types, and replays.
    pub other_events: u64,
    /// The first few problems of each kind.
    pub examples: Vec<Problem>,
}

/// One problem that an audit found. Line numbers start at 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "problem", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Problem {
    /// A confirmed message has no event. See [`Audit::lost`].
    Lost {
        /// The affected message.
        message: MessageKey,
    },
    /// A message has another event after its first. See [`Audit::repeated`].
    Repeated {
        /// The affected message.
        message: MessageKey,
        /// The line of its event.
        line: u64,
    },
    /// A message's event is out of order. See [`Audit::out_of_order`].
    OutOfOrder {
        /// The affected message.
        message: MessageKey,
        /// The line of its event.
        line: u64,
    },
    /// A line is not an event. See [`Audit::unreadable`].
    Unreadable {
        /// The line.
        line: u64,
    },
}

impl Audit {
    /// Whether every confirmed message has exactly one event, in order.
    pub fn is_clean(&self) -> bool {
        self.is_at_least_once() && self.repeated == 0
    }

    /// Like [`is_clean`](Self::is_clean), but allows repeats, which a sink may write after a crash.
    pub fn is_at_least_once(&self) -> bool {
        self.lost == 0 && self.out_of_order == 0 && self.unreadable == 0
    }

    pub(super) fn note(&mut self, problem: Problem) {
        let count = match problem {
            Problem::Lost { .. } => &mut self.lost,
            Problem::Repeated { .. } => &mut self.repeated,
            Problem::OutOfOrder { .. } => &mut self.out_of_order,
            Problem::Unreadable { .. } => &mut self.unreadable,
        };
        *count += 1;
        if *count <= MAX_EXAMPLES {
            self.examples.push(problem);
        }
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [confirmed, lost, repeated, disordered] =
            [self.confirmed, self.lost, self.repeated, self.out_of_order].map(Count);
        let verdict = format!("{lost} lost, {repeated} repeated, {disordered} out of order");
        writeln!(f, "{:<11}{confirmed} confirmed: {verdict}", "Audit")?;
        if self.unconfirmed > 0 {
            let (all, stored) = (Count(self.unconfirmed), Count(self.unconfirmed_stored));
            writeln!(f, "{:<11}{all} unconfirmed, of which {stored} stored", "")?;
        }
        for (count, what) in [(self.other_events, "other events"), (self.unreadable, "unreadable")]
        {
            if count > 0 {
                writeln!(f, "{:<11}{} {what}", "", Count(count))?;
            }
        }
        self.examples.iter().try_for_each(|problem| writeln!(f, "  {problem}"))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = |key: &MessageKey| format!("IMEI {}, MOMSN {}", key.imei, key.momsn);
        match self {
            Self::Lost { message } => write!(f, "lost: {}", name(message)),
            Self::Repeated { message, line } => write!(f, "line {line} repeats {}", name(message)),
            Self::OutOfOrder { message, line } => {
                write!(f, "line {line} is out of order: {}", name(message))
            }
            Self::Unreadable { line } => {
                write!(f, "line {line} is not an event: each line must be one JSON event")
            }
        }
    }
}
