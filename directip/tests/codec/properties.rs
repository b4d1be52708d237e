//! Properties over generated messages and bytes. The seed is fixed, so every run is the same;
//! `PROPTEST_RNG_SEED` and `PROPTEST_CASES` explore further.

use burstline_directip::*;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::{mo_header, mt_header, tagged};

fn config() -> ProptestConfig {
    let from_env = ProptestConfig::default();
    let rng_seed = match from_env.rng_seed {
        RngSeed::Random => RngSeed::Fixed(10_800),
        chosen => chosen,
    };
    ProptestConfig { rng_seed, failure_persistence: None, ..from_env }
}

fn imei() -> impl Strategy<Value = Imei> {
    (0..10_u64.pow(15)).prop_map(|number| Imei::from_u64(number).unwrap())
}

fn coordinates() -> impl Strategy<Value = Coordinates> {
    (-90.0..=90.0, -180.0..=180.0).prop_map(|(a, b)| Coordinates::from_degrees(a, b).unwrap())
}

fn payload(max: usize) -> impl Strategy<Value = Option<Vec<u8>>> {
    option::of(prop_oneof![vec(any::<u8>(), 0..8), vec(any::<u8>(), 0..=max)])
}

prop_compose! {
    fn mo_without_payload()(
        (cdr, status, momsn, mtmsn, time) in any::<(u32, u8, u16, u16, u32)>(),
        imei in imei(),
        location in option::of((coordinates(), 1..=u32::MAX)),
    ) -> MoMessage<'static> {
        MoMessage {
            header: MoHeader { cdr, imei, status: status.into(), momsn, mtmsn, time },
            location: location.map(|(coordinates, cep_km)| MoLocation { coordinates, cep_km }),
            payload: None,
        }
    }
}

prop_compose! {
    fn mt_without_payload()(
        (id, flags) in any::<(u32, u16)>(),
        imei in imei(),
        level in 0..=5_u8,
        location in option::of(prop_oneof![
            coordinates().prop_map(MtLocation::Position),
            any::<(u16, u16)>().prop_map(|(lac, cell_id)| MtLocation::Cell { lac, cell_id }),
        ]),
    ) -> MtMessage<'static> {
        let bare = MtMessage::without_payload(id, imei, MtFlags::from_bits(flags));
        MtMessage { priority: Priority::new(level), location, ..bare }
    }
}

/// Well-formed envelopes around arbitrary elements: plain noise seldom gets past the first byte.
fn plausible_frame() -> impl Strategy<Value = Vec<u8>> {
    let ids = select(&[1, 2, 3, 4, 5, 0x41, 0x42, 0x43, 0x44, 0x45, 0x46]);
    let body = vec(prop_oneof![0..4_u8, any::<u8>()], 0..32);
    let element = prop_oneof![
        1 => any::<u8>().prop_map(|status| tagged(1, &mo_header(status))),
        1 => any::<u16>().prop_map(|flags| tagged(0x41, &mt_header(flags))),
        4 => (ids, body).prop_map(|(id, body)| tagged(id, &body)),
    ];
    vec(element, 0..5).prop_map(|elements| tagged(1, &elements.concat()))
}

/// Runs every parser and formats every result. Errors must point into the input.
fn exercise(bytes: &[u8]) {
    let errors = [
        Frame::parse(bytes).err(),
        MoFrame::parse(bytes).map(|f| f.anomalies().for_each(|a| drop(a.to_string()))).err(),
        MtMessage::parse(bytes).map(|message| message.check()).err(),
        MoConfirmation::parse(bytes).err(),
        LegacyFrame::parse(bytes, None)
            .map(|f| f.anomalies().for_each(|a| drop(a.to_string())))
            .err(),
        MtConfirmation::parse(bytes).map(|c| format!("{} {}", c.imei, c.status)).err(),
    ];
    for error in errors.into_iter().flatten() {
        assert!(error.offset() <= bytes.len(), "{error}");
        assert!(error.to_string().starts_with("at byte "));
    }
    MtConfirmation::refusing(bytes, MtStatus::PROTOCOL_VIOLATION);
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn mo_messages_round_trip(rest in mo_without_payload(), payload in payload(MAX_MO_PAYLOAD)) {
        let message = MoMessage { payload: payload.as_deref(), ..rest };
        let mut out = b"kept".to_vec();
        message.encode(&mut out)?;
        let bytes = out.strip_prefix(b"kept").unwrap();
        let parsed = MoFrame::parse(bytes)?;
        prop_assert_eq!(frame_len(bytes), Some(bytes.len()));
        prop_assert_eq!(parsed.message(), message);
        prop_assert_eq!(parsed.anomalies().count(), usize::from(!message.header.status.is_known()));
    }

    /// Wherever reads divide it, a prefix asks for more and anything longer reads the same.
    #[test]
    fn legacy_messages_round_trip_in_a_detected_order(
        rest in mo_without_payload(),
        payload in payload(MAX_MO_PAYLOAD),
        order in select(&[ByteOrder::Big, ByteOrder::Little]),
    ) {
        let payload = payload.as_deref().filter(|bytes| !bytes.is_empty());
        let message = MoMessage { payload, ..rest };
        let mut stream = Vec::new();
        message.encode_legacy(order, &mut stream)?;
        let len = stream.len();
        stream.extend(b"after");
        for end in 0..=stream.len() {
            let needed = if end < LegacyFrame::HEADER_LEN { LegacyFrame::HEADER_LEN } else { len };
            prop_assert_eq!(LegacyFrame::needed(&stream[..end], None), Ok(needed));
            let parsed = LegacyFrame::parse(&stream[..end], None);
            let parsed = parsed.map(|f| (f.message(), f.byte_order())).map_err(|e| *e.kind());
            let whole = (end >= len).then_some((message, order));
            prop_assert_eq!(parsed, whole.ok_or(ErrorKind::Truncated { needed }));
        }
    }

    #[test]
    fn damaged_legacy_frames_never_panic(
        message in mo_without_payload(),
        damage in vec(any::<(Index, u8)>(), 1..12),
    ) {
        let mut frame = Vec::new();
        message.encode_legacy(ByteOrder::Little, &mut frame)?;
        for (index, byte) in damage {
            *index.get_mut(&mut frame) = byte;
            exercise(&frame);
        }
    }

    #[test]
    fn mt_messages_round_trip(rest in mt_without_payload(), payload in payload(MAX_MT_PAYLOAD)) {
        let message = MtMessage { payload: payload.as_deref(), ..rest };
        let mut bytes = Vec::new();
        message.encode(&mut bytes)?;
        prop_assert_eq!(Frame::parse(&bytes)?, Frame::Mt(message));
    }

    #[test]
    fn mt_confirmations_round_trip(
        (client_message_id, imei, auto_id, status) in any::<(u32, [u8; 15], u32, i16)>(),
    ) {
        let (imei, status) = (EchoedImei(imei), status.into());
        let confirmation = MtConfirmation { client_message_id, imei, auto_id, status };
        let bytes = confirmation.to_bytes();
        prop_assert_eq!(MtConfirmation::parse(&bytes)?, confirmation);
    }

    #[test]
    fn imeis_agree_with_their_text_and_number(a in imei(), b in imei()) {
        prop_assert_eq!(a.to_string().parse(), Ok(a));
        prop_assert_eq!(a.as_str().parse(), Ok(a.to_u64()));
        prop_assert_eq!(a.cmp(&b), a.to_u64().cmp(&b.to_u64()));
    }

    #[test]
    fn coordinates_are_the_nearest_and_then_stable(lat in -90.0..=90.0, lon in -180.0..=180.0) {
        let point = Coordinates::from_degrees(lat, lon).unwrap();
        let half_step = 0.500_001 / 60_000.0;
        prop_assert!((point.latitude() - lat).abs() <= half_step);
        prop_assert!((point.longitude() - lon).abs() <= half_step);
        prop_assert_eq!(Coordinates::from_degrees(point.latitude(), point.longitude()), Some(point));
    }

    /// Wherever reads divide the input, a prefix asks for more and anything longer reads the same.
    #[test]
    fn any_split_gives_the_same_result(frame in plausible_frame(), after in vec(any::<u8>(), 0..8)) {
        let stream = [&frame[..], &after].concat();
        for end in 0..=stream.len() {
            let (received, known) = (&stream[..end], end >= PREAMBLE_LEN);
            prop_assert_eq!(frame_len(received), known.then_some(frame.len()));
            if end < frame.len() {
                let needed = if known { frame.len() } else { PREAMBLE_LEN };
                let error = Frame::parse(received).unwrap_err();
                prop_assert_eq!((error.offset(), error.kind()), (end, &ErrorKind::Truncated { needed }));
            } else {
                prop_assert_eq!(Frame::parse(received), Frame::parse(&frame));
            }
        }
    }

    #[test]
    fn noise_never_panics(bytes in vec(any::<u8>(), 0..200)) {
        exercise(&bytes);
        exercise(&tagged(1, &bytes));
    }

    #[test]
    fn damaged_frames_never_panic(
        mut frame in plausible_frame(),
        damage in vec(any::<(Index, u8)>(), 1..6),
    ) {
        exercise(&frame);
        for (index, byte) in damage {
            *index.get_mut(&mut frame) = byte;
            exercise(&frame);
        }
    }
}
