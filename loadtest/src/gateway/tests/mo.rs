//! Order, retries and loss of MO messages.

use burstline_directip::SessionStatus;

use super::*;

const HOUR: u64 = 3600;

fn with_retries(retries: Retries) -> Network {
    network(GatewayConfig { retries, ..GatewayConfig::default() })
}

fn momsns(headers: &[MoHeader]) -> Vec<u16> {
    headers.iter().map(|header| header.momsn).collect()
}

/// Simulates a server that is down for 13 hours, with one message every `period` seconds from
/// second 0, numbered from 1. Returns the dropped messages with their times and reasons, and the
/// messages that the server gets afterwards.
fn outage(retries: Retries, period: u64) -> (Vec<(u16, Time, MoLoss)>, Vec<u16>) {
    let mut network = with_retries(retries);
    for second in (0..13 * HOUR).step_by(period as usize) {
        network.refuse_until(at(second));
        network.check_mailbox(imei(0));
    }
    network.refuse_until(at(13 * HOUR));
    network.advance(network.gateway().next_attempt().unwrap());
    let delivered = momsns(&network.drain());
    assert_eq!(network.gateway().mo_backlog(), 0);
    let dropped = network.gateway().events().iter().filter_map(|event| match event.kind {
        EventKind::MoDropped { momsn, reason } => Some((momsn, event.time, reason)),
        _ => None,
    });
    (dropped.collect(), delivered)
}

#[test]
fn a_13_hour_outage_drops_each_message_on_its_twelfth_hour() {
    // Attempts fall at 486 s and then every 360 s, so the first after the outage is 126 s late.
    // By then the messages of the first 62 minutes are 12 hours old: 63 of them, counting minute 0.
    let (dropped, delivered) = outage(Retries::Backoff, 60);
    let expired = |momsn: u16| (momsn, at(u64::from(momsn - 1) * 60 + 12 * HOUR), MoLoss::Expired);
    assert_eq!(dropped, (1..=63).map(expired).collect::<Vec<_>>());
    assert_eq!(delivered, (64..=780).collect::<Vec<_>>());
}

#[test]
fn a_13_hour_outage_of_a_busy_fleet_keeps_the_newest_that_fit() {
    for (retries, period, capacity) in [(Retries::Backoff, 4, 10_000), (Retries::Cycle, 30, 1000)] {
        let (dropped, delivered) = outage(retries, period);
        let sent = (13 * HOUR / period) as u16;
        let pushed_out =
            |momsn: u16| (momsn, at(u64::from(momsn - 1 + capacity) * period), MoLoss::Overflow);
        assert_eq!(dropped, (1..=sent - capacity).map(pushed_out).collect::<Vec<_>>());
        assert_eq!(delivered, (sent - capacity + 1..=sent).collect::<Vec<_>>());
    }
}

#[test]
fn each_schedule_spaces_its_attempts_and_starts_over_after_a_success() {
    for (retries, gaps) in [
        (Retries::Backoff, &[1, 5, 10, 20, 30, 60, 120, 240, 360, 360, 360][..]),
        (Retries::Cycle, &[5, 15, 45, 5, 15, 45, 5]),
    ] {
        let mut network = with_retries(retries);
        for _ in 0..2 {
            network.check_mailbox(imei(0));
            let attempts = network.refuse_until(network.now() + Duration::from_hours(1));
            let seen: Vec<_> = attempts.windows(2).map(|pair| pair[1] - pair[0]).collect();
            assert_eq!(&seen[..gaps.len()], gaps);
            network.advance(network.gateway().next_attempt().unwrap());
            assert_eq!(network.drain().len(), 1);
        }
    }
}

#[test]
fn in_the_cycle_an_attempt_that_timed_out_is_followed_at_once() {
    let mut network = with_retries(Retries::Cycle);
    network.check_mailbox(imei(0));
    let (gateway, mut now) = (network.gateway_mut(), START);
    for seconds in [5, 15, 45, 5] {
        let limit = gateway.begin_attempt(now).unwrap().connect_timeout.unwrap();
        assert_eq!(limit.as_secs(), seconds);
        now = now + limit;
        gateway.finish_attempt(now, Err("timed out".to_owned()));
    }
}

#[test]
fn only_a_success_confirmation_lets_the_next_message_go() {
    let mut network = with_retries(Retries::Backoff);
    network.check_mailbox(imei(1));
    network.check_mailbox(imei(0));
    let mut frames = Vec::new();
    for reply in [&MoConfirmation::Failure.to_bytes()[..], &[], b"1\0\x04\x05\0\x01\x01"] {
        frames.push(network.attempt(Ok(reply)).unwrap().frame);
        assert_eq!(network.drain(), []);
        network.advance(network.gateway().next_attempt().unwrap());
    }
    assert!(frames.iter().all(|frame| *frame == frames[0]));
    let order: Vec<_> = network.drain().iter().map(|header| header.imei).collect();
    assert_eq!(order, [imei(1), imei(0)]);
}

#[test]
fn without_confirmation_a_message_is_delivered_once_it_is_written() {
    let mut network = with_retries(Retries::Backoff);
    network.gateway_mut().provision(imei(0), Profile { confirm: false, ..Profile::default() });
    network.check_mailbox(imei(0));
    network.check_mailbox(imei(1));
    assert!(!network.attempt(Ok(&[])).unwrap().confirm);
    assert!(network.attempt(Ok(&[])).unwrap().confirm);
    assert_eq!(network.gateway().mo_backlog(), 1);
}

#[test]
fn an_open_attempt_blocks_others_and_its_message_is_dropped_only_if_it_fails() {
    let success = MoConfirmation::Success.to_bytes();
    for (reply, dropped) in [(Ok(&success[..]), 0), (Err("reset".to_owned()), 1)] {
        let mut network = network(GatewayConfig { mo_capacity: Some(1), ..Default::default() });
        network.check_mailbox(imei(0));
        assert!(network.gateway_mut().begin_attempt(START).is_some());
        network.check_mailbox(imei(0));
        assert_eq!(network.gateway_mut().begin_attempt(START), None);
        network.gateway_mut().finish_attempt(START, reply);
        assert_eq!(network.gateway().events().totals().mo_dropped, dropped);
        network.advance(at(1));
        assert_eq!(momsns(&network.drain()), [2]);
    }
}

#[test]
fn a_failed_session_is_reported_without_its_payload() {
    let mut network = with_retries(Retries::Backoff);
    let lost = Trigger::new(imei(0)).payload("lost").status(SessionStatus::LINK_LOST);
    network.trigger(lost).unwrap();
    let frame = network.attempt(Ok(&[])).unwrap().frame;
    let message = MoFrame::parse(&frame).unwrap().message();
    assert_eq!((message.header.status, message.payload), (SessionStatus::LINK_LOST, None));
}

#[test]
fn a_device_that_is_not_provisioned_is_barred_and_no_server_hears_of_it() {
    let provisioning = Provisioning { others: None, ..Provisioning::default() };
    let mut network = network(GatewayConfig { provisioning, ..GatewayConfig::default() });
    assert_eq!(network.check_mailbox(imei(0)).header.status, SessionStatus::PROHIBITED);
    assert_eq!(network.drain(), []);
}

#[test]
fn only_the_latest_events_are_kept_and_all_are_counted() {
    let mut network = network(GatewayConfig { event_capacity: 2, ..GatewayConfig::default() });
    for index in 0..5 {
        network.check_mailbox(imei(index));
    }
    let kept: Vec<_> = network.gateway_mut().take_events().iter().map(|e| e.imei).collect();
    assert_eq!(kept, [Some(imei(3)), Some(imei(4))]);
    let totals = network.gateway().events().totals();
    assert_eq!((totals.sessions, totals.events_lost), (5, 3));
}
