//! The host's state for each instance: the memory limit, the timeout and the rate-limited log.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use burstline_core::rate::RateLimiter;
use burstline_core::text;
use burstline_directip::Imei;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use tracing::Level;
use tracing::field::display;
use wasmtime::{ResourceLimiter, StoreContextMut, Trap, UpdateDeadline};

use super::Plugin;
use super::fault::Limit;

/// How often a running call has its time checked.
pub(crate) const TICK: Duration = Duration::from_millis(100);

/// The fuel that a call to the host costs, in addition to one unit for each byte that it copies.
const HOST_CALL_FUEL: u64 = 200;

const MAX_LINE: usize = 1000;
const MAX_ERROR_OUTPUT: usize = 2000;

/// The rate-limited log that all instances of one customer's plugin share.
pub(crate) struct PluginLog {
    customer: String,
    plugin: String,
    /// The rate limiter, and the number of lines dropped since one was last written.
    rate_limit: Mutex<(RateLimiter, u64)>,
}

impl PluginLog {
    pub(crate) fn new(customer: &str, plugin: &str, lines_per_second: usize) -> Self {
        let rate = RateLimiter::new(lines_per_second as u32, Duration::from_secs(1));
        let [customer, plugin] = [customer, plugin].map(text::one_line);
        Self { customer, plugin, rate_limit: Mutex::new((rate, 0)) }
    }

    fn write(&self, level: Level, imei: Option<Imei>, line: &str) {
        if level == Level::DEBUG && !tracing::enabled!(Level::DEBUG) {
            return;
        }
        let dropped = {
            let (rate, dropped) = &mut *self.rate_limit.lock();
            if !rate.allows(Instant::now()) {
                *dropped += 1;
                return;
            }
            mem::take(dropped)
        };
        let Self { customer, plugin, .. } = self;
        let (imei, line) = (imei.map(display), text::one_line(&text::shorten(line, MAX_LINE)));
        let mut line = format!("{customer}/{plugin}: {line}");
        if dropped > 0 {
            line += &format!(" ({dropped} earlier lines dropped by `limits.log_rate`)");
        }
        match level {
            Level::ERROR => tracing::error!(imei, %customer, "{line}"),
            Level::WARN => tracing::warn!(imei, %customer, "{line}"),
            Level::INFO => tracing::info!(imei, %customer, "{line}"),
            _ => tracing::debug!(imei, %customer, "{line}"),
        }
    }
}

/// The host's side of one instance.
pub(crate) struct Sandbox {
    plugin: Arc<Plugin>,
    /// The size of all the instance's memories and tables together.
    memory: usize,
    /// What the plugin has printed since its last line end.
    unfinished_line: Vec<u8>,
    /// The end of what the plugin has logged as errors in this call, such as a panic's message.
    error_output: String,
    /// The thread's processor time at the first tick of this call.
    pub busy_since: Option<Duration>,
    /// The device that this call is about.
    pub imei: Option<Imei>,
    /// The number of WASI handles that the plugin holds.
    pub handles: usize,
}

impl Sandbox {
    pub(crate) fn new(plugin: Arc<Plugin>) -> Self {
        Self {
            plugin,
            memory: 0,
            unfinished_line: Vec::new(),
            error_output: String::new(),
            busy_since: None,
            imei: None,
            handles: 0,
        }
    }

    pub(crate) fn log(&mut self, level: Level, line: &str) {
        if level == Level::ERROR {
            self.error_output += &text::shorten(line, MAX_ERROR_OUTPUT / 4);
            self.error_output.push('\n');
            let excess = self.error_output.len().saturating_sub(MAX_ERROR_OUTPUT);
            self.error_output.drain(..self.error_output.ceil_char_boundary(excess));
        }
        self.plugin.plugin_log.write(level, self.imei, line);
    }

    /// Logs bytes that the plugin has written to standard output or standard error.
    pub(crate) fn print(&mut self, level: Level, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.unfinished_line.extend_from_slice(piece);
            if piece.ends_with(b"\n") || self.unfinished_line.len() > MAX_LINE {
                self.end_line(level);
            }
        }
    }

    /// Enforces the timeout. It measures processor time, so that a busy host cannot time out a good
    /// plugin.
    pub(crate) fn check_time(&mut self) -> wasmtime::Result<UpdateDeadline> {
        let now = thread_time();
        if now - *self.busy_since.get_or_insert(now) > self.plugin.limits.timeout {
            return Err(Limit::Timeout.into());
        }
        Ok(UpdateDeadline::Continue(1))
    }

    /// Ends a call, and returns what the plugin logged as errors during it.
    pub(crate) fn take_error_output(&mut self) -> String {
        self.end_line(Level::INFO);
        mem::take(&mut self.error_output)
    }

    fn end_line(&mut self, level: Level) {
        let line = mem::take(&mut self.unfinished_line);
        if !line.trim_ascii().is_empty() {
            self.log(level, String::from_utf8_lossy(&line).trim_end());
        }
    }

    /// Accounts for more memory. Exceeding the limit is a trap rather than a failed allocation, so
    /// that the error can name the limit.
    fn grow(&mut self, bytes: usize, can_succeed: bool) -> wasmtime::Result<bool> {
        let total = self.memory.saturating_add(bytes);
        if total > self.plugin.limits.memory {
            return Err(Limit::Memory.into());
        }
        // Wasmtime asks also about growth past the plugin's own maximum, which then fails.
        if can_succeed {
            self.memory = total;
        }
        Ok(can_succeed)
    }
}

impl ResourceLimiter for Sandbox {
    fn memory_growing(
        &mut self,
        now: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.grow(desired - now, maximum.is_none_or(|maximum| desired <= maximum))
    }

    fn table_growing(
        &mut self,
        now: usize,
        desired: usize,
        maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let bytes = (desired - now).saturating_mul(size_of::<usize>());
        self.grow(bytes, maximum.is_none_or(|maximum| desired <= maximum))
    }

    fn instances(&self) -> usize {
        100
    }

    /// The most memories in one instance. Each takes 4 GiB of address space.
    fn memories(&self) -> usize {
        4
    }
}

/// Takes fuel for a call to the host. Otherwise a plugin could use such calls to avoid its limit.
pub(crate) fn charge(
    store: &mut StoreContextMut<'_, Sandbox>,
    bytes: usize,
) -> wasmtime::Result<()> {
    let cost = HOST_CALL_FUEL.saturating_add(bytes as u64);
    store.set_fuel(store.get_fuel()?.checked_sub(cost).ok_or(Trap::OutOfFuel)?)
}

/// The processor time of the calling thread. Reading it costs a system call.
pub fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
