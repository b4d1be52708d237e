//! Sends one message to the server, with its faults and any retries.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use burstline_directip::{ByteOrder, MoConfirmation};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use super::{Faults, LoadConfig, Shared};
use crate::fleet::Session;
use crate::net::{Client, Driver, ExchangeError, Expect};
use crate::report::FaultCounts;

const SPLIT_PAUSE: Duration = Duration::from_millis(1);
const SLOW_PIECES: u32 = 10;

/// The pause before the first retry. It is far shorter than a gateway's, to keep tests fast.
const FIRST_RETRY: Duration = Duration::from_millis(10);
const SLOWEST_RETRY: Duration = Duration::from_millis(250);

/// The most bytes of a wrong reply that a report quotes.
const QUOTED_BYTES: usize = 8;

/// Why a message failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Exchange(ExchangeError),
    #[error("the server confirmed failure")]
    Refused,
    #[error("the reply is not a confirmation: it starts {}", quote(.0))]
    WrongReply(Vec<u8>),
    #[error("confirmed, but its repeat was not: {0}")]
    Repeat(Box<Failure>),
}

impl From<ExchangeError> for Failure {
    fn from(error: ExchangeError) -> Self {
        match error {
            ExchangeError::BadReply(reply) => Self::WrongReply(reply),
            other => Self::Exchange(other),
        }
    }
}

fn quote(reply: &[u8]) -> String {
    hex::encode(&reply[..reply.len().min(QUOTED_BYTES)])
}

/// The result of sending one message.
#[derive(Default)]
pub(super) struct Delivery {
    /// When the first success confirmation came.
    pub confirmed_at: Option<Instant>,
    /// The time spent in the generator's own pauses, which does not count as latency.
    pub paused: Duration,
    pub failure: Option<Failure>,
}

/// The faults chosen for one message.
struct Plan {
    /// The number of bytes after which a first attempt is reset, if it is.
    reset_at: Option<usize>,
    pieces: Pieces,
    repeat: bool,
}

/// Where the writing of a frame pauses, and for how long each time.
#[derive(Default)]
struct Pieces {
    cuts: Vec<usize>,
    pause: Duration,
}

pub(super) struct MoSender {
    client: Client,
    expect: Expect,
    legacy: Option<ByteOrder>,
    retry_for: Duration,
    faults: Faults,
    counts: RefCell<FaultCounts>,
    shared: Arc<Shared>,
}

impl MoSender {
    pub(super) fn new(config: &LoadConfig, driver: Driver, shared: Arc<Shared>) -> Self {
        let LoadConfig { target, timeout, retry_for, faults, legacy, .. } = *config;
        Self {
            client: Client::new(target, driver, timeout),
            expect: if config.expects_confirmation() { Expect::Frame } else { Expect::Close },
            legacy,
            retry_for,
            faults,
            counts: RefCell::default(),
            shared,
        }
    }

    /// The counts of the faults chosen so far.
    pub(super) fn faults(&self) -> FaultCounts {
        *self.counts.borrow()
    }

    pub(super) async fn deliver(&self, session: &Session) -> Delivery {
        let frame =
            self.legacy.map_or_else(|| session.frame(), |order| session.legacy_frame(order));
        let plan = self.plan(session.header.cdr, frame.len());
        let mut delivery = Delivery::default();
        if let Some(len) = plan.reset_at {
            let began = Instant::now();
            // If the server is down, the whole frame fails too, and that failure is reported.
            let _ = self.send_truncated(&frame[..len]).await;
            delivery.paused += began.elapsed();
        }
        delivery.failure =
            self.send_with_retries(&frame, &plan.pieces, &mut delivery.paused).await.err();
        if delivery.failure.is_none() {
            delivery.confirmed_at = Some(Instant::now());
            if plan.repeat {
                let again = self
                    .send_with_retries(&frame, &Pieces::default(), &mut Duration::default())
                    .await;
                delivery.failure = again.err().map(|failure| Failure::Repeat(failure.into()));
            }
        }
        delivery
    }

    /// Chooses a message's faults. The CDR seeds the choice, because it comes from the run's seed
    /// and is unique in the run.
    fn plan(&self, cdr: u32, len: usize) -> Plan {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(cdr.into());
        let Faults { split, slow, resets, repeats, slow_time, .. } = self.faults;
        let [split, slow, reset, repeat] = [split, slow, resets, repeats].map(|s| s.draw(rng));
        let counts = &mut *self.counts.borrow_mut();
        let pieces = if slow {
            counts.slow += 1;
            let cuts = (1..SLOW_PIECES as usize).map(|piece| piece * len / SLOW_PIECES as usize);
            Pieces { cuts: cuts.collect(), pause: slow_time / (SLOW_PIECES - 1) }
        } else if split {
            counts.split += 1;
            let count = rng.random_range(1..=3);
            let mut cuts: Vec<_> = (0..count).map(|_| rng.random_range(1..len)).collect();
            cuts.sort_unstable();
            cuts.dedup();
            Pieces { cuts, pause: SPLIT_PAUSE }
        } else {
            Pieces::default()
        };
        counts.resets += u64::from(reset);
        counts.repeats += u64::from(repeat);
        Plan { reset_at: reset.then(|| rng.random_range(1..len)), pieces, repeat }
    }

    async fn send_truncated(&self, part: &[u8]) -> Result<(), ExchangeError> {
        let mut connection = self.client.connect().await?;
        connection.write(part).await?;
        // Gives the server time to read the bytes before the reset discards them.
        sleep(SPLIT_PAUSE).await;
        Ok(())
    }

    /// Makes attempts until one succeeds, the time for retries is over, or the run is stopped.
    async fn send_with_retries(
        &self,
        frame: &[u8],
        pieces: &Pieces,
        paused: &mut Duration,
    ) -> Result<(), Failure> {
        let began = Instant::now();
        let mut pause = FIRST_RETRY;
        loop {
            let Err(failure) = self.attempt(frame, pieces, paused).await else { return Ok(()) };
            if began.elapsed() >= self.retry_for || self.shared.stopping.load(Ordering::Relaxed) {
                return Err(failure);
            }
            sleep(pause).await;
            pause = (pause * 2).min(SLOWEST_RETRY);
            self.shared.retries.fetch_add(1, Ordering::Relaxed);
        }
    }

    async fn attempt(
        &self,
        frame: &[u8],
        pieces: &Pieces,
        paused: &mut Duration,
    ) -> Result<(), Failure> {
        let mut connection = self.client.connect().await?;
        if !pieces.cuts.is_empty() {
            connection.set_nodelay()?;
        }
        let mut written = 0;
        for &cut in &pieces.cuts {
            connection.write(&frame[written..cut]).await?;
            written = cut;
            let began = Instant::now();
            sleep(pieces.pause).await;
            *paused += began.elapsed();
        }
        connection.write(&frame[written..]).await?;
        let reply = connection.finish(self.expect).await?;
        if self.expect != Expect::Frame {
            return Ok(());
        }
        match MoConfirmation::parse(&reply) {
            Ok(MoConfirmation::Success) => Ok(()),
            Ok(MoConfirmation::Failure) => Err(Failure::Refused),
            Err(_) => Err(Failure::WrongReply(reply)),
        }
    }
}
