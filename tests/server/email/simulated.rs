//! The server against the simulated gateway's mail. The two share no code for it.

use burstline_directip::{Coordinates, MoLocation, SessionStatus};
use burstline_loadtest::gateway::{
    Destinations, MailOutlet, Profile, Simulator, SimulatorConfig, Trigger,
};
use serde_json::{Value, json};

use super::GATEWAY;
use super::dovecot::Dovecot;
use super::sending::{await_message, config, send};
use crate::rig::*;

/// The forms, each for the device of its index.
const FORMS: [&str; 3] = ["mail", "inline-binary", "inline-text"];

#[test]
#[ignore = "needs dovecot"]
fn the_simulated_gateways_mails_and_notices_are_understood() {
    let dovecot = Dovecot::start();
    let mut set_up = SimulatorConfig::default();
    set_up.mail_listen = Some(set_up.listen);
    set_up.mail_to = Some(MailOutlet::Maildir(dovecot.service.home.path("mail")));
    let gateway = Simulator::start(set_up).unwrap();
    for (device, form) in (0..).zip(FORMS) {
        let mut profile = Profile::default();
        let mailbox = format!("{form}:fleet@ours.test").parse().unwrap();
        profile.destinations = Destinations::new([mailbox]).unwrap();
        profile.max_mt_payload = 270;
        gateway.provision(imei(device), profile);
    }
    let imap = dovecot.config().replace(GATEWAY, "sbdservice@sbd.iridium.com");
    let site = Site::new(&(imap + &config("smtp", gateway.mail_address().unwrap().port(), "")));
    let server = site.serve();

    let mut count = 0;
    let mut event_of = |trigger| {
        let header = gateway.trigger(trigger).unwrap().header;
        count += 1;
        let event: Value = site.events(count).remove(count - 1);
        assert_eq!((&event["imei"], &event["source"]), (&json!(header.imei), &json!("email")));
        (header, event)
    };
    let coordinates = Coordinates::from_degrees(-43.5, -172.25).unwrap();
    let longest: Vec<u8> = (0..1960).map(|n| n as u8).collect();
    for device in 0..2 {
        for (status, payload) in [(0, &longest[..]), (2, b"."), (0, b""), (13, b"")] {
            let session = Trigger::new(imei(device)).status(SessionStatus::from(status));
            let place = MoLocation { coordinates, cep_km: 7 };
            let (header, event) = event_of(session.payload(payload).location(place));
            let time = jiff::Timestamp::from_second(header.time.into()).unwrap();
            let momsn = header.momsn;
            assert_eq!(
                event["session"],
                json!({ "cdr": null, "status": status, "momsn": momsn, "mtmsn": 0, "time": time })
            );
            assert_eq!(
                event["location"],
                json!({ "latitude": -43.5, "longitude": -172.25, "cep_km": 7 })
            );
            assert_eq!(event["payload"], hex::encode(payload));
            assert_eq!(event["warnings"], json!([]));
        }
    }
    let text = " a=b, ".repeat(300);
    for (sent, read) in [(text.as_bytes(), text.as_str()), (b"t=21\xb0C", "t=21^C"), (b"", "")] {
        assert_eq!(text_of(&event_of(Trigger::new(imei(2)).payload(sent)).1), read);
    }

    for device in 0..2 {
        let (good, bad) =
            (send(&server, device, &longest[..270]), send(&server, device, &[0; 271]));
        let failed = await_message(&server, &bad, |message| message["state"] == "failed");
        assert!(failed["error"]["message"].to_string().contains("270 bytes"), "{failed}");
        let queued = await_message(&server, &good, |message| message["state"] == "queued");
        assert_eq!((&queued["mtmsn"], &queued["queue_position"]), (&json!(1), &json!(1)));
        let received = gateway.trigger(Trigger::new(imei(device))).unwrap().received;
        assert_eq!(received.unwrap().payload, longest[..270]);
        await_message(&server, &good, |message| message["state"] == "delivered");
    }
}
