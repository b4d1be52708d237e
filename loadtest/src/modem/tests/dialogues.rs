//! The specifications' scenarios, with their numbers.

use burstline_directip::Coordinates;

use super::*;

/// A modem that takes the scenarios' long payloads.
fn bench(momsn: u16) -> Bench {
    Bench::new(|config| (config.model, config.momsn) = (Model::M9523, momsn))
}

fn load(bench: &mut Bench, len: usize) {
    bench.expect(&format!("AT+SBDWB={len}"), "READY");
    assert_eq!(bench.write(with_checksum(&payload(len))), b"\r\n0\r\n\r\nOK\r\n");
}

fn read(bench: &mut Bench, len: u16) {
    let message = with_checksum(&payload(len.into()));
    let expected = [&b"AT+SBDRB\r"[..], &len.to_be_bytes(), &message, b"\r\nOK\r\n"].concat();
    assert_eq!(bench.write("AT+SBDRB\r"), expected);
}

#[test]
fn a_message_is_sent() {
    let mut bench = bench(23);
    load(&mut bench, 351);
    bench.expect("AT+SBDI", "+SBDI: 1, 23, 0, -1, 0, 0|OK");
    bench.expect("AT+SBDD0", "0|OK");
    assert_eq!(bench.delivered(), [(0, 23, 0, payload(351))]);
}

#[test]
fn a_mailbox_check_fetches_the_first_of_three() {
    let mut bench = bench(498);
    (237..240).for_each(|mtmsn| bench.queue(mtmsn, &payload(561)));
    bench.expect("AT+SBDD0", "0|OK");
    bench.expect("AT+SBDI", "+SBDI: 0, 498, 1, 237, 561, 2|OK");
    read(&mut bench, 561);
    assert_eq!(bench.delivered(), [(0, 498, 237, vec![])]);
}

/// A scenario that both specifications have.
#[test]
fn one_session_sends_and_receives() {
    let mut bench = bench(2173);
    bench.queue(87, &payload(429));
    load(&mut bench, 351);
    bench.expect("AT+SBDI", "+SBDI: 1, 2173, 1, 87, 429, 0|OK");
    bench.expect("AT+SBDD0", "0|OK");
    read(&mut bench, 429);
    assert_eq!(bench.delivered(), [(0, 2173, 87, payload(351))]);
}

#[test]
fn a_modem_registers_is_rung_and_answers() {
    let mut bench = bench(22);
    bench.expect("AT+SBDMTA=1", "OK");
    bench.expect("AT+SBDREG?", "+SBDREG:0|OK");
    bench.expect("AT+SBDREG", "+SBDREG:2,0|OK");
    bench.expect("AT+SBDREG?", "+SBDREG:2|OK");
    (237..240).for_each(|mtmsn| bench.queue(mtmsn, &payload(90)));
    assert_eq!(bench.wait(0), "SBDRING");
    bench.expect("AT+SBDSX;+CRIS", "+SBDSX: 0, 23, 0, -1, 1, 0|+CRIS:000,001|OK");
    bench.expect("AT+SBDIXA", "+SBDIX: 0, 23, 1, 237, 90, 2|OK");
    read(&mut bench, 90);
    assert_eq!(bench.wait(60), "", "the answer cancels the second alert");
    bench.expect("AT+SBDSX", "+SBDSX: 0, 24, 1, 237, 0, 2|OK");

    bench.expect("AT+SBDDET", "+SBDDET:0,0|OK");
    bench.queue(240, b"unheard");
    assert_eq!(bench.wait(60), "");
}

#[test]
fn a_modem_that_has_moved_far_asks_to_register_or_does_so() {
    let mut bench = bench(0);
    let north = |bench: &mut Bench, latitude| {
        bench.change(|now| now.position = Coordinates::from_degrees(latitude, 0.0))
    };
    north(&mut bench, 0.0);
    bench.expect("AT+SBDIX", "+SBDIX: 0, 0, 0, 0, 0, 0|OK");
    bench.expect("AT+SBDAREG=2", "OK");
    assert_eq!([2.0, 2.1, 2.2].map(|latitude| north(&mut bench, latitude)), ["", "+AREG:0,0", ""]);
    bench.expect("AT+SBDREG", "+SBDREG:2,0|OK");

    bench.expect("AT+SBDAREG=1;+SBDAREG?", "+SBDAREG:1|OK");
    assert_eq!(north(&mut bench, 10.0), "+AREG:2,36");
    assert_eq!(bench.wait(180), "");
    bench.expect("AT+SBDIX", "+SBDIX: 35, 2, 2, 0, 0, 0|OK");
    assert_eq!(bench.wait(1), "+AREG:1,0");
}
