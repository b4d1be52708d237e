//! Each command, and the line that carries it.

use burstline_directip::Coordinates;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

#[test]
fn the_commands_that_drivers_open_with_are_answered() {
    let mut bench = Bench::new(|config| config.epoch = Time::from_unix(START.unix() - 9));
    for (command, answer) in [
        ("AT", "OK"),
        ("at&f0 e1v1q0&k0&d2&w0&y0", "OK"),
        ("AT+CGSN", "304050607080903|OK"),
        ("AT+CGMI;+CGMM", "Iridium|IRIDIUM 9603|OK"),
        (
            "AT+CGMR",
            concat!("Call Processor Version: burstline-", env!("CARGO_PKG_VERSION"), "|OK"),
        ),
        ("ATI3", concat!("burstline-", env!("CARGO_PKG_VERSION"), "|OK")),
        ("AT+CSQ", "+CSQ:5|OK"),
        ("AT+CCLK?", "+CCLK:27/01/15,08:00:00|OK"),
        ("AT-MSSTM", "-MSSTM: 00000064|OK"),
        ("AT+CRISX", "+CRISX:000,000,00000000|OK"),
        ("AT+SBDGW", "+SBDGW:Non-EMSS|OK"),
        ("AT+SBDMTA?;+SBDMTA=?;+SBDAREG=?", "+SBDMTA:1|+SBDMTA:(0-1)|+SBDAREG:(0-2)|OK"),
        ("AT+CSQ;+NONSENSE;+CSQ", "+CSQ:5|ERROR"),
    ] {
        bench.expect(command, answer);
    }
    let too_long = format!("AT{}", "E1".repeat(100));
    for command in ["ATE2", "AT&K1", "AT+SBDD3", "AT+SBDWB", "AT+CIER=2", "AT!", &too_long] {
        bench.expect(command, "ERROR");
    }
}

#[test]
fn the_position_is_given_in_kilometres_from_the_centre_of_the_earth() {
    let mut bench = Bench::new(|config| config.epoch = Time::from_unix(START.unix() - 9));
    bench.expect("AT-MSGEO", "-MSGEO: 0,0,0,00000064|OK");
    for (north, east, grid) in [(0.0, 0.0, "6376,0,0"), (-30.0, -120.0, "-2760,-4784,-3188")] {
        bench.change(|now| now.position = Coordinates::from_degrees(north, east));
        for command in ["AT-MSGEO", "AT-MSGEOS"] {
            bench.expect(command, &format!("-MSGEO: {grid},00000064|OK"));
        }
    }
}

#[test]
fn echo_quiet_and_verbose_shape_the_answer_and_can_be_stored() {
    let mut bench = Bench::new(|_| {});
    for (sent, said) in [
        ("AT+CSQ\r", "AT+CSQ\r\r\n+CSQ:5\r\n\r\nOK\r\n"),
        ("ATE0\r\n", "ATE0\r\r\nOK\r\n"),
        ("noise\r\0ATX\x08V0&W1\r", "0\r"),
        ("AT+CSQ\rAT?\r", "+CSQ:5\r\n0\r4\r"),
        ("ATQ1\rAT\r", ""),
        ("AT&F\r", "\r\nOK\r\n"),
        ("ATZ1\r", "ATZ1\r0\r"),
    ] {
        assert_eq!(String::from_utf8(bench.write(sent)).unwrap(), said);
    }
}

#[test]
fn a_binary_write_that_fails_says_why_and_keeps_the_buffer() {
    let mut bench = Bench::new(|_| {});
    bench.expect("AT+SBDWT=kept; as it is", "OK");
    bench.expect("AT+SBDWB=0", "3|OK");
    bench.expect("AT+SBDWB=5", "READY");
    assert_eq!(lines(&bench.write(b"hello\x02\x15")), "2|OK");
    bench.expect("AT+SBDWB=5", "READY");
    bench.write("hel");
    assert_eq!([bench.wait(59), bench.wait(1)], ["", "1|OK"]);
    bench.expect("AT+SBDTC", "SBDTC: Outbound SBD copied to Inbound SBD: size = 14|OK");
    bench.expect("AT+SBDRT", "+SBDRT:|kept; as it is|OK");

    bench.write("AT+SBDWB=5\r\n");
    let answer: Vec<_> = b"hello\x02\x14".iter().flat_map(|byte| bench.write([*byte])).collect();
    assert_eq!(lines(&answer), "0|OK");
}

#[test]
fn buffers_are_kept_until_they_are_cleared() {
    let mut bench = Bench::new(|config| config.momsn = u16::MAX);
    assert_eq!(bench.write("AT+SBDRB\r"), b"AT+SBDRB\r\0\0\0\0\r\nOK\r\n");
    bench.expect(&format!("AT+SBDWT={}", "x".repeat(121)), "ERROR");
    bench.expect("AT+SBDWT", "READY");
    bench.expect("twice", "0|OK");
    bench.queue(7, b"mt");
    bench.expect("AT+SBDIX=5212.483,-00007.350", "+SBDIX: 0, 65535, 1, 7, 2, 0|OK");
    bench.expect("AT+SBDIX=5260.000,00007.350", "ERROR");
    bench.expect("AT+SBDS;+SBDD1;+SBDS", "+SBDS: 1, 0, 1, 7|0|+SBDS: 1, 0, 0, -1|OK");
    bench.expect("AT+SBDIX", "+SBDIX: 0, 0, 0, 0, 0, 0|OK");
    bench.expect("AT+SBDD2;+SBDC;+SBDS", "0|0|+SBDS: 0, 0, 0, -1|OK");
    assert_eq!(bench.delivered(), [(0, 65535, 7, b"twice".into()), (0, 0, 0, b"twice".into())]);
}

#[test]
fn each_model_has_its_limits() {
    for (model, mo, mt) in
        [(Model::M9601, 340, 135), (Model::M9603, 340, 270), (Model::M9522B, 1960, 1890)]
    {
        let mut bench = Bench::new(|config| config.model = model);
        bench.queue(1, &payload(mt));
        bench.expect("AT+SBDIX", &format!("+SBDIX: 0, 0, 1, 1, {mt}, 0|OK"));
        bench.expect(&format!("AT+SBDWB={}", mo + 1), "3|OK");
        bench.expect(&format!("AT+SBDWB={mo}"), "READY");
    }
    let mut bench = Bench::new(|_| {});
    bench.queue(1, &payload(271));
    bench.expect("AT+SBDIX", "+SBDIX: 1, 0, 2, 0, 0, 1|OK");
}

#[test]
fn short_codes_hold_a_message_or_leave_it_until_the_send_buffer_is_cleared() {
    let mut bench = Bench::new(|_| {});
    (1..=2).for_each(|mtmsn| bench.queue(mtmsn, b"mt"));
    bench.expect("AT+SBDDSC=128;+SBDDSC=256;+SBDD1;+SBDDSC?", "0|1|0|+SBDDSC:128|OK");
    bench.expect("AT+SBDIX", "+SBDIX: 0, 0, 0, 0, 0, 2|OK");
    bench.expect("AT+SBDDSC=64", "0|OK");
    bench.expect("AT+SBDIX", "+SBDIX: 0, 1, 1, 1, 2, 1|OK");
    bench.expect("AT+SBDD0", "0|OK");
    bench.expect("AT+SBDIX", "+SBDIX: 0, 2, 1, 1, 2, 1|OK");
    bench.expect("AT+SBDIX", "+SBDIX: 0, 3, 1, 2, 2, 0|OK");
}

#[test]
fn after_any_noise_the_modem_still_answers() {
    let words =
        "AT AT +SBD +SBDWB=3 +SBDWT +SBDIX +SBDREG +CIER= RB D 1 , . - & ; = ? é \r \r \x08";
    let words: Vec<_> = words.split(' ').collect();
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(9603);
    let mut bench = Bench::new(|_| {});
    for _ in 0..20_000 {
        bench.write(words.choose(rng).unwrap());
        bench.wait(rng.random_range(0..2));
    }
    bench.write("\r");
    (0..10).for_each(|_| drop(bench.wait(60)));
    assert!(bench.write("\rAT&F\r").ends_with(b"OK\r\n"));
}
