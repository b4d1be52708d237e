use std::time::Duration;

use burstline_plugin::testing::Device;
use burstline_plugin::{Command, Decoded, Message, Mt, Plugin, Problem, State, json};
use burstline_plugin_mavlink::Mavlink;

use crate::{device, place, survives_damage, warnings};

fn vehicle() -> Device<Mavlink> {
    device(json!({}))
}

/// Ends a frame with its CRC, computed bit by bit so as to share nothing with the decoder.
fn seal(header: &[u8], body: &[u8], extra: u8) -> Vec<u8> {
    let crc = [&header[1..], body, &[extra]].concat().iter().fold(0xffff_u16, |crc, &byte| {
        (0..8).fold(crc ^ u16::from(byte), |crc, _| (crc >> 1) ^ (0x8408 * (crc & 1)))
    });
    [header, body, &crc.to_le_bytes()].concat()
}

fn heartbeat() -> Vec<u8> {
    seal(&[0xfe, 9, 4, 1, 1, 0], &[7, 0, 0, 0, 2, 3, 0, 4, 3], 50)
}

/// A signed report, cut short after its airspeed as version 2 allows.
fn report() -> Vec<u8> {
    let mut body = [0; 30];
    body[4..12].copy_from_slice(&[100_000_000_i32, -200_000_000].map(i32::to_le_bytes).concat());
    (body[18], body[22], body[26], body[29]) = (3, 0b1000_0001, 45, 111);
    [seal(&[0xfd, 30, 1, 0, 9, 1, 1, 235, 0, 0], &body, 179), vec![0xaa; 13]].concat()
}

#[test]
fn each_frame_is_a_record_with_raw_and_scaled_values() {
    let decoded = vehicle().decode([report(), heartbeat()].concat()).unwrap();
    let [report, heartbeat] = &decoded.records[..] else { panic!("{decoded:?}") };
    assert_eq!((&*report.kind, place(report)), ("high_latency2", Some((10.0, -20.0))));
    let (fields, scaled) = (&report.data()["fields"], &report.data()["scaled"]);
    assert_eq!([&fields["heading"], &fields["airspeed"], &fields["custom2"]], [45, 111, 0]);
    assert_eq!(
        [&scaled["heading"], &scaled["airspeed"], &scaled["target_distance"]],
        [90.0, 22.2, 30.0]
    );
    assert_eq!(scaled["failures"], json!(["gps", "battery"]));
    assert_eq!([&heartbeat.data()["seq"], &heartbeat.data()["fields"]["custom_mode"]], [4, 7]);
}

#[test]
fn a_bad_frame_is_a_warning_beside_a_good_one_and_an_error_alone() {
    let mut flipped = heartbeat();
    flipped[6] ^= 1;
    let unknown = seal(&[0xfd, 1, 0, 0, 0, 1, 1, 0, 1, 0], &[0], 50);
    let flagged = seal(&[0xfd, 1, 2, 0, 0, 1, 1, 0, 0, 0], &[0], 50);
    let cut = heartbeat()[..8].to_vec();
    for (frame, code) in [
        (flipped, "bad_checksum"),
        (unknown, "unknown_message"),
        (flagged, "bad_frame"),
        (cut, "truncated"),
    ] {
        assert_eq!(vehicle().decode(&frame).unwrap_err().code, code);
        let decoded = vehicle().decode([heartbeat(), frame].concat()).unwrap();
        assert_eq!((decoded.records.len(), warnings(&decoded)), (1, vec![code]));
    }
}

#[test]
fn commands_are_addressed_by_the_settings_and_numbered() {
    let mut vehicle = device::<Mavlink>(json!({ "version": 1, "target_system": 9 }));
    let body = [&[0; 28][..], &[21, 0, 9, 1, 0]].concat();
    for seq in 0..2 {
        let mt = vehicle.encode(json!({ "action": "land" })).unwrap();
        assert_eq!(mt.payload, seal(&[0xfe, 33, seq, 255, 190, 76], &body, 152));
    }
}

#[test]
fn a_command_has_the_version_of_the_last_good_frame_unless_one_is_set() {
    let land = |vehicle: &mut Device<Mavlink>| {
        vehicle.encode(json!({ "action": "land" })).unwrap().payload
    };
    let mut vehicle = vehicle();
    assert_eq!(land(&mut vehicle)[..5], [0xfd, 32, 0, 0, 0]);

    let bad_version_2 = seal(&[0xfd, 1, 0, 0, 0, 1, 1, 0, 0, 0], &[0], 0);
    vehicle.decode([report(), heartbeat(), bad_version_2].concat()).unwrap();
    vehicle.decode([]).unwrap();
    vehicle.wait(Duration::from_secs(200 * 24 * 3600));
    for seq in [1, 2] {
        assert_eq!(land(&mut vehicle)[..3], [0xfe, 33, seq]);
    }
    vehicle.decode(report()).unwrap();
    assert_eq!(land(&mut vehicle)[..5], [0xfd, 32, 0, 0, 3]);

    let mut fixed = device::<Mavlink>(json!({ "version": 2 }));
    fixed.decode(heartbeat()).unwrap();
    assert_eq!(land(&mut fixed)[0], 0xfd);
}

#[test]
fn a_sequence_number_stored_by_version_0_1_goes_on() {
    /// Stores a bare number when it decodes, and encodes as the real plugin does.
    #[derive(serde::Deserialize)]
    struct Upgraded(Mavlink);

    impl Plugin for Upgraded {
        fn decode(&self, _: &Message, state: &mut State) -> Result<Decoded, Problem> {
            state.set(&41, Duration::from_secs(60)).map(|()| Decoded::default())
        }

        fn encode(&self, command: &Command, state: &mut State) -> Result<Mt, Problem> {
            self.0.encode(command, state)
        }
    }

    let mut vehicle = device::<Upgraded>(json!({}));
    vehicle.decode([]).unwrap();
    assert_eq!(vehicle.encode(json!({ "action": "land" })).unwrap().payload[4], 41);
}

#[test]
fn version_2_leaves_out_trailing_zeros() {
    let command =
        json!({ "action": "send", "message": "SET_MODE", "fields": { "custom_mode": 6 } });
    let expected = seal(&[0xfd, 5, 0, 0, 0, 255, 190, 11, 0, 0], &[6, 0, 0, 0, 1], 89);
    assert_eq!(vehicle().encode(command).unwrap().payload, expected);
}

#[test]
fn a_destination_survives_the_round_trip() {
    let command = json!({ "action": "go_to", "latitude": 1.1, "longitude": -2.2, "altitude": 30 });
    let frame = vehicle().encode(command).unwrap().payload;
    let fields = &vehicle().decode(frame).unwrap().records[0].data()["fields"];
    assert_eq!([&fields["command"], &fields["x"], &fields["y"]], [192, 11_000_000, -22_000_000]);
    assert_eq!([&fields["z"], &fields["param1"]], [30.0, -1.0]);
}

#[test]
fn a_doubtful_command_is_refused() {
    for command in [
        json!({ "action": "explode" }),
        json!({ "action": "arm", "force": true }),
        json!({ "action": "go_to", "latitude": 91, "longitude": 0, "altitude": 30 }),
        json!({ "action": "send", "message": "HEARTBEAT", "fields": {} }),
        json!({ "action": "send", "message": "SET_MODE", "fields": { "mode": 1 } }),
        json!({ "action": "send", "message": "SET_MODE", "fields": { "base_mode": 256 } }),
    ] {
        assert_eq!(vehicle().encode(command).unwrap_err().code, "bad_command");
    }
}

#[test]
fn damage_never_panics() {
    survives_damage(&mut vehicle(), &[report(), heartbeat()].concat());
}
