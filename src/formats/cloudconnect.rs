//! The JSON that Iridium CloudConnect makes of an MO message.

use serde_json::json;

use super::mo_fields::{Location, MoFields};

pub fn write(message: &MoFields<'_>) -> String {
    let session = message.session.unwrap_or_default();
    let mut data = json!({
        "mo_header": {
            "cdr_reference": session.cdr,
            "session_status_int": session.status,
            "session_status": session.status.map(status_name),
            "momsn": session.momsn,
            "mtmsn": session.mtmsn,
            "imei": message.imei,
            "time_of_session": message.time("%Y-%m-%d %H:%M:%S"),
        },
        "payload": message.payload,
    });
    if let Some(Location { latitude, longitude, cep_km }) = message.location {
        data["location_information"] = json!({
            "cep_radius": cep_km,
            "latitude": format!("{latitude:.5}"),
            "longitude": format!("{longitude:.5}"),
        });
    }
    json!({ "api_version": 1, "data": data }).to_string()
}

fn status_name(status: u8) -> &'static str {
    match status {
        0 => "sbd_session_successful",
        1 => "mt_message_too_large",
        2 => "unacceptable_quality",
        10 => "session_timeout",
        12 => "mo_message_too_large",
        13 => "rf_link_loss",
        14 => "imei_anomaly",
        15 => "imei_prohibited",
        _ => "unknown",
    }
}
