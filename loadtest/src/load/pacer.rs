//! A timer with microsecond resolution.
//!
//! Tokio's timer rounds up to a millisecond. An open loop would count that against the server,
//! and it is several times what a fast server takes.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Instant;

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub(super) struct Pacer(AsyncFd<OwnedFd>);

impl Pacer {
    #[expect(unsafe_code, reason = "Tokio has no safe way to watch a descriptor")]
    pub(super) fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        // SAFETY: an `OwnedFd` keeps one open descriptor for as long as it lives.
        let timer = unsafe { AsyncFd::register_with_interest(timer, Interest::READABLE) };
        Ok(Self(timer?))
    }

    pub(super) async fn sleep_until(&self, deadline: Instant) {
        if self.wait(deadline).await.is_err() {
            // This fallback is correct but coarser, and the report shows the lag.
            tokio::time::sleep_until(deadline.into()).await;
        }
    }

    async fn wait(&self, deadline: Instant) -> io::Result<()> {
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Ok(());
            }
            let it_value = Timespec::try_from(left).map_err(io::Error::other)?;
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            // Setting the timer also clears its last expiry, so there is nothing to read.
            timerfd_settime(self.0.get_ref(), TimerfdTimerFlags::empty(), &once)?;
            self.0.readable().await?.clear_ready();
        }
    }
}
