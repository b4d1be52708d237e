//! Checks that no sequence of payloads makes a bundled decoder panic, whatever state they leave.

#![no_main]

use burstline_plugin::testing::Device;
use burstline_plugin::{Plugin, Value, json};

/// Gives one device's payloads to a decoder. An arbitrary byte value separates them.
fn run<P: Plugin>(settings: Value, payloads: &[u8]) {
    let mut device = Device::<P>::new(settings).unwrap();
    for payload in payloads.split(|byte| *byte == 0xa7) {
        let _ = device.decode(&payload[..payload.len().min(1960)]);
    }
}

fn binary_layout() -> Value {
    json!({
        "fields": [
            {"name": "time", "type": "u32"},
            {"name": "latitude", "type": "i24", "scale": 1e-4},
            {"name": "longitude", "type": "i24", "scale": 1e-4},
            {"name": "alarm", "type": "bool"},
            {"name": "mode", "type": "u7"},
            {"name": "label", "type": "text", "length": 3},
        ],
        "repeat": [{"name": "depth", "type": "u12"}, {"name": "speed", "type": "f32"}],
    })
}

fn text_layout() -> Value {
    json!({
        "format": "text",
        "delimiter": ";",
        "fields": [
            {"name": "time", "type": "text", "time_format": "%d/%m/%Y %H:%M"},
            {"name": "wind", "type": "number"},
        ],
    })
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((which, payloads)) = input.split_first() else { return };
    match which % 6 {
        0 => run::<burstline_plugin_artemis_global_tracker::Tracker>(json!({}), payloads),
        1 => run::<burstline_plugin_mavlink::Mavlink>(json!({}), payloads),
        2 => run::<burstline_plugin_microswift::MicroSwift>(json!({}), payloads),
        3 => run::<burstline_plugin_openmetbuoy::OpenMetBuoy>(json!({}), payloads),
        4 => run::<burstline_plugin_layout::Layout>(binary_layout(), payloads),
        _ => run::<burstline_plugin_layout::Layout>(text_layout(), payloads),
    }
});
