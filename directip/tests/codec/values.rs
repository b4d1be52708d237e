//! The small types on their own.

use burstline_directip::*;

#[test]
fn a_bad_imei_says_what_is_wrong() {
    let error = |text: &str| text.parse::<Imei>().unwrap_err().to_string();
    assert_eq!(error("30023401000001"), "an IMEI has 15 digits, but this has 14");
    assert_eq!(error("3002340100000100"), "an IMEI has 15 digits, but this has 16");
    assert_eq!(error("300234 010000010"), "an IMEI has only digits, but character 7 is ' '");
}

#[test]
fn an_imei_keeps_its_leading_zeros() {
    assert_eq!(Imei::from_u64(42).unwrap().as_str(), "000000000000042");
    assert_eq!(Imei::from_u64(10_u64.pow(15)), None);
}

#[cfg(feature = "serde")]
#[test]
fn an_imei_is_a_string_to_serde() {
    let json = r#""300234010000010""#;
    assert_eq!(serde_json::to_string(&crate::imei()).unwrap(), json);
    assert_eq!(serde_json::from_reader::<_, Imei>(json.as_bytes()).unwrap(), crate::imei());
    assert!(serde_json::from_str::<Imei>(r#""3""#).unwrap_err().to_string().contains("15 digits"));
}

#[test]
fn session_statuses() {
    let values_where = |test: fn(SessionStatus) -> bool| -> Vec<u8> {
        (0..=255).filter(|&value| test(value.into())).collect()
    };
    assert_eq!(values_where(SessionStatus::is_success), [0, 1, 2]);
    assert_eq!(values_where(SessionStatus::is_known), [0, 1, 2, 10, 12, 13, 14, 15]);
    assert_eq!(SessionStatus::from(11).to_string(), "unknown status 11");
}

#[test]
fn mt_statuses() {
    for value in -12..=50 {
        let status = MtStatus::from(value);
        assert_eq!(status.is_success(), value >= 0);
        assert_eq!(status.queue_position(), u16::try_from(value).ok().filter(|&n| n > 0));
        assert_eq!(status.to_string().starts_with("unknown"), value == -12);
    }
}

#[test]
fn flags_are_listed_by_name() {
    assert_eq!(MtFlags::NONE.to_string(), "none");
    assert_eq!(MtFlags::from_bits(0x0103).to_string(), "flush, ring, unknown 0x0100");
}

#[test]
fn coordinates_at_the_edges() {
    let bytes = |lat, lon| Coordinates::from_degrees(lat, lon).map(Coordinates::to_bytes);
    assert_eq!(bytes(-90.0, 180.0), Some([2, 90, 0, 0, 180, 0, 0]));
    assert_eq!(bytes(9.999_999_9, -0.000_000_1), Some([0, 10, 0, 0, 0, 0, 0]));
    for (lat, lon) in [(90.001, 0.0), (0.0, -180.001), (f64::NAN, 0.0), (0.0, f64::INFINITY)] {
        assert_eq!(bytes(lat, lon), None);
    }
    let south_west_zero = Coordinates::from_bytes([3, 0, 0, 0, 0, 0, 0]).unwrap();
    assert_eq!(south_west_zero.to_string(), "0.000000, 0.000000");
}
