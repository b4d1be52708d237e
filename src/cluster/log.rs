//! Reads a stream as a [`Log`](burstline_log::Log).
//!
//! One task keeps the newest messages in memory. A reader that is behind fetches for itself. It
//! waits for as long as NATS is unreachable, because it has nothing else to do.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use async_nats::jetstream::stream::Info;
use burstline_core::time::Time;
use burstline_log::{Backend, Error, Followers, Offset, Record, Scanner, SegmentFile};
use crossbeam_channel::Receiver;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::stream::{Fetched, Stream};
use super::{layout, records};
use crate::system::stage;

const RECENT_BYTES: usize = 16 << 20;
const MAX_FETCH: usize = 1024;

/// The poll interval while nothing says that the stream has grown.
const POLL: Duration = Duration::from_millis(500);
/// The poll interval while the replica that answers is behind its leader.
const FAST_POLL: Duration = Duration::from_millis(1);
const STATE_INTERVAL: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);

/// How often to ask for a missing message. A replica that is catching up may lack it.
const TRIES_FOR_A_MISSING_MESSAGE: u32 = 100;

/// How long the stream may seem too short. A new leader may briefly lag behind a replica.
const MAY_SEEM_SHORTER: Duration = Duration::from_secs(8);

/// The most runs of segments that retention sees a long log as.
const MAX_FILES: u32 = 512;

type Message = Arc<[Record]>;

/// A JetStream stream as the [`Backend`] of a log.
pub struct StreamLog {
    stream: Stream,
    tail: Mutex<Tail>,
    /// The sequence number of the last message that readers see.
    last: watch::Sender<u64>,
    /// The sequence number of the last message that is known to exist.
    known: watch::Sender<u64>,
    /// When the first message of a segment was stored.
    times: Mutex<BTreeMap<u32, SystemTime>>,
}

#[derive(Default)]
struct Tail {
    first: u64,
    message_size: u64,
    /// The newest messages, up to the last one that readers see.
    recent: VecDeque<Message>,
    recent_bytes: usize,
    followers: Followers,
    /// The id that the stream had at the start.
    id: Option<String>,
    /// A message that readers have seen and the stream seems to lack, and since when it has.
    shortfall: Option<(Instant, u64)>,
}

impl StreamLog {
    pub(super) fn open(stream: Stream) -> anyhow::Result<Arc<Self>> {
        let (last, known) = (watch::Sender::new(0), watch::Sender::new(0));
        let log =
            Arc::new(Self { stream, tail: Mutex::default(), last, known, times: Mutex::default() });
        let nats = &log.stream.nats;
        log.last.send_replace(nats.wait(layout::with_retries(|| log.read_state()))?);
        let follower = log.clone();
        nats.runtime.spawn(async move {
            follower.follow().await.unwrap_or_else(|error| stage::fail(&error))
        });
        Ok(log)
    }

    /// Waits until readers see everything that was acknowledged before the call, or until a
    /// timeout.
    pub async fn refresh(&self) {
        let refresh = async {
            let last = self.read_state().await?;
            self.reach(last).await;
            anyhow::Ok(())
        };
        // An answer that is a little old is better than none.
        let _ = timeout(POLL, refresh).await;
    }

    /// Returns once readers see the message `sequence`.
    pub(super) async fn reach(&self, sequence: u64) {
        self.note_known(sequence);
        let _ = self.last.subscribe().wait_for(|last| *last >= sequence).await;
    }

    pub(super) fn stream(&self) -> &Stream {
        &self.stream
    }

    fn note_known(&self, sequence: u64) {
        self.known
            .send_if_modified(|known| std::mem::replace(known, sequence.max(*known)) < sequence);
    }

    /// Fails if the stream ends before `offset`, which a reader has already reached.
    pub fn ensure_reaches(&self, offset: Offset) -> anyhow::Result<()> {
        let give_up = Instant::now() + MAY_SEEM_SHORTER;
        loop {
            let last = self.stream.nats.wait(layout::with_retries(|| self.read_state()))?;
            if offset <= Offset::before_message(last + 1) {
                return Ok(());
            }
            anyhow::ensure!(Instant::now() < give_up, self.truncation_message());
            std::thread::sleep(RETRY);
        }
    }

    fn truncation_message(&self) -> String {
        format!(
            "the stream {} has lost messages that were read from it; \
             restore a backup, or set another `cluster.name` to start afresh",
            self.stream.name
        )
    }

    /// Reads the stream's state, and returns the last sequence number. It ends the process if the
    /// stream has been replaced, since new messages would then be skipped.
    async fn read_state(&self) -> anyhow::Result<u64> {
        let shown = *self.last.borrow();
        let info = self.stream.info().await;
        let Info { state, mut config, .. } =
            info.inspect_err(|_| self.tail.lock().shortfall = None)?;
        let (mut tail, id) =
            (self.tail.lock(), config.metadata.remove(layout::ID).unwrap_or_default());
        let lacks = |(_, sequence): &(Instant, u64)| state.last_sequence < *sequence;
        tail.shortfall = tail.shortfall.into_iter().chain([(Instant::now(), shown)]).find(lacks);
        if *tail.id.get_or_insert_with(|| id.clone()) != id
            || tail.shortfall.is_some_and(|(since, _)| since.elapsed() > MAY_SEEM_SHORTER)
        {
            stage::fail(&anyhow::anyhow!(self.truncation_message()));
        }
        tail.first = tail.first.max(state.first_sequence).max(1);
        tail.message_size = state.bytes.div_ceil(state.messages.max(1));
        Ok(state.last_sequence)
    }

    async fn follow(self: Arc<Self>) -> anyhow::Result<()> {
        let mut announcements =
            self.stream.nats.client.subscribe(self.stream.growth_subject()).await?;
        let (mut known, mut state_read_at) = (self.known.subscribe(), Instant::now());
        loop {
            if state_read_at.elapsed() >= STATE_INTERVAL {
                state_read_at = Instant::now();
                let log = self.clone();
                tokio::spawn(async move { log.read_state().await });
            }
            let next = *self.last.borrow() + 1;
            let pause = match self.stream.fetch(next, MAX_FETCH).await {
                Ok(fetched) if fetched.first().is_some_and(|first| first.sequence != next) => {
                    anyhow::ensure!(
                        self.tail.lock().first <= next,
                        "retention has overtaken this node in {}; start it again",
                        self.stream.name
                    );
                    RETRY
                }
                Ok(fetched) => {
                    let count = self.show(self.parse(next, fetched)?);
                    match *self.last.borrow() < *known.borrow_and_update() {
                        _ if count == MAX_FETCH => continue,
                        true if count > 0 => continue,
                        true => FAST_POLL,
                        false => POLL,
                    }
                }
                Err(_) => RETRY,
            };
            let mut announced = tokio::select! {
                announced = announcements.next() => announced,
                _ = known.changed() => None,
                () = sleep(pause) => None,
            };
            while let Some(message) = announced {
                self.note_known(String::from_utf8_lossy(&message.payload).parse().unwrap_or(0));
                announced = announcements.next().now_or_never().flatten();
            }
        }
    }

    /// Parses the consecutive messages that start at `first`.
    fn parse(&self, first: u64, fetched: Vec<Fetched>) -> Result<Vec<Message>, Error> {
        let run =
            fetched.into_iter().zip(first..).take_while(|(one, wanted)| one.sequence == *wanted);
        run.map(|(Fetched { sequence, payload, .. }, _)| {
            // Copy the payload, or one small record would keep the whole read buffer alive.
            let records = records::parse(sequence, bytes::Bytes::copy_from_slice(&payload));
            let foreign = || {
                self.damaged(
                    Offset::before_message(sequence),
                    "it is not ours, or of a newer release",
                )
            };
            records.map(Message::from).ok_or_else(foreign)
        })
        .collect()
    }

    /// Makes the next messages visible to readers, and returns their number.
    fn show(&self, messages: Vec<Message>) -> usize {
        let size = |message: &Message| {
            64 + message.iter().map(|record| 64 + record.body.len()).sum::<usize>()
        };
        let (mut tail, count) = (self.tail.lock(), messages.len());
        tail.recent_bytes += messages.iter().map(size).sum::<usize>();
        tail.recent.extend(messages);
        while tail.recent_bytes > RECENT_BYTES
            && let Some(oldest) = tail.recent.pop_front()
        {
            tail.recent_bytes -= size(&oldest);
        }
        if count > 0 {
            self.last.send_modify(|last| *last += count as u64);
            tail.followers.wake();
        }
        count
    }

    fn recent(&self, sequence: u64) -> Option<Message> {
        let tail = self.tail.lock();
        let from_end = self.last.borrow().checked_sub(sequence)? as usize;
        tail.recent.get(tail.recent.len().checked_sub(from_end + 1)?).cloned()
    }

    /// Fetches up to `count` messages from `first` on. Returns none if retention has deleted
    /// `first`.
    async fn load(&self, first: u64, count: usize) -> Result<Vec<Message>, Error> {
        let mut misses = 0;
        while first >= self.tail.lock().first {
            if let Ok(fetched) = self.stream.fetch(first, count).await {
                let is_passed_over = !fetched.is_empty();
                let messages = self.parse(first, fetched)?;
                if !messages.is_empty() {
                    return Ok(messages);
                }
                misses += u32::from(self.read_state().await.is_ok() && is_passed_over);
            }
            if misses == TRIES_FOR_A_MISSING_MESSAGE {
                return Err(self.damaged(Offset::before_message(first), "it is missing"));
            }
            sleep(if misses > 1 { RETRY } else { 10 * FAST_POLL }).await;
        }
        Ok(Vec::new())
    }

    fn started_at(&self, segment: u32) -> anyhow::Result<SystemTime> {
        if let Some(time) = self.times.lock().get(&segment) {
            return Ok(*time);
        }
        let fetched =
            self.stream.nats.wait(self.stream.fetch(Offset::start_of(segment).sequence(), 1))?;
        let time = fetched.first().and_then(Fetched::stored_at).context("a replica is behind")?;
        Ok(*self
            .times
            .lock()
            .entry(segment)
            .or_insert(SystemTime::UNIX_EPOCH + time.since(Time::default())))
    }

    fn unavailable(&self, error: &anyhow::Error) -> Error {
        Error::Unavailable(format!("{error:#}"))
    }
}

impl Backend for StreamLog {
    fn start(&self) -> Offset {
        Offset::before_message(self.tail.lock().first)
    }

    fn end(&self) -> Offset {
        Offset::before_message(*self.last.borrow() + 1)
    }

    fn scanner(self: Arc<Self>) -> Box<dyn Scanner> {
        Box::new(ReadAhead { log: self, first: 0, messages: Vec::new() })
    }

    fn subscribe(&self) -> Receiver<()> {
        self.tail.lock().followers.add(None)
    }

    fn is_recent(&self, offset: Offset) -> bool {
        offset >= self.end() || self.recent(offset.sequence()).is_some()
    }

    fn bytes_after(&self, offset: Offset) -> u64 {
        self.end().sequence().saturating_sub(offset.sequence()) * self.tail.lock().message_size
    }

    fn files(&self) -> Result<Vec<SegmentFile>, Error> {
        let (first, last) = (self.start().segment(), self.end().segment());
        let step = (last - first).div_ceil(MAX_FILES).next_power_of_two();
        self.times.lock().retain(|segment, _| *segment > first);
        let numbers = (first..=last).filter(|number| *number == first || number % step == 0);
        let describe = |number: u32| {
            let next = (number / step + 1) * step;
            let is_sealed = Offset::start_of(next) < self.end();
            let [from, to] = [number, next].map(|at| self.bytes_after(Offset::start_of(at)));
            let written_at = if is_sealed { self.started_at(next)? } else { SystemTime::now() };
            Ok(SegmentFile { number, size: from.saturating_sub(to), written_at, is_sealed })
        };
        numbers
            .map(describe)
            .collect::<anyhow::Result<_>>()
            .map_err(|error| self.unavailable(&error))
    }

    fn delete_before(&self, segment: u32) -> Result<(), Error> {
        let first = Offset::start_of(segment.min(self.end().segment())).sequence();
        if first > self.tail.lock().first {
            let purged = self.stream.nats.wait(self.stream.purge_before(first));
            purged.map_err(|error| self.unavailable(&error))?;
            self.tail.lock().first = first;
        }
        Ok(())
    }

    fn damaged(&self, offset: Offset, reason: &'static str) -> Error {
        Error::Stream { name: self.stream.name.to_string(), sequence: offset.sequence(), reason }
    }
}

/// The messages that one reader has buffered.
struct ReadAhead {
    log: Arc<StreamLog>,
    first: u64,
    messages: Vec<Message>,
}

impl ReadAhead {
    /// Returns a message, or `None` if retention has deleted it.
    fn message(&mut self, sequence: u64) -> Result<Option<&Message>, Error> {
        let end = self.first + self.messages.len() as u64;
        if !(self.first..end).contains(&sequence) {
            // Reads start small, for a single record, and double in size while they are sequential.
            let count =
                if sequence == end { MAX_FETCH.min(2 * self.messages.len() + 1) } else { 1 };
            self.messages = match self.log.recent(sequence) {
                Some(message) => vec![message],
                None => self.log.stream.nats.wait(self.log.load(sequence, count))?,
            };
            self.first = sequence;
        }
        Ok(self.messages.get((sequence - self.first) as usize))
    }
}

impl Scanner for ReadAhead {
    fn read_before(&mut self, at: &mut Offset, limit: Offset) -> Result<Option<Record>, Error> {
        let limit = limit.min(self.log.end());
        while *at < limit {
            let next_message = Offset::before_message(at.sequence() + 1);
            let Some(message) = self.message(at.sequence())? else {
                *at = self.log.start();
                continue;
            };
            match &message[message.partition_point(|record| record.offset < *at)..] {
                [] => *at = next_message,
                [record, ..] if record.offset >= limit => *at = record.offset,
                [record, rest @ ..] => {
                    *at = rest.first().map_or(next_message, |next| next.offset);
                    return Ok(Some(record.clone()));
                }
            }
        }
        Ok(None)
    }

    fn release_buffers(&mut self) {
        self.messages = Vec::new();
    }
}
