//! Decides when the next message starts, and from which device.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::Notify;

use super::delivery::MoSender;
use super::pacer::Pacer;
use super::tally::Tally;
use super::{Clock, LoadConfig, Outage, Outcome, Shared};
use crate::fleet::{DeviceId, Fleet};
use crate::net::Driver;

/// The state of a run, shared by the dispatcher and the task of each message in flight.
struct Run {
    config: LoadConfig,
    sender: MoSender,
    tally: RefCell<Tally>,
    /// Devices with something to send and nothing in flight, the longest idle first.
    idle: RefCell<VecDeque<DeviceId>>,
    in_flight: Cell<u32>,
    message_ended: Notify,
}

pub(super) async fn run(
    config: LoadConfig,
    fleet: Fleet,
    driver: Driver,
    pacer: Pacer,
    shared: Arc<Shared>,
) -> Outcome {
    let run = Rc::new(Run {
        sender: MoSender::new(&config, driver, Arc::clone(&shared)),
        idle: RefCell::new(fleet.devices().collect()),
        tally: RefCell::new(Tally::new(&config, Arc::clone(&shared))),
        in_flight: Cell::new(0),
        message_ended: Notify::new(),
        config,
    });
    tokio::select! {
        biased;
        () = shared.stop.notified() => {}
        () = dispatch(&run, fleet, pacer) => {}
    }
    while run.in_flight.get() > 0 {
        run.message_ended.notified().await;
    }
    run.tally.borrow_mut().close(&run.config, driver, run.sender.faults())
}

async fn dispatch(run: &Rc<Run>, mut fleet: Fleet, pacer: Pacer) {
    let config = &run.config;
    let start = run.tally.borrow().start;
    let planned = config.planned_messages();
    let last_start = config.duration().map(|duration| match config.faults.outage {
        _ if config.rate.is_none() => start + duration,
        None => start + duration + config.catch_up,
        Some(outage) => start + duration.max(outage.after + outage.length) + config.catch_up,
    });
    // The server blocked the run until this instant, so earlier lateness is not the generator's
    // lag.
    let mut unblocked = start;

    for number in 0..planned.unwrap_or(u64::MAX) {
        let due = config.rate.map(|rate| start + due_after(number, rate, config.faults.outage));
        if let Some(due) = due {
            pacer.sleep_until(due).await;
        }
        let device = loop {
            if let Some(device) = run.free_device() {
                break device;
            }
            run.message_ended.notified().await;
            unblocked = Instant::now();
        };
        let now = Instant::now();
        if last_start.is_some_and(|last| now >= last) {
            run.tally.borrow_mut().unsent = planned.map_or(0, |planned| planned - number);
            return;
        }
        run.launch(&mut fleet, device, due.unwrap_or(now), unblocked);
    }
}

impl Run {
    fn free_device(&self) -> Option<DeviceId> {
        let has_room = self.in_flight.get() < self.config.connections;
        has_room.then(|| self.idle.borrow_mut().pop_front()).flatten()
    }

    /// Sends the device's next message on a task of its own. Its latency counts from `due`.
    fn launch(
        self: &Rc<Self>,
        fleet: &mut Fleet,
        device: DeviceId,
        due: Instant,
        unblocked: Instant,
    ) {
        let time = match self.config.clock {
            Clock::Wall => Timestamp::now().as_second() as u32,
            Clock::Scheduled(first) => first.wrapping_add(fleet.next_due(device).as_secs() as u32),
        };
        let session = fleet.report(device, time);
        // A fixed quota keeps the set of messages the same whatever order replies come in.
        let has_more = self.config.planned_messages().is_none_or(|planned| {
            let rounds = u64::from(fleet.reports(device));
            rounds * u64::from(self.config.fleet.devices) + u64::from(device.index()) < planned
        });
        let in_flight_id = self.tally.borrow_mut().open(&session);
        self.in_flight.set(self.in_flight.get() + 1);

        let run = Rc::clone(self);
        tokio::task::spawn_local(async move {
            if run.config.rate.is_some() {
                run.tally.borrow_mut().record_lag(due.max(unblocked).elapsed());
            }
            let delivery = run.sender.deliver(&session).await;
            run.tally.borrow_mut().record_outcome(in_flight_id, due, delivery);
            if has_more {
                run.idle.borrow_mut().push_back(device);
            }
            run.in_flight.set(run.in_flight.get() - 1);
            run.message_ended.notify_one();
        });
    }
}

/// When an open loop's message is due, counted from the start of the run.
fn due_after(number: u64, rate: f64, outage: Option<Outage>) -> Duration {
    let due = Duration::from_secs_f64(number as f64 / rate);
    match outage {
        Some(Outage { after, length }) if due >= after => due.max(after + length),
        _ => due,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_releases_its_messages_together_and_leaves_the_rest_alone() {
        let outage = Outage { after: Duration::from_secs(2), length: Duration::from_secs(3) };
        let due = (0..8).map(|number| due_after(number, 1.0, Some(outage)).as_secs());
        assert_eq!(due.collect::<Vec<_>>(), [0, 1, 5, 5, 5, 5, 6, 7]);
    }
}
