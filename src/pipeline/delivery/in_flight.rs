//! The events that a sink has read and not yet settled, and which of them may be sent next. An
//! event is settled once it is delivered or is a dead letter. This module uses no I/O and no clock.
//!
//! A device's events are in at most one [`Request`], from [`InFlight::begin`] to [`InFlight::end`].
//! So they arrive in order, even if requests overtake each other or are repeated.
//!
//! The events behind a failed request are parked: only their offsets stay in memory, so they leave
//! room for other devices. Among one device's events, those in a request are the oldest, those that
//! wait come next, and those that are parked are the newest.

use std::collections::{BTreeMap, VecDeque};

use burstline_core::time::Time;
use burstline_directip::Imei;
use burstline_log::Offset;
use foldhash::{HashMap, HashSet};

use super::backoff::Backoff;
use crate::sinks::Outgoing;

/// With this many bytes waiting, the sink reads no more events.
const FULL_BYTES: usize = 1 << 20;

/// With this many events unsettled, parked ones included, the sink reads no new ones.
const FULL_EVENTS: usize = 100_000;

/// A request takes no further event once it has this much.
const REQUEST_BYTES: usize = 512 << 10;

/// How many parked events are read again at a time.
const RESUME_EVENTS: usize = 128;

/// The unsettled events of one sink.
#[derive(Default)]
pub struct InFlight {
    waiting: VecDeque<Outgoing>,
    waiting_bytes: usize,
    /// The devices that are in a request.
    busy: HashSet<Imei>,
    /// A device is here from the failure of its request until it has caught up.
    parked: HashMap<Imei, VecDeque<Offset>>,
    /// Devices that are ready for their next parked events.
    resumable: VecDeque<Imei>,
    /// Every event that is in a request, waiting or parked, with the time since which it is due.
    unsettled: BTreeMap<Offset, Time>,
    /// The offset of the last event that was added.
    newest: Option<Offset>,
}

/// One or more events that are sent together.
#[derive(Default)]
pub struct Request {
    events: Vec<Outgoing>,
    pub backoff: Backoff,
    /// The failures that count towards `max_attempts`.
    pub attempts: usize,
    /// How many requests the sink had delivered when this one last failed, if it has failed.
    pub failed_after: Option<u64>,
}

impl InFlight {
    pub fn add(&mut self, events: Vec<Outgoing>) {
        for event in events {
            let previous = self.newest.replace(event.offset);
            assert!(previous < Some(event.offset), "the offsets in flight must rise");
            self.unsettled.insert(event.offset, event.due);
            match self.parked.get_mut(&event.imei) {
                Some(parked) => parked.push_back(event.offset),
                None => self.wait(event),
            }
        }
    }

    /// Whether there is room for new events, if at most `events` may wait.
    pub fn has_room(&self, events: usize) -> bool {
        self.may_wait(events) && self.unsettled.len() < FULL_EVENTS
    }

    /// The first event that is not settled. The sink's cursor must not pass it.
    pub fn oldest(&self) -> Option<(Offset, Time)> {
        self.unsettled.first_key_value().map(|(offset, due)| (*offset, *due))
    }

    pub fn can_begin(&self) -> bool {
        self.waiting.iter().any(|event| !self.busy.contains(&event.imei))
    }

    /// Makes a request of the first waiting events whose devices are in no request. It takes at
    /// most `batch` events.
    pub fn begin(&mut self, batch: usize) -> Option<Request> {
        let (mut events, mut bytes, mut index) = (Vec::new(), 0, 0);
        while events.len() < batch
            && bytes < REQUEST_BYTES
            && let Some(event) = self.waiting.get(index)
        {
            if self.busy.contains(&event.imei) {
                index += 1;
            } else {
                bytes += event.json.len();
                events.extend(self.waiting.remove(index));
            }
        }
        self.waiting_bytes -= bytes;
        self.busy.extend(events.iter().map(|event| event.imei));
        debug_assert!(
            events.iter().all(|event| self.is_before_parked(event)),
            "an event overtook a parked event of its device"
        );
        Request::of(events)
    }

    /// Notes that the request's events are delivered, or are dead letters.
    pub fn end(&mut self, request: Request) {
        assert!(
            request.events.iter().all(|event| self.busy.contains(&event.imei)),
            "a device was in two requests at once"
        );
        for event in request.events {
            let unsettled = self.unsettled.remove(&event.offset);
            assert!(unsettled.is_some(), "an event was settled twice");
            if self.busy.remove(&event.imei) && self.parked.contains_key(&event.imei) {
                self.resumable.push_back(event.imei);
            }
        }
    }

    /// Keeps the first half of the events in `request`, and returns the other devices' events as a
    /// new request. Later events of the first half's devices wait again.
    pub fn split(&mut self, request: &mut Request) -> Option<Request> {
        let second_half = request.events.split_off(request.events.len().div_ceil(2));
        let devices = request.devices();
        let (later, others): (Vec<_>, _) =
            second_half.into_iter().partition(|event| devices.contains(&event.imei));
        for event in later.into_iter().rev() {
            self.waiting_bytes += event.json.len();
            self.waiting.push_front(event);
        }
        request.backoff.reset();
        Request::of(others).map(|second| Request { failed_after: request.failed_after, ..second })
    }

    /// Parks the events behind a request that has failed, and those that are still to come.
    pub fn park(&mut self, request: &Request) {
        let devices = request.devices();
        devices.iter().for_each(|imei| _ = self.parked.entry(*imei).or_default());
        for event in self.waiting.iter().rev().filter(|event| devices.contains(&event.imei)) {
            self.waiting_bytes -= event.json.len();
            let parked = self.parked.entry(event.imei).or_default();
            assert!(
                parked.front().is_none_or(|next| event.offset < *next),
                "a device's parked events must be newer than its waiting ones"
            );
            parked.push_front(event.offset);
        }
        self.waiting.retain(|event| !devices.contains(&event.imei));
    }

    /// Whether [`InFlight::resume`] has work, given how many events may wait.
    pub fn can_resume(&self, events: usize) -> bool {
        !self.resumable.is_empty() && self.may_wait(events)
    }

    /// Takes the next parked events, at most `batch` for each device that is free again. The caller
    /// must pass them to [`InFlight::restore`] before any other call.
    pub fn resume(&mut self, batch: usize) -> Vec<(Offset, Imei)> {
        let mut wanted = Vec::new();
        while wanted.len() < RESUME_EVENTS
            && let Some(imei) = self.resumable.pop_front()
        {
            if !self.busy.contains(&imei)
                && let Some(parked) = self.parked.get_mut(&imei)
            {
                let count = parked.len().min(batch).min(RESUME_EVENTS - wanted.len());
                wanted.extend(parked.drain(..count).map(|offset| (offset, imei)));
                if parked.is_empty() {
                    self.parked.remove(&imei);
                }
            }
        }
        wanted.sort_unstable_by_key(|(offset, _)| *offset);
        wanted
    }

    /// Lets resumed events wait again. `found` lacks the events that retention has deleted, for
    /// which it has recorded a gap.
    pub fn restore(&mut self, wanted: &[(Offset, Imei)], found: Vec<Outgoing>) {
        let mut found = found.into_iter().peekable();
        for (offset, imei) in wanted {
            if let Some(event) = found.next_if(|event| event.offset == *offset) {
                self.wait(event);
            } else {
                self.unsettled.remove(offset);
                if !self.resumable.contains(imei) {
                    self.resumable.push_back(*imei);
                }
            }
        }
    }

    fn is_before_parked(&self, event: &Outgoing) -> bool {
        let next = self.parked.get(&event.imei).and_then(VecDeque::front);
        next.is_none_or(|next| event.offset < *next)
    }

    fn may_wait(&self, events: usize) -> bool {
        self.waiting.len() < events && self.waiting_bytes < FULL_BYTES
    }

    fn wait(&mut self, event: Outgoing) {
        self.waiting_bytes += event.json.len();
        self.waiting.push_back(event);
    }
}

impl Request {
    fn of(events: Vec<Outgoing>) -> Option<Self> {
        (!events.is_empty()).then(|| Self { events, ..Self::default() })
    }

    pub fn events(&self) -> &[Outgoing] {
        &self.events
    }

    pub fn first(&self) -> &Outgoing {
        &self.events[0]
    }

    pub fn is_batch(&self) -> bool {
        self.events.len() > 1
    }

    pub fn bytes(&self) -> usize {
        self.events.iter().map(|event| event.json.len()).sum()
    }

    fn devices(&self) -> HashSet<Imei> {
        self.events.iter().map(|event| event.imei).collect()
    }
}

#[cfg(test)]
mod tests {
    use burstline_core::event::{Id, Kind};
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn event(offset: i64, device: u64) -> Outgoing {
        Outgoing {
            offset: Offset::from_i64(offset),
            id: Id::random(),
            revision: 0,
            kind: Kind::Mo,
            customer: String::new(),
            imei: Imei::from_u64(300_234_990_000_000 + device).unwrap(),
            due: Time::default(),
            is_resent: false,
            json: Box::new(*b"{}"),
        }
    }

    /// Adds one event for each entry of `devices`, at the offsets 0, 1, 2 and so on.
    fn in_flight(devices: &[u64]) -> InFlight {
        let mut in_flight = InFlight::default();
        in_flight.add((0..).zip(devices).map(|(at, device)| event(at, *device)).collect());
        in_flight
    }

    fn offsets(request: &Request) -> Vec<i64> {
        request.events().iter().map(|event| event.offset.to_i64()).collect()
    }

    fn oldest(in_flight: &InFlight) -> Option<i64> {
        in_flight.oldest().map(|(offset, _)| offset.to_i64())
    }

    #[test]
    fn a_device_waits_for_its_own_request_and_for_no_other() {
        let mut in_flight = in_flight(&[1, 1, 1, 2, 3]);
        let (first, second) = (in_flight.begin(2).unwrap(), in_flight.begin(2).unwrap());
        assert_eq!([offsets(&first), offsets(&second)], [[0, 1], [3, 4]]);
        in_flight.end(second);
        assert!(in_flight.begin(2).is_none());
        assert_eq!(oldest(&in_flight), Some(0));
        in_flight.end(first);
        assert_eq!((offsets(&in_flight.begin(2).unwrap()), oldest(&in_flight)), (vec![2], Some(2)));
    }

    #[test]
    fn a_split_puts_no_device_in_both_halves() {
        let mut in_flight = in_flight(&[1, 2, 1, 3, 1]);
        let mut first = in_flight.begin(4).unwrap();
        let second = in_flight.split(&mut first).unwrap();
        assert_eq!((offsets(&first), offsets(&second)), (vec![0, 1], vec![3]));
        assert!(in_flight.begin(4).is_none());
        in_flight.end(first);
        assert_eq!(offsets(&in_flight.begin(4).unwrap()), [2, 4]);
    }

    #[test]
    fn parked_events_leave_room_up_to_a_bound_and_hold_the_sink_cursor() {
        let mut in_flight = in_flight(&[1; 10]);
        let request = in_flight.begin(1).unwrap();
        assert!(!in_flight.has_room(2));
        in_flight.park(&request);
        in_flight.add((10..FULL_EVENTS as i64 - 1).map(|offset| event(offset, 1)).collect());
        assert!(in_flight.has_room(2));
        in_flight.add(vec![event(FULL_EVENTS as i64, 1), event(FULL_EVENTS as i64 + 1, 1)]);
        in_flight.end(request);
        assert!(!in_flight.has_room(2) && in_flight.can_resume(2));
        assert_eq!(oldest(&in_flight), Some(1));
    }

    #[test]
    fn whatever_fails_each_event_that_is_not_deleted_is_settled_once_and_in_order() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let devices: Vec<u64> = (0..200).map(|_| random.random_range(0..5)).collect();
            let read = |offset: i64| event(offset, devices[offset as usize]);
            let (mut in_flight, mut requests, mut next) = (InFlight::default(), Vec::new(), 0);
            let (mut settled, mut deleted) = (Vec::new(), Vec::new());
            for _ in 0..20_000 {
                let chosen = random.random_range(0..requests.len().max(1));
                match random.random_range(0..6) {
                    0 if next < 200 && in_flight.has_room(8) => {
                        in_flight.add(vec![read(next)]);
                        next += 1;
                    }
                    1 => requests.extend(in_flight.begin(4)),
                    2 if in_flight.can_resume(8) => {
                        let wanted = in_flight.resume(4);
                        let (gone, kept): (Vec<_>, Vec<_>) =
                            wanted.iter().map(|(at, _)| at.to_i64()).partition(|at| at % 7 == 0);
                        deleted.extend(gone);
                        in_flight.restore(&wanted, kept.into_iter().map(read).collect());
                    }
                    _ if requests.is_empty() => {}
                    3 => in_flight.park(&requests[chosen]),
                    4 => {
                        let second = in_flight.split(&mut requests[chosen]);
                        requests.extend(second);
                    }
                    5 => {
                        settled.extend(offsets(&requests[chosen]));
                        in_flight.end(requests.swap_remove(chosen));
                    }
                    _ => {}
                }
            }
            for device in 0..5 {
                let is_own = |offset: &i64| devices[*offset as usize] == device;
                let expected = (0..200).filter(is_own).filter(|at| !deleted.contains(at));
                assert!(settled.iter().copied().filter(is_own).eq(expected), "seed {seed}");
            }
            assert!(in_flight.oldest().is_none() && in_flight.parked.is_empty(), "seed {seed}");
            assert_eq!(in_flight.waiting_bytes, 0);
        }
    }
}
