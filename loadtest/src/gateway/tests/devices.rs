//! Tests of when devices make sessions, and how they number them.

use std::collections::BTreeSet;

use burstline_directip::SessionStatus;

use super::*;
use crate::fleet::FleetConfig;

fn with_fleet(period: Duration, answering: Answering) -> Network {
    let fleet = FleetConfig { devices: 3, period: period..=period, ..FleetConfig::default() };
    Network::new(NetworkConfig { fleet: Some(fleet), answering, ..Default::default() }, START)
        .unwrap()
}

#[test]
fn a_fleet_reports_the_same_however_the_clock_is_moved() {
    let mut at_once = with_fleet(Duration::from_mins(10), Answering::Nobody);
    let mut by_steps = at_once.clone();
    at_once.advance(at(3600));
    (1..=3600).for_each(|second| by_steps.advance(at(second)));
    let headers = at_once.drain();
    assert_eq!(headers, by_steps.drain());
    assert_eq!(headers.len(), 3 * 6);
    assert!(headers.is_sorted_by_key(|header| (header.time, header.cdr)));
    assert!(headers.windows(4).all(|four| four[3].time - four[0].time == 600));
}

#[test]
fn a_payload_goes_with_the_next_report_of_its_device() {
    let mut network = with_fleet(Duration::from_mins(10), Answering::Nobody);
    network.send(MtMessage::new(1, imei(2), b"hello"));
    network.advance(at(1200));
    let own = network.drain().into_iter().filter(|header| header.imei == imei(2));
    assert_eq!(own.map(|header| header.mtmsn).collect::<Vec<_>>(), [1, 0]);
}

#[test]
fn a_device_that_answers_rings_calls_until_its_queue_is_empty() {
    for (answering, callers) in [
        (Answering::Nobody, &[][..]),
        (Answering::Fleet, &[imei(0)]),
        (Answering::Everybody, &[imei(0), imei(99)]),
    ] {
        let mut network = with_fleet(Duration::from_hours(10_000), answering);
        for device in [imei(0), imei(99), imei(0), imei(99)] {
            network.send(MtMessage::new(1, device, b"hello"));
        }
        network.advance(at(60));
        let seen: Vec<_> = network.drain().iter().map(|h| (h.time, h.imei, h.mtmsn)).collect();
        let round = |n: u16| callers.iter().map(move |c| (at(5 * u64::from(n)).on_wire(), *c, n));
        assert_eq!(seen, round(1).chain(round(2)).collect::<Vec<_>>());
    }
}

#[test]
fn triggered_and_scheduled_sessions_share_one_count_that_failures_do_not_move() {
    for device in [imei(0), imei(99)] {
        let mut network = with_fleet(Duration::from_mins(10), Answering::Nobody);
        for round in 1..=2 {
            network.advance(at(round * 600));
            for _ in 0..2 {
                network.trigger(Trigger::new(device).status(SessionStatus::LINK_LOST)).unwrap();
            }
            network.check_mailbox(device);
        }
        let mut own = network.drain();
        own.retain(|header| header.imei == device);
        for pair in own.windows(2) {
            let step = pair[0].status.is_success().into();
            assert_eq!(pair[1].momsn, pair[0].momsn.wrapping_add(step));
        }
        let distinct: BTreeSet<_> = own.iter().map(|header| (header.momsn, header.time)).collect();
        assert_eq!(distinct.len(), own.len());
    }
}

#[test]
fn a_trigger_sets_the_session_time_and_refuses_what_no_modem_could_send() {
    let mut network = network(GatewayConfig::default());
    network.check_mailbox(imei(0));
    assert_eq!(network.trigger(Trigger::new(imei(0)).time(7)).unwrap().header.time, 7);
    assert!(network.trigger(Trigger::new(imei(0)).payload([0; 1960])).is_ok());
    assert!(network.trigger(Trigger::new(imei(0)).payload([0; 1961])).is_err());
    assert_eq!(network.gateway().mo_backlog(), 3);
}
