//! Tests of the MT port as a client sees it, with and without faults.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use burstline_directip::{MtConfirmation, MtMessage};
use burstline_loadtest::Share;
use burstline_loadtest::gateway::{
    EventKind, MtFault, Simulator, SimulatorConfig, SimulatorError, Trigger,
};
use burstline_loadtest::net::Io;

use super::rig::{PATIENCE, Server, dial, imei, read_to_close, request, simulator, status};

/// The reply to request 6 under a fault, and whether its payload was queued.
fn under(fault: MtFault) -> (Vec<u8>, bool) {
    let simulator = simulator();
    simulator.misbehave_once(fault);
    let reply = read_to_close(dial(simulator.address(), &request(6, imei())));
    (reply, !simulator.mt_queue(imei()).is_empty())
}

fn hang(simulator: &Simulator) -> TcpStream {
    simulator.misbehave_once(MtFault::Hang);
    let stream = dial(simulator.address(), &request(6, imei()));
    simulator.wait_for(PATIENCE, |event| matches!(event.kind, EventKind::MtQueued(_))).unwrap();
    stream
}

#[test]
fn a_request_may_come_in_pieces_and_is_kept_as_it_came() {
    let simulator = simulator();
    let sent = request(6, imei());
    let mut stream = dial(simulator.address(), &[]);
    stream.set_nodelay(true).unwrap();
    for piece in sent.chunks(2) {
        stream.write_all(piece).unwrap();
        std::thread::sleep(Duration::from_millis(1));
    }
    assert_eq!(status(stream), 1);
    let first = simulator.take_events().remove(0);
    assert!(matches!(first.kind, EventKind::MtReceived { frame, .. } if frame == sent));
}

#[test]
fn a_request_that_is_foreign_cut_short_or_huge_is_answered() {
    let simulator = simulator();
    let address = simulator.address();
    drop(dial(address, &[]));
    assert_eq!(status(dial(address, b"GET / HTTP/1.1\r\n\r\n")), -7);
    let cut_short = dial(address, &request(6, imei())[..30]);
    cut_short.shutdown(Shutdown::Write).unwrap();
    assert_eq!(status(cut_short), -7);
    let mut huge = Vec::new();
    MtMessage::new(6, imei(), &[0; 65_000]).encode(&mut huge).unwrap();
    assert_eq!(status(dial(address, &huge)), -3);
    assert_eq!((simulator.totals().mt_received, simulator.totals().mt_queued), (3, 0));
}

#[test]
fn a_client_that_stalls_is_sent_away() {
    let mut config = SimulatorConfig::default();
    config.timeout = Duration::from_millis(300);
    let simulator = Simulator::start(config).unwrap();
    assert_eq!(status(dial(simulator.address(), &[1, 0])), -7);
}

#[test]
fn any_status_can_be_forced_and_queues_nothing() {
    let simulator = simulator();
    for forced in -11..=50_i16 {
        simulator.misbehave_once(MtFault::Status(forced.into()));
        assert_eq!(status(dial(simulator.address(), &request(6, imei()))), forced);
    }
    assert_eq!(status(dial(simulator.address(), &request(6, imei()))), 1);
}

#[test]
fn each_fault_spoils_the_reply_in_its_own_way() {
    let good = read_to_close(dial(simulator().address(), &request(6, imei())));
    assert_eq!(under(MtFault::Discard), (Vec::new(), false));
    assert_eq!(under(MtFault::Close), (Vec::new(), true));
    assert_eq!(under(MtFault::Truncated), (good[..15].to_vec(), true));
    assert_eq!(under(MtFault::Pieces), (good.clone(), true));
    assert_eq!(under(MtFault::Delay(Duration::from_millis(5))), (good, true));
    assert!(under(MtFault::Garbage).0.starts_with(b"HTTP"));
    let echo = |fault| {
        let confirmation = MtConfirmation::parse(&under(fault).0).unwrap();
        (confirmation.client_message_id, confirmation.imei.to_imei().unwrap() == imei())
    };
    assert_eq!(echo(MtFault::WrongId), (7, true));
    assert_eq!(echo(MtFault::WrongImei), (6, false));
}

#[test]
fn a_standing_fault_hits_its_share_until_it_is_cancelled() {
    let simulator = simulator();
    let refusals = || {
        let statuses = (0..200).map(|id| status(dial(simulator.address(), &request(id, imei()))));
        statuses.filter(|status| *status == -6).count()
    };
    simulator.misbehave(MtFault::Status((-6).into()), Share::new(0.5).unwrap());
    let hit = refusals();
    assert!((70..=130).contains(&hit), "{hit}");
    simulator.behave();
    assert_eq!(refusals(), 0);
}

#[test]
fn a_connection_that_hangs_holds_up_no_other() {
    let simulator = simulator();
    let mut hung = hang(&simulator);
    assert_eq!(status(dial(simulator.address(), &request(7, imei()))), 2);
    hung.set_nonblocking(true).unwrap();
    assert_eq!(hung.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    assert_eq!(simulator.connections().peak, 2);
}

#[test]
fn an_outage_refuses_connections_and_keeps_port_and_queues() {
    let simulator = simulator();
    for position in 1..=2 {
        simulator.set_listening(false).unwrap();
        let refusal = TcpStream::connect(simulator.address()).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);
        simulator.set_listening(true).unwrap();
        assert_eq!(status(dial(simulator.address(), &request(6, imei()))), position);
    }
}

#[test]
fn dropping_the_simulator_closes_connections_that_hang_in_either_direction() {
    for io in [Io::Auto, Io::Poll] {
        let server = Server::new();
        let mut config = SimulatorConfig::default();
        config.io = io;
        config.deliver_to = Some(server.address());
        config.timeout = 10 * PATIENCE;
        let simulator = Simulator::start(config).unwrap();
        let hung = hang(&simulator);
        simulator.trigger(Trigger::new(imei())).unwrap();
        let unanswered = server.receive().stream;
        drop(simulator);
        for mut stream in [hung, unanswered] {
            let end = stream.read(&mut [0]).map_err(|error| error.kind());
            assert!(matches!(end, Ok(0) | Err(ErrorKind::ConnectionReset)), "{end:?}");
        }
    }
}

#[test]
fn a_port_that_is_taken_is_an_error() {
    let first = simulator();
    let mut config = SimulatorConfig::default();
    config.listen = first.address();
    let second = Simulator::start(config);
    assert!(matches!(second, Err(SimulatorError::Listen(..))));
}
