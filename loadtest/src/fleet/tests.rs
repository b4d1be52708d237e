use std::collections::{BTreeSet, HashSet};

use burstline_directip::MoFrame;

use super::*;
use crate::Share;

const NOW: u32 = 1_800_000_000;

fn fleet(change: impl FnOnce(&mut FleetConfig)) -> Fleet {
    let mut config = FleetConfig { devices: 10, ..FleetConfig::default() };
    change(&mut config);
    Fleet::new(config).unwrap()
}

fn rounds(mut fleet: Fleet, count: usize) -> Vec<Session> {
    let turns: Vec<_> = (0..count).flat_map(|_| fleet.devices()).collect();
    turns.into_iter().map(|device| fleet.report(device, NOW)).collect()
}

#[test]
fn the_seed_alone_decides_the_traffic() {
    let mut by_device = fleet(|c| c.seed = 7);
    let turns = by_device.devices().flat_map(|device| [device; 5]);
    let by_device: BTreeSet<_> = turns.map(|d| by_device.report(d, NOW).frame()).collect();
    let by_round = |seed| rounds(fleet(|c| c.seed = seed), 5).iter().map(Session::frame).collect();
    assert_eq!(by_device, by_round(7));
    assert!(by_device.is_disjoint(&by_round(8)));
}

#[test]
fn every_kind_of_session_parses_back() {
    let sessions = rounds(
        fleet(|c| {
            c.payloads = Payloads::OpenMetBuoyMix;
            c.mailbox_checks = Share::new(0.1).unwrap();
            c.failed_sessions = Share::new(0.2).unwrap();
            c.missing_locations = Share::new(0.3).unwrap();
        }),
        500,
    );
    for session in &sessions {
        assert_eq!(MoFrame::parse(&session.frame()).unwrap().message(), session.message());
    }
    let tenths = |is: fn(&Session) -> bool| (sessions.iter().filter(|s| is(s)).count() + 250) / 500;
    assert_eq!(tenths(|s| s.header.status.is_success() && s.payload.is_empty()), 1);
    assert_eq!(tenths(|s| !s.header.status.is_success() && s.payload.is_empty()), 2);
    assert_eq!(tenths(|s| s.location.is_none()), 3);
    let kinds: BTreeSet<_> = sessions.iter().filter_map(|s| s.payload.first().copied()).collect();
    assert_eq!(kinds, BTreeSet::from(*b"GTY"));
}

#[test]
fn momsn_wraps_to_zero() {
    let sessions = rounds(fleet(|c| (c.devices, c.first_momsn) = (1, Some(65_534))), 4);
    let momsns: Vec<_> = sessions.iter().map(|s| s.header.momsn).collect();
    assert_eq!(momsns, [65_534, 65_535, 0, 1]);
}

#[test]
fn a_failed_session_shares_its_momsn_with_the_next_and_is_no_duplicate() {
    let half = Share::new(0.5).unwrap();
    let sessions = rounds(fleet(|c| (c.devices, c.failed_sessions) = (1, half)), 200);
    for pair in sessions.windows(2) {
        let step = pair[1].header.momsn.wrapping_sub(pair[0].header.momsn);
        assert_eq!(step, u16::from(pair[0].header.status.is_success()));
    }
    let distinct: HashSet<_> = sessions.iter().map(|s| (s.header.momsn, s.header.time)).collect();
    assert_eq!(distinct.len(), 200);
}

#[test]
fn imeis_lead_back_to_their_devices() {
    let fleet = fleet(|_| {});
    let last = fleet.devices().last().unwrap();
    assert_eq!(fleet.imei(last).as_str(), "300234010000090");
    assert_eq!(fleet.find(fleet.imei(last)), Some(last));
    for stranger in ["300234010000100", "300234010000091", "300234000000000"] {
        assert_eq!(fleet.find(stranger.parse().unwrap()), None);
    }
}

#[test]
fn a_mailbox_check_leaves_the_schedule_alone() {
    let mut fleet = fleet(|_| {});
    let device = fleet.devices().next().unwrap();
    let first_due = fleet.next_due(device);
    let check = fleet.mailbox_check(device, NOW);
    assert_eq!((check.payload.len(), fleet.next_due(device)), (0, first_due));
    assert_eq!(fleet.report(device, NOW).header.momsn, check.header.momsn.wrapping_add(1));
    assert!(FleetConfig::default().period.contains(&(fleet.next_due(device) - first_due)));
}

#[test]
fn random_payloads_cover_their_range() {
    let sessions = rounds(fleet(|c| c.payloads = Payloads::Random(1958..=1960)), 10);
    let sizes: BTreeSet<_> = sessions.iter().map(|s| s.payload.len()).collect();
    assert_eq!(sizes, BTreeSet::from([1958, 1959, 1960]));
}

#[test]
fn impossible_fleets_are_refused() {
    let refusal = |change: fn(&mut FleetConfig)| {
        let mut config = FleetConfig::default();
        change(&mut config);
        Fleet::new(config).unwrap_err()
    };
    assert_eq!(refusal(|c| c.devices = 0), FleetError::Devices);
    assert_eq!(refusal(|c| c.devices = 1_000_001), FleetError::PrefixTooLong(1_000_000));
    assert_eq!(refusal(|c| c.imei_prefix = "+3".into()), FleetError::Prefix("+3".into()));
    assert_eq!(refusal(|c| c.payloads = Payloads::Random(1..=1961)), FleetError::PayloadSize);
    assert_eq!(refusal(|c| c.payloads = Payloads::Replay([].into())), FleetError::NoRecordings);
    assert_eq!(refusal(|c| c.period = Duration::ZERO..=Duration::ZERO), FleetError::Period);
}
