//! Statuses, flags, priority, numbering and expiry of MT messages.

use burstline_directip::{MtFlags, MtLocation, Priority, SessionStatus};

use super::*;

const DAY: u64 = 86_400;
const CELL: Option<MtLocation> = Some(MtLocation::Cell { lac: 7, cell_id: 9 });

fn plain(id: u32) -> MtMessage<'static> {
    MtMessage::new(id, imei(0), b"payload")
}

fn flagged(id: u32, flags: MtFlags) -> MtMessage<'static> {
    MtMessage { flags, ..plain(id) }
}

fn ranked(id: u32, level: u8) -> MtMessage<'static> {
    MtMessage { priority: Priority::new(level), ..flagged(id, MtFlags::HIGH_PRIORITY) }
}

fn bare(flags: MtFlags) -> MtMessage<'static> {
    MtMessage::without_payload(1, imei(0), flags)
}

fn with_profile(profile: Profile) -> Network {
    network(GatewayConfig { provisioning: Provisioning::everyone(profile), ..Default::default() })
}

fn usual() -> Network {
    with_profile(Profile::default())
}

fn dropped(network: &Network) -> Vec<(u32, MtLoss)> {
    let events = network.gateway().events().iter();
    let dropped = events.filter_map(|event| match &event.kind {
        EventKind::MtDropped { mt, reason } => Some((mt.client_message_id, *reason)),
        _ => None,
    });
    dropped.collect()
}

fn rings(network: &Network) -> usize {
    network.gateway().events().iter().filter(|event| event.kind == EventKind::Rung).count()
}

#[test]
fn fifty_payloads_get_their_position_and_the_next_is_refused() {
    let mut network = usual();
    for id in 1..=50 {
        let confirmation = network.confirm(&encode(plain(100 + id)));
        assert_eq!(confirmation.status.queue_position(), Some(id as u16));
        assert_eq!((confirmation.client_message_id, confirmation.auto_id), (100 + id, id));
        assert_eq!(confirmation.imei, imei(0));
    }
    let refusal = network.confirm(&encode(plain(151)));
    assert_eq!((i16::from(refusal.status), refusal.auto_id), (-5, 0));
    assert_eq!(network.send(flagged(1, MtFlags::HIGH_PRIORITY)), -5);
    assert_eq!(network.send(MtMessage::new(1, imei(1), b"other")), 1);
    network.check_mailbox(imei(0));
    assert_eq!(network.send(plain(151)), 50);
    assert_eq!(network.send(flagged(152, MtFlags::FLUSH)), 1);
}

#[test]
fn a_malformed_request_gets_its_status_and_changes_nothing() {
    let mut network = usual();
    network.send(plain(1));
    let flush = |message: MtMessage<'_>| {
        encode(MtMessage { flags: message.flags | MtFlags::FLUSH, ..message })
    };
    let mut bad_imei = flush(plain(2));
    bad_imei[12] = b'x';
    for (frame, status) in [
        (bad_imei, -1),
        (flush(MtMessage::new(2, imei(0), &[0; 1891])), -3),
        (encode(bare(MtFlags::NONE)), -4),
        (flush(flagged(2, MtFlags::RING)), -7),
        (flush(bare(MtFlags::ASSIGN_MTMSN)), -7),
        (flush(MtMessage { location: CELL, ..plain(2) }), -7),
        (flush(plain(2))[..30].to_vec(), -7),
        (b"hello".to_vec(), -7),
        (flush(flagged(0, MtFlags::ASSIGN_MTMSN)), -11),
        (flush(flagged(65_536, MtFlags::ASSIGN_MTMSN)), -11),
    ] {
        assert_eq!(i16::from(network.confirm(&frame).status), status, "{frame:02x?}");
    }
    assert_eq!(network.queued_ids(imei(0)), [1]);
    assert_eq!(network.send(MtMessage::new(2, imei(0), &[0; 1890])), 2);
}

#[test]
fn an_unlisted_device_is_unknown() {
    let provisioning = Provisioning { others: None, ..Provisioning::default() };
    let mut network = network(GatewayConfig { provisioning, ..GatewayConfig::default() });
    assert_eq!(network.send(plain(1)), -2);
    network.gateway_mut().provision(imei(0), Profile::default());
    assert_eq!(network.send(plain(1)), 1);
}

#[test]
fn a_full_gateway_is_out_of_resources_until_a_payload_leaves() {
    let mut network = network(GatewayConfig { mt_capacity: 1, ..GatewayConfig::default() });
    let other = MtMessage::new(1, imei(1), b"other");
    assert_eq!([network.send(plain(1)), network.send(other)], [1, -6]);
    network.send(bare(MtFlags::FLUSH));
    assert_eq!([network.send(other), network.send(plain(1))], [1, -6]);
    network.check_mailbox(imei(1));
    assert_eq!([network.send(other), network.send(plain(1))], [1, -6]);
    network.advance(at(7 * DAY));
    assert_eq!(network.send(plain(1)), 1);
}

#[test]
fn only_a_listed_source_may_send() {
    for (allowed, status) in [("127.0.0.2", -10), ("127.0.0.1", 1), ("::ffff:127.0.0.1", 1)] {
        let mt_sources = Some(vec![allowed.parse().unwrap()]);
        let mut network = network(GatewayConfig { mt_sources, ..GatewayConfig::default() });
        assert_eq!(network.send(plain(1)), status);
    }
}

#[test]
fn a_ring_needs_alerts_on_and_a_known_location_unless_it_is_forced() {
    let mut silent = with_profile(Profile { ring_alerts: false, ..Profile::default() });
    assert_eq!(silent.send(plain(1)), 1);
    assert_eq!(silent.send(bare(MtFlags::RING | MtFlags::FLUSH)), -8);
    assert_eq!((rings(&silent), silent.queued_ids(imei(0))), (0, vec![1]));
    assert_eq!((silent.send(bare(MtFlags::FORCE_RING)), rings(&silent)), (0, 1));

    let mut lost = with_profile(Profile { attached: false, ..Profile::default() });
    assert_eq!([lost.send(bare(MtFlags::RING)), lost.send(plain(1))], [-9, 1]);
    assert_eq!(rings(&lost), 0);
    let find = MtMessage { location: CELL, ..bare(MtFlags::RING | MtFlags::UPDATE_LOCATION) };
    assert_eq!([lost.send(find), lost.send(bare(MtFlags::RING)), lost.send(plain(2))], [0, 0, 2]);
    assert_eq!(rings(&lost), 3);
}

#[test]
fn a_flush_empties_one_queue_before_its_own_payload_joins() {
    let mut network = usual();
    network.send(MtMessage::new(9, imei(1), b"other"));
    network.send(plain(1));
    assert_eq!(network.send(flagged(2, MtFlags::FLUSH)), 1);
    assert_eq!(network.send(bare(MtFlags::FLUSH)), 0);
    assert_eq!(dropped(&network), [(1, MtLoss::Flushed), (2, MtLoss::Flushed)]);
    assert_eq!(network.queued_ids(imei(1)), [9]);
}

#[test]
fn a_priority_overtakes_lower_ones_only_and_the_bare_flag_overtakes_all() {
    let mut network = usual();
    let messages = [plain(1), ranked(2, 3), ranked(3, 3), ranked(4, 1), ranked(5, 5), ranked(6, 1)];
    assert_eq!(messages.map(|message| network.send(message)), [1, 1, 2, 1, 5, 2]);
    assert_eq!(network.send(flagged(7, MtFlags::HIGH_PRIORITY)), 1);
    let mtmsns: Vec<_> = (0..8).map(|_| network.check_mailbox(imei(0)).header.mtmsn).collect();
    assert_eq!(mtmsns, [7, 4, 6, 2, 3, 1, 5, 0]);
}

#[test]
fn in_a_full_queue_a_priority_bumps_the_oldest_of_the_lowest() {
    let mut network = usual();
    for id in 1..=50 {
        network.send(ranked(id, if id <= 10 { 2 } else { 4 }));
    }
    let statuses = [ranked(51, 5), ranked(52, 4), ranked(53, 1)].map(|new| network.send(new));
    assert_eq!(statuses, [-5, 50, 1]);
    assert_eq!(dropped(&network), [(11, MtLoss::Bumped), (12, MtLoss::Bumped)]);
    assert_eq!(network.queued_ids(imei(0)).len(), 50);
}

#[test]
fn an_assigned_mtmsn_leaves_the_devices_own_count_alone() {
    let mut network = usual();
    for message in [plain(7), flagged(40_000, MtFlags::ASSIGN_MTMSN), plain(8)] {
        network.send(message);
        network.check_mailbox(imei(0));
    }
    network.send(MtMessage::new(9, imei(1), b"other"));
    network.check_mailbox(imei(1));
    let mtmsns: Vec<_> = network.drain().iter().map(|header| header.mtmsn).collect();
    assert_eq!(mtmsns, [1, 40_000, 2, 1]);
}

#[test]
fn the_mtmsn_wraps_to_one() {
    let mut network = network(GatewayConfig { event_capacity: 0, ..GatewayConfig::default() });
    let frame = encode(flagged(1, MtFlags::FLUSH));
    for _ in 0..65_536 {
        network.receive_mt(CLIENT, &frame, None);
    }
    assert_eq!(network.check_mailbox(imei(0)).header.mtmsn, 1);
}

#[test]
fn only_statuses_0_and_2_hand_a_payload_over() {
    let expected = [(0, 1), (1, 1), (2, 1), (10, 1), (12, 0), (13, 1), (14, 1), (15, 0)];
    for (status, mtmsn) in expected {
        let mut network = usual();
        network.send(plain(1));
        let outcome = network.trigger(Trigger::new(imei(0)).status(status.into())).unwrap();
        let taken = matches!(status, 0 | 2);
        assert_eq!(outcome.received.map(|mt| mt.payload), taken.then(|| b"payload".to_vec()));
        assert_eq!((outcome.header.mtmsn, outcome.waiting), (mtmsn, usize::from(!taken)));
        assert_eq!(network.drain(), [outcome.header]);
    }
}

#[test]
fn a_payload_too_large_for_the_modem_blocks_the_queue() {
    let mut network = with_profile(Profile { max_mt_payload: 270, ..Profile::default() });
    for (id, len) in [(1, 270), (2, 271), (3, 1)] {
        network.send(MtMessage::new(id, imei(0), &vec![0; len]));
    }
    let sessions = [(); 3].map(|()| network.check_mailbox(imei(0)).header);
    let blocked = (SessionStatus::MT_TOO_LARGE, 2);
    let first = (SessionStatus::COMPLETED, 1);
    assert_eq!(sessions.map(|header| (header.status, header.mtmsn)), [first, blocked, blocked]);
}

#[test]
fn the_daily_sweep_takes_a_whole_queue_for_one_payload_over_five_days_old() {
    let mut network = usual();
    network.advance(at(3600));
    network.send(plain(1));
    network.advance(at(5 * DAY));
    network.send(ranked(2, 1));
    network.send(MtMessage::new(3, imei(1), b"young"));
    network.advance(at(6 * DAY + 373));
    assert_eq!(dropped(&network), []);
    network.advance(at(8 * DAY));
    assert_eq!(dropped(&network), [(2, MtLoss::Expired), (1, MtLoss::Expired)]);
    let last = network.gateway().events().iter().next_back().unwrap();
    assert_eq!(last.time.to_string(), "2024-10-10T00:06:14Z");
    assert_eq!(network.queued_ids(imei(1)), [3]);
}

#[test]
fn with_no_lifetime_a_payload_waits_for_good() {
    let mut network = network(GatewayConfig { mt_lifetime: None, ..GatewayConfig::default() });
    network.send(plain(1));
    network.advance(at(400 * DAY));
    assert_eq!(network.queued_ids(imei(0)), [1]);
}
