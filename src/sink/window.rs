//! The events that a sink has taken and not yet settled, and which may go next. No I/O, no clock.
//!
//! A device's events are in one [`Request`] at most, from [`Window::begin`] to [`Window::end`], so
//! they arrive in order however requests overtake each other or are repeated.

use std::collections::{BTreeMap, VecDeque};

use burstline_directip::Imei;
use foldhash::HashSet;

use super::backoff::Backoff;
use super::feed::Outgoing;
use crate::log::Position;
use crate::time::Time;

/// With this much waiting, no more is taken.
const FULL_BYTES: usize = 1 << 20;

/// A request takes no further event once it has this much.
const REQUEST_BYTES: usize = 512 << 10;

#[derive(Default)]
pub struct Window {
    waiting: VecDeque<Outgoing>,
    waiting_bytes: usize,
    /// The devices that are in a request.
    busy: HashSet<Imei>,
    /// What is waiting or in a request, and since when each is due.
    unsettled: BTreeMap<Position, Time>,
}

/// Events that go together. If they are refused, they go on in halves until the culprit is alone.
pub struct Request {
    events: Vec<Outgoing>,
    settled: usize,
    stride: usize,
    pub backoff: Backoff,
}

impl Window {
    pub fn add(&mut self, events: Vec<Outgoing>) {
        for event in events {
            self.unsettled.insert(event.position, event.due);
            self.waiting_bytes += event.json.len();
            self.waiting.push_back(event);
        }
    }

    /// Whether it takes more, given how many events may wait.
    pub fn has_room(&self, events: usize) -> bool {
        self.waiting.len() < events && self.waiting_bytes < FULL_BYTES
    }

    /// The first event that is not settled, which the bookmark must not pass.
    pub fn oldest(&self) -> Option<(Position, Time)> {
        self.unsettled.first_key_value().map(|(position, due)| (*position, *due))
    }

    /// The oldest events, `batch` at most, whose devices are free.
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
        let stride = events.len();
        (stride > 0).then(|| Request { events, settled: 0, stride, backoff: Backoff::default() })
    }

    /// Notes that [`Request::part`] is delivered or a dead letter. Returns the request if it has more.
    pub fn end(&mut self, mut request: Request) -> Option<Request> {
        for event in request.part() {
            self.unsettled.remove(&event.position);
        }
        request.settled += request.part().len();
        request.backoff.reset();
        if request.settled < request.events.len() {
            return Some(request);
        }
        for event in &request.events {
            self.busy.remove(&event.imei);
        }
        None
    }
}

impl Request {
    /// What is to be sent now.
    pub fn part(&self) -> &[Outgoing] {
        let rest = &self.events[self.settled..];
        &rest[..rest.len().min(self.stride)]
    }

    pub fn halve(&mut self) {
        self.stride = self.part().len().div_ceil(2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::{Id, Kind};

    /// Events at the positions 0, 1, 2 and so on.
    fn window(devices: &[u64]) -> Window {
        let event = |(position, device): (i64, &u64)| Outgoing {
            position: Position::from_i64(position),
            id: Id::random(),
            revision: 0,
            kind: Kind::Mo,
            customer: String::new(),
            imei: Imei::from_u64(300_234_990_000_000 + device).unwrap(),
            due: Time::default(),
            json: Box::default(),
        };
        let mut window = Window::default();
        window.add((0..).zip(devices).map(event).collect());
        window
    }

    fn positions(request: &Request) -> Vec<i64> {
        request.part().iter().map(|event| event.position.to_i64()).collect()
    }

    fn oldest(window: &Window) -> Option<i64> {
        window.oldest().map(|(position, _)| position.to_i64())
    }

    #[test]
    fn a_device_waits_for_its_own_request_and_for_no_other() {
        let mut window = window(&[1, 1, 1, 2, 3]);
        let (first, second) = (window.begin(2).unwrap(), window.begin(2).unwrap());
        assert_eq!([positions(&first), positions(&second)], [[0, 1], [3, 4]]);
        assert!(window.end(second).is_none() && window.begin(2).is_none());
        assert_eq!(oldest(&window), Some(0));
        window.end(first);
        assert_eq!((positions(&window.begin(2).unwrap()), oldest(&window)), (vec![2], Some(2)));
    }

    #[test]
    fn a_halved_request_keeps_its_devices_until_its_last_part() {
        let mut window = window(&[1, 1, 1, 1]);
        let mut request = window.begin(3).unwrap();
        request.halve();
        assert_eq!(positions(&request), [0, 1]);
        let rest = window.end(request).unwrap();
        assert_eq!((positions(&rest), oldest(&window)), (vec![2], Some(2)));
        assert!(window.begin(3).is_none() && window.end(rest).is_none());
        assert_eq!(positions(&window.begin(3).unwrap()), [3]);
    }
}
