//! The ways in which a call to a plugin fails, with messages that say what to do.

use std::fmt::Write;

use burstline_core::event::Problem;
use burstline_core::text;
use bytesize::ByteSize;
use wasmtime::{Trap, WasmBacktrace};

use crate::Limits;

/// Why a call to a plugin failed.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// The plugin returned an error.
    Refused(Problem),
    /// The plugin trapped, for example in a panic.
    Trap(String),
    /// The plugin exceeded one of its limits.
    Limit(Limit, String),
}

/// One of the [`Limits`] that a call can exceed.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("a limit was reached")]
pub enum Limit {
    Fuel,
    Memory,
    Stack,
    Output,
    Records,
    State,
    Timeout,
}

impl Limit {
    pub fn reached(self, limits: &Limits) -> Fault {
        let size = |bytes: usize| ByteSize(bytes as u64);
        let (what, key) = match self {
            Self::Fuel => (format!("used all its {} units of fuel", limits.fuel), "fuel"),
            Self::Memory => {
                (format!("wanted more than {} of memory", size(limits.memory)), "memory")
            }
            Self::Stack => (format!("overflowed its stack of {}", size(limits.stack)), "stack"),
            Self::Output => (format!("returned more than {}", size(limits.output)), "output"),
            Self::Records => (format!("returned more than {} records", limits.records), "records"),
            Self::State => (format!("returned more than {} of state", size(limits.state)), "state"),
            Self::Timeout => (format!("ran for more than {:?}", limits.timeout), "timeout"),
        };
        Fault::Limit(self, format!("the plugin {what}; the customer's `limits.{key}` raises this"))
    }
}

impl Fault {
    /// The fault for a call that wasmtime ended. `error_output` is what the plugin logged as errors
    /// during the call.
    pub fn of(error: &wasmtime::Error, error_output: &str, limits: &Limits) -> Self {
        let cause = error.root_cause().to_string();
        let limit = match error.downcast_ref::<Trap>() {
            Some(Trap::OutOfFuel) => Some(Limit::Fuel),
            Some(Trap::StackOverflow) => Some(Limit::Stack),
            // Wasmtime keeps the type of this error private.
            _ if cause.contains("fuel allocated for hostcalls") => Some(Limit::Output),
            _ => error.downcast_ref::<Limit>().copied(),
        };
        let mut fault = match limit {
            Some(limit) => limit.reached(limits),
            None if error_output.is_empty() => Self::Trap(cause),
            None => Self::Trap(format!("{error_output}{cause}")),
        };
        if let (Self::Trap(message) | Self::Limit(_, message), Some(backtrace)) =
            (&mut fault, error.downcast_ref::<WasmBacktrace>())
        {
            append_backtrace(message, backtrace);
        }
        fault
    }

    pub fn into_problem(self) -> Problem {
        match self {
            Self::Refused(problem) => problem,
            Self::Trap(message) => Problem::new("plugin_trap", message),
            Self::Limit(_, message) => Problem::new("plugin_limit", message),
        }
    }
}

fn append_backtrace(message: &mut String, backtrace: &WasmBacktrace) {
    let names = backtrace.frames().iter().map(|frame| match frame.func_name() {
        Some(name) => format!("{:#}", rustc_demangle::demangle(name)),
        None => format!("function {}", frame.func_index()),
    });
    let mut names: Vec<String> = names.collect();
    names.dedup();
    // The frames of the panic runtime are the same every time, so they are left out.
    let first_shown =
        names.iter().rposition(|name| name.contains("::panicking::")).map_or(0, |last| last + 1);
    for name in &names[first_shown..] {
        let _ = write!(message, "\n  in {}", text::shorten(name, 200));
    }
}
