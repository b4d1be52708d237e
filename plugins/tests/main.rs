//! The bundled decoders, run natively through the SDK's test device.

mod artemis;
mod layout;
mod manual;
mod mavlink;
mod microswift;
mod openmetbuoy;
mod reference;

use burstline_plugin::testing::Device;
use burstline_plugin::{Decoded, Plugin, Record, Value};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// The server's default limit.
const STATE_LIMIT: usize = 8192;

fn device<P: Plugin>(settings: Value) -> Device<P> {
    Device::new(settings).unwrap()
}

fn warnings(decoded: &Decoded) -> Vec<&str> {
    decoded.warnings.iter().map(|warning| warning.code).collect()
}

fn time(record: &Record) -> Option<String> {
    record.time.map(|time| time.to_string())
}

fn place(record: &Record) -> Option<(f64, f64)> {
    record.position.map(|at| (at.latitude(), at.longitude()))
}

/// Decodes no payload, every truncation of `payload`, and seeded corruptions of it from one
/// byte to all. None may panic or outgrow the server's limits.
fn survives_damage<P: Plugin>(device: &mut Device<P>, payload: &[u8]) {
    assert_eq!(device.decode([]), Ok(Decoded::default()));
    let mut rng = StdRng::seed_from_u64(1);
    let truncations = (1..payload.len()).map(|length| payload[..length].to_vec());
    let corruptions = (0..300).map(|round| {
        let mut bytes = payload.to_vec();
        if round % 10 == 0 {
            bytes.resize(rng.random_range(1..=1960), 0);
        }
        let odds = [2, 8, bytes.len()][round % 3] as f64 / bytes.len() as f64;
        for byte in &mut bytes {
            if rng.random_bool(odds.min(1.0)) {
                *byte = rng.random();
            }
        }
        bytes
    });
    for bytes in truncations.chain(corruptions) {
        let records = device.decode(&bytes).map_or(0, |decoded| decoded.records.len());
        assert!(records <= 1000, "{}", hex::encode(bytes));
        assert!(device.state().map_or(0, <[u8]>::len) <= STATE_LIMIT, "{}", hex::encode(bytes));
    }
}
