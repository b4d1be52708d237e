//! The bodies of a webhook. The vendors' formats leave out what an event does not know.

use burstline_core::time::Time;
use burstline_directip::Imei;
use serde::Deserialize;
use serde_json::json;

use crate::config::{WebhookFormat, WebhookSink};
use crate::sink::feed::Outgoing;

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";

pub fn content_type(format: WebhookFormat) -> &'static str {
    if format == WebhookFormat::RockBlock { FORM } else { JSON }
}

pub fn body(config: &WebhookSink, events: &[Outgoing]) -> serde_json::Result<Vec<u8>> {
    let message = || serde_json::from_slice::<Message<'_>>(&events[0].json);
    Ok(match config.format {
        WebhookFormat::Json if config.batch == 1 => events[0].json.to_vec(),
        WebhookFormat::Json => {
            let items: Vec<_> = events.iter().map(|event| &*event.json).collect();
            [b"[", &items.join(&b',')[..], b"]"].concat()
        }
        WebhookFormat::RockBlock => message()?.rockblock().into(),
        WebhookFormat::CloudConnect => message()?.cloudconnect().into(),
    })
}

/// As much of an event as those formats carry.
#[derive(Deserialize)]
struct Message<'a> {
    imei: Imei,
    received_at: Time,
    session: Option<Session>,
    location: Option<Location>,
    payload: &'a str,
}

#[derive(Clone, Copy, Default, Deserialize)]
struct Session {
    cdr: Option<u32>,
    status: Option<u8>,
    momsn: Option<u16>,
    mtmsn: Option<u16>,
    time: Option<Time>,
}

#[derive(Clone, Copy, Deserialize)]
struct Location {
    latitude: f64,
    longitude: f64,
    cep_km: u32,
}

impl Message<'_> {
    fn rockblock(&self) -> String {
        let (session, location) = (self.session.unwrap_or_default(), self.location);
        let fields = [
            ("imei", Some(self.imei.to_string())),
            ("momsn", session.momsn.map(|momsn| momsn.to_string())),
            ("transmit_time", Some(self.time("%y-%m-%d %H:%M:%S"))),
            ("iridium_latitude", location.map(|at| at.latitude.to_string())),
            ("iridium_longitude", location.map(|at| at.longitude.to_string())),
            ("iridium_cep", location.map(|at| at.cep_km.to_string())),
            ("iridium_session_status", session.status.map(|status| status.to_string())),
            ("data", Some(self.payload.to_owned())),
        ];
        let known = fields.into_iter().filter_map(|(name, value)| Some((name, value?)));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(known).finish()
    }

    fn cloudconnect(&self) -> String {
        let session = self.session.unwrap_or_default();
        let mut data = json!({
            "mo_header": {
                "cdr_reference": session.cdr,
                "session_status_int": session.status,
                "session_status": session.status.map(status_name),
                "momsn": session.momsn,
                "mtmsn": session.mtmsn,
                "imei": self.imei,
                "time_of_session": self.time("%Y-%m-%d %H:%M:%S"),
            },
            "payload": self.payload,
        });
        if let Some(Location { latitude, longitude, cep_km }) = self.location {
            data["location_information"] = json!({
                "cep_radius": cep_km,
                "latitude": format!("{latitude:.5}"),
                "longitude": format!("{longitude:.5}"),
            });
        }
        json!({ "api_version": 1, "data": data }).to_string()
    }

    fn time(&self, format: &str) -> String {
        let time = self.session.and_then(|session| session.time).unwrap_or(self.received_at);
        time.timestamp().strftime(format).to_string()
    }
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
