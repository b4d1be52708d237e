//! Several destinations for one device, another device among them.

use burstline_directip::{ByteOrder, LegacyFrame};

use super::*;

#[test]
fn each_destination_gets_the_session_and_a_dead_one_holds_up_no_other() {
    let list = "to=server to=directip:127.0.0.1:1 to=legacy-little:127.0.0.1:2";
    let mut network = provisioned(&format!("{} {list}", imei(0)));
    let [dead, legacy] = [1, 2].map(|port| Route::Address((CLIENT, port).into()));
    let header = network.check_mailbox(imei(0)).header;
    network.check_mailbox(imei(0));

    let gateway = network.gateway_mut();
    let frame = gateway.begin_attempt_on(START, dead).unwrap().frame;
    assert_eq!(MoFrame::parse(&frame).unwrap().message().header, header);
    gateway.finish_attempt_on(START, dead, Err("refused".to_owned()));
    let old = gateway.begin_attempt_on(START, legacy).unwrap();
    let parsed = LegacyFrame::parse(&old.frame, Some(ByteOrder::Little)).unwrap();
    assert_eq!((parsed.message().header, old.confirm), (header, false));
    assert_eq!(network.drain().len(), 2);
    assert_eq!(network.gateway().next_attempts().collect::<Vec<_>>(), [(dead, at(1))]);
}

#[test]
fn a_device_sends_to_another_what_that_can_take() {
    let (from, to) = (imei(0), imei(1));
    let mut network = provisioned(&format!("{from} to=isu:{to} to=isu:{}\n{to} max-mt=5", imei(2)));
    for payload in ["", "longer"].into_iter().chain(["hello"; 51]) {
        network.trigger(Trigger::new(from).payload(payload)).unwrap();
    }
    let events = network.gateway_mut().take_events();
    let refusals = |device| {
        let own = events.iter().filter(|event| event.imei == Some(device));
        let refusal = |event: &Event| match event.kind {
            EventKind::MtRefused(reason) => Some(reason),
            _ => None,
        };
        own.filter_map(refusal).collect::<Vec<_>>()
    };
    assert_eq!(refusals(to), [MtRefusal::TooLarge { max: 5 }, MtRefusal::QueueFull]);
    assert_eq!(refusals(imei(2)), [MtRefusal::NotProvisioned; 52]);
    assert!(events.iter().any(|event| event.imei == Some(to) && event.kind == EventKind::Rung));
    assert_eq!(network.gateway().mo_backlog(), 0);
    assert_eq!(network.check_mailbox(to).received.unwrap().payload, b"hello");
}
