//! MO messages from a running simulator to a server.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, SystemTime};

use burstline_directip::MoConfirmation;
use burstline_loadtest::fleet::FleetConfig;
use burstline_loadtest::gateway::{
    EventKind, MtLoss, Profile, SessionTimes, Simulator, SimulatorConfig, SimulatorError, Speed,
    Time, Trigger,
};
use burstline_loadtest::net::Io;

use super::rig::{PATIENCE, Server, dial, imei, read_to_close, request, simulator, status};

fn fast(server: &Server) -> SimulatorConfig {
    let mut config = SimulatorConfig::default();
    config.deliver_to = Some(server.address());
    config.speed = Speed::new(3600.0).unwrap();
    config
}

fn fleet_of(devices: u32, period: Duration) -> Option<FleetConfig> {
    let mut fleet = FleetConfig::default();
    fleet.devices = devices;
    fleet.period = period..=period;
    Some(fleet)
}

fn wall_clock() -> u64 {
    Time::from(SystemTime::now()).unix()
}

#[test]
fn a_message_comes_again_until_it_is_confirmed_and_only_then_the_next() {
    for io in [Io::Auto, Io::Poll] {
        let server = Server::new();
        let mut config = fast(&server);
        config.io = io;
        let simulator = Simulator::start(config).unwrap();
        let first = simulator.trigger(Trigger::new(imei()).payload("one")).unwrap().header;
        simulator.trigger(Trigger::new(imei()).payload("two")).unwrap();
        assert_eq!(server.receive().answer(MoConfirmation::Failure), first);
        assert_eq!(server.receive().header, first);
        assert_eq!(server.receive().confirm(), first);
        assert_eq!(server.receive().payload, b"two");
        assert_eq!(simulator.totals().mo_delivered, 1);
    }
}

#[test]
fn a_server_that_stays_silent_gets_the_message_again() {
    let server = Server::new();
    let mut config = fast(&server);
    config.timeout = Duration::from_millis(50);
    let simulator = Simulator::start(config).unwrap();
    simulator.trigger(Trigger::new(imei())).unwrap();
    let unanswered = server.receive();
    assert_eq!(server.receive().header, unanswered.header);
}

#[test]
fn without_confirmation_the_gateway_closes_first() {
    let server = Server::new();
    let simulator = Simulator::start(fast(&server)).unwrap();
    let mut profile = Profile::default();
    profile.confirm = false;
    simulator.provision(imei(), profile);
    simulator.trigger(Trigger::new(imei())).unwrap();
    assert_eq!(read_to_close(server.receive().stream), b"");
    let delivered = simulator.wait_for(PATIENCE, |e| e.kind == EventKind::MoDelivered { momsn: 1 });
    assert!(delivered.is_some());
}

#[test]
fn messages_wait_for_a_server_to_be_named_and_carry_the_mtmsn() {
    let simulator = simulator();
    assert_eq!(status(dial(simulator.address(), &request(9, imei()))), 1);
    let outcome = simulator.trigger(Trigger::new(imei())).unwrap();
    assert_eq!(outcome.received.unwrap().payload, b"hello");
    assert_eq!(simulator.mo_backlog(), 1);
    let server = Server::new();
    simulator.deliver_to(server.address()).unwrap();
    assert_eq!(server.receive().confirm().mtmsn, 1);
}

#[test]
fn session_times_follow_the_real_clock_at_any_speed_unless_asked_not_to() {
    for session_times in [SessionTimes::Wall, SessionTimes::Virtual] {
        let (server, before) = (Server::new(), wall_clock());
        let mut config = fast(&server);
        config.network.fleet = fleet_of(1, Duration::from_mins(5));
        config.session_times = session_times;
        let _simulator = Simulator::start(config).unwrap();
        let [first, _, last] = [(); 3].map(|()| u64::from(server.receive().confirm().time));
        match session_times {
            SessionTimes::Wall => assert!(before <= first && last <= wall_clock()),
            _ => assert_eq!(last - first, 600),
        }
    }
}

#[test]
fn skipping_a_week_sweeps_the_mt_queue() {
    let simulator = simulator();
    assert_eq!(status(dial(simulator.address(), &request(9, imei()))), 1);
    simulator.skip(Duration::from_hours(7 * 24));
    assert_eq!(simulator.mt_queue(imei()), []);
    let last = simulator.take_events().pop().unwrap();
    assert!(matches!(last.kind, EventKind::MtDropped { reason: MtLoss::Expired, .. }));
    assert_eq!(simulator.wait_for(Duration::ZERO, |_| true), None);
}

#[test]
fn at_an_impossible_speed_the_clock_slows_and_clients_are_still_served() {
    let mut config = SimulatorConfig::default();
    config.network.fleet = fleet_of(10_000, Duration::from_secs(1));
    config.speed = Speed::new(1e6).unwrap();
    let simulator = Simulator::start(config).unwrap();
    assert_eq!(status(dial(simulator.address(), &request(9, imei()))), 1);
    assert!(simulator.has_slowed());
}

#[test]
fn a_server_that_is_not_on_loopback_needs_permission() {
    let server = Server::new();
    let unspecified = SocketAddr::from((Ipv4Addr::UNSPECIFIED, server.address().port()));
    assert!(matches!(simulator().deliver_to(unspecified), Err(SimulatorError::Remote(_))));
}
