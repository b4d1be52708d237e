//! Tests of radio failures, as the firmware sees them.

use super::*;
use crate::Share;
use crate::gateway::{GatewayConfig, Provisioning};

#[test]
fn a_session_takes_its_time_and_later_input_waits_for_it() {
    let mut bench = Bench::new(|config| config.conditions.session_delay = Duration::from_secs(20));
    assert_eq!(bench.write("AT+SBDIX\rAT\r"), b"AT+SBDIX\r");
    assert_eq!([bench.wait(19), bench.wait(1)], ["", "+SBDIX: 0, 0, 0, 0, 0, 0|OK|AT|OK"]);
}

#[test]
fn a_session_ends_at_its_timeout_and_sends_nothing() {
    let mut bench = Bench::new(|config| config.conditions.session_delay = Duration::from_secs(40));
    bench.expect("AT+SBDST?;+SBDST=30;+SBDST?", "+SBDST:0|+SBDST:30|OK");
    bench.expect("AT+SBDST=soon", "ERROR");
    bench.write("AT+SBDIX\r");
    assert_eq!([bench.wait(29), bench.wait(1)], ["", "+SBDIX: 17, 0, 2, 0, 0, 0|OK"]);
    assert_eq!(bench.delivered(), []);
    bench.expect("AT+SBDST=40;+SBDIX", "+SBDIX: 0, 0, 0, 0, 0, 0|OK");
    bench.expect("AT+SBDST=0;+SBDIX", "+SBDIX: 0, 1, 0, 0, 0, 0|OK");
}

#[test]
fn with_no_signal_the_gateway_hears_nothing_and_a_ring_is_missed() {
    let mut bench = Bench::new(|_| {});
    bench.expect("AT+SBDREG", "+SBDREG:2,0|OK");
    bench.expect("AT+SBDREG", "+SBDREG:2,36|OK");
    bench.expect("AT+CIER=1,1,1", "OK|+CIEV:0,5|+CIEV:1,1");
    assert_eq!(bench.change(|now| now.signal = Bars::NONE), "+CIEV:0,0|+CIEV:1,0");
    bench.expect("AT-MSSTM", "-MSSTM: no network service|OK");
    bench.expect("AT+SBDIX", "+SBDIX: 32, 1, 2, 0, 0, 0|OK");
    assert_eq!(bench.delivered().len(), 1);

    bench.queue(1, b"mt");
    assert_eq!(bench.change(|now| now.signal = Bars::FULL), "+CIEV:0,5|+CIEV:1,1");
    assert_eq!([bench.wait(19), bench.wait(1), bench.wait(600)], ["", "SBDRING", ""]);
    bench.expect("AT+CIER=0;*R0;+SBDDET", "+SBDDET:1,34|OK");
}

#[test]
fn a_dropped_link_keeps_the_momsn_and_both_messages() {
    let mut bench = Bench::new(|config| config.conditions.signal_loss = Share::ALL);
    bench.queue(9, b"mt");
    bench.expect("AT+SBDWT=mo", "OK");
    bench.expect("AT+SBDI", "+SBDI: 2, 0, 2, -1, 0, 0|OK");

    bench.change(|now| now.signal_loss = Share::NONE);
    bench.write("AT+SBDIX\r");
    bench.change(|now| now.signal = Bars::NONE);
    bench.change(|now| now.signal = Bars::FULL);
    assert_eq!(bench.wait(1), "+SBDIX: 18, 0, 2, 0, 0, 0|OK");
    bench.expect("AT+SBDIX", "+SBDIX: 0, 0, 1, 9, 2, 0|OK");
    let failed = (13, 0, 9, vec![]);
    assert_eq!(bench.delivered(), [failed.clone(), failed, (0, 0, 9, b"mo".into())]);
}

#[test]
fn repeated_failures_lock_the_modem_out_for_longer_and_longer() {
    let mut bench = Bench::new(|config| config.conditions.signal = Bars::NONE);
    for seconds in [0, 0, 1, 1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600] {
        bench.expect("AT+SBDIX", "+SBDIX: 32, 0, 2, 0, 0, 0|OK");
        if seconds > 0 {
            bench.expect("AT+SBDIX", "+SBDIX: 38, 0, 2, 0, 0, 0|OK");
        }
        bench.expect("AT+SBDLOE", &format!("+SBDLOE:0,{seconds}|OK"));
        bench.wait(seconds);
    }
    bench.change(|now| now.signal = Bars::FULL);
    bench.expect("AT+SBDIX", "+SBDIX: 0, 0, 0, 0, 0, 0|OK");
    bench.change(|now| now.signal = Bars::NONE);
    bench.expect("AT+SBDIX;+SBDLOE", "+SBDIX: 32, 1, 2, 0, 0, 0|+SBDLOE:0,0|OK");
}

#[test]
fn a_ring_waits_for_the_end_of_a_command_and_follows_the_settings() {
    let mut bench = Bench::new(|_| {});
    bench.expect("AT+SBDREG", "+SBDREG:2,0|OK");
    bench.expect("AT+SBDWB=1", "READY");
    bench.queue(1, b"mt");
    assert_eq!(lines(&bench.write(b"a\0a")), "0|OK|SBDRING");
    bench.write("ATV0\r");
    assert_eq!(bench.wait(20), "124");
    bench.write("AT+SBDMTA=0\r");
    bench.queue(2, b"mt");
    assert_eq!(bench.wait(60), "");
}

#[test]
fn a_modem_that_is_not_provisioned_is_denied() {
    let provisioning = Provisioning { others: None, ..Provisioning::default() };
    let gateway = GatewayConfig { provisioning, ..GatewayConfig::default() };
    let mut bench = Bench::under(NetworkConfig { gateway, ..NetworkConfig::default() }, |_| {});
    bench.expect("AT+SBDREG", "+SBDREG:3,15|OK");
    bench.expect("AT+SBDIX", "+SBDIX: 15, 0, 2, 0, 0, 0|OK");
}
