//! Tests of registration and ring alerts.

use burstline_directip::{MtFlags, SessionStatus};

use super::*;

fn rings(network: &mut Network) -> Vec<u64> {
    network.advance(at(1000));
    let rings = network.gateway().events().iter().filter(|event| event.kind == EventKind::Rung);
    rings.map(|event| event.time.since(START).as_secs()).collect()
}

fn sent_at(seconds: &[u64]) -> Network {
    let mut network = network(GatewayConfig::default());
    for &second in seconds {
        network.advance(at(second));
        network.send(MtMessage::new(1, imei(0), b"hello"));
    }
    network
}

#[test]
fn a_payload_rings_twice_unless_it_follows_hard_on_another() {
    assert_eq!(rings(&mut sent_at(&[0])), [0, 20]);
    assert_eq!(rings(&mut sent_at(&[0, 9, 18])), [0, 20]);
    assert_eq!(rings(&mut sent_at(&[0, 10, 100])), [0, 10, 30, 100, 120]);

    let mut asked = sent_at(&[]);
    asked.send(MtMessage::without_payload(1, imei(0), MtFlags::RING));
    assert_eq!(rings(&mut asked), [0]);
}

#[test]
fn an_answer_a_detach_or_an_empty_queue_cancels_the_second_ring() {
    for (payloads, kind, expected) in [
        (&[0, 0][..], SessionKind::Attaching, &[0, 20][..]),
        (&[0, 0], SessionKind::Answering, &[0]),
        (&[0, 0], SessionKind::Detach, &[0]),
        (&[0], SessionKind::Attaching, &[0]),
    ] {
        let mut network = sent_at(payloads);
        network.trigger(Trigger::new(imei(0)).kind(kind)).unwrap();
        assert_eq!(rings(&mut network), expected, "{kind:?}");
    }
}

#[test]
fn only_a_session_that_succeeds_attaches_or_detaches() {
    let mut network = sent_at(&[]);
    for (kind, status, ring_status) in [
        (SessionKind::Detaching, SessionStatus::LINK_LOST, 0),
        (SessionKind::Detaching, SessionStatus::COMPLETED, -9),
        (SessionKind::Plain, SessionStatus::COMPLETED, -9),
        (SessionKind::Register, SessionStatus::COMPLETED, 0),
    ] {
        network.trigger(Trigger::new(imei(0)).kind(kind).status(status)).unwrap();
        let ring = MtMessage::without_payload(1, imei(0), MtFlags::RING);
        assert_eq!(network.send(ring), ring_status, "{kind:?}");
    }
}

#[test]
fn a_registration_moves_no_message() {
    let mut network = sent_at(&[0]);
    let trigger = Trigger::new(imei(0)).kind(SessionKind::Register).payload("unsent");
    let outcome = network.trigger(trigger).unwrap();
    assert_eq!((outcome.header.mtmsn, outcome.received, outcome.waiting), (0, None, 1));
    let frame = network.attempt(Ok(&[])).unwrap().frame;
    assert_eq!(MoFrame::parse(&frame).unwrap().message().payload, None);
}
