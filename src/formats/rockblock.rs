//! The form that RockBLOCK's web service posts for an MO message.

use super::mo_fields::MoFields;

/// Writes the form. Fields that the message does not have are left out.
pub fn write(message: &MoFields<'_>) -> String {
    let (session, location) = (message.session.unwrap_or_default(), message.location);
    let fields = [
        ("imei", Some(message.imei.to_string())),
        ("momsn", session.momsn.map(|momsn| momsn.to_string())),
        ("transmit_time", Some(message.time("%y-%m-%d %H:%M:%S"))),
        ("iridium_latitude", location.map(|at| at.latitude.to_string())),
        ("iridium_longitude", location.map(|at| at.longitude.to_string())),
        ("iridium_cep", location.map(|at| at.cep_km.to_string())),
        ("iridium_session_status", session.status.map(|status| status.to_string())),
        ("data", Some(message.payload.to_owned())),
    ];
    let known = fields.into_iter().filter_map(|(name, value)| Some((name, value?)));
    form_urlencoded::Serializer::new(String::new()).extend_pairs(known).finish()
}
