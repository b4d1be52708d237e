//! The messages of the `common` dialect that cross a high-latency link, and their bodies.

use burstline_plugin::{Reader, Truncated, Value};

use self::Type::{F32, I8, I16, I32, Text, U8, U16, U32};
use crate::Fields;

const LARGEST_BODY: usize = 255;
const TEXT_SIZE: usize = 50;

pub(crate) struct Definition {
    pub(crate) id: u8,
    pub(crate) name: &'static str,
    /// A digest of the fields, which the CRC covers but the frame does not carry.
    pub(crate) crc_extra: u8,
    /// In wire order.
    fields: &'static [(&'static str, Type)],
}

impl Definition {
    pub(crate) fn by_id(id: u32) -> Option<&'static Self> {
        ALL.into_iter().find(|definition| u32::from(definition.id) == id)
    }

    /// Missing bytes read as zero, and bytes of later extensions are ignored.
    pub(crate) fn read(&self, body: &[u8]) -> Result<Fields, Truncated> {
        let mut padded = body.to_vec();
        padded.resize(LARGEST_BODY, 0);
        let mut reader = Reader::new(&padded);
        self.fields.iter().map(|&(name, kind)| Ok((name.into(), kind.read(&mut reader)?))).collect()
    }

    /// Fields left out are zero.
    pub(crate) fn write(&self, fields: &Fields) -> Result<Vec<u8>, String> {
        let names: Vec<_> = self.fields.iter().map(|&(name, _)| name).collect();
        if let Some(unknown) = fields.keys().find(|name| !names.contains(&name.as_str())) {
            return Err(format!("{} has no `{unknown}`; it has {}", self.name, names.join(", ")));
        }
        let mut body = Vec::new();
        for &(name, kind) in self.fields {
            let value = fields.get(name).cloned().unwrap_or(0.into());
            let misfit = || format!("{name} is {value}, which does not fit its type, {kind:?}");
            body.extend(kind.write(&value).ok_or_else(misfit)?);
        }
        Ok(body)
    }
}

#[derive(Debug, Clone, Copy)]
enum Type {
    U8,
    I8,
    U16,
    I16,
    U32,
    I32,
    F32,
    Text,
}

impl Type {
    fn read(self, reader: &mut Reader) -> Result<Value, Truncated> {
        Ok(match self {
            U8 => reader.u8()?.into(),
            I8 => reader.le::<i8>()?.into(),
            U16 => reader.le::<u16>()?.into(),
            I16 => reader.le::<i16>()?.into(),
            U32 => reader.le::<u32>()?.into(),
            I32 => reader.le::<i32>()?.into(),
            F32 => f64::from(reader.le::<f32>()?).into(),
            Text => {
                let text = reader.bytes(TEXT_SIZE)?.split(|&byte| byte == 0).next();
                String::from_utf8_lossy(text.unwrap_or_default()).into()
            }
        })
    }

    fn write(self, value: &Value) -> Option<Vec<u8>> {
        Some(match self {
            U8 => u8::try_from(value.as_i64()?).ok()?.to_le_bytes().into(),
            U16 => u16::try_from(value.as_i64()?).ok()?.to_le_bytes().into(),
            U32 => u32::try_from(value.as_i64()?).ok()?.to_le_bytes().into(),
            I32 => i32::try_from(value.as_i64()?).ok()?.to_le_bytes().into(),
            // NaN, which JSON lacks, tells a vehicle to leave a parameter as it is.
            F32 if value.is_null() => f32::NAN.to_le_bytes().into(),
            F32 => Some(value.as_f64()? as f32).filter(|x| x.is_finite())?.to_le_bytes().into(),
            // No command has a field of these types.
            I8 | I16 | Text => return None,
        })
    }
}

const ALL: [&Definition; 8] = [
    &HIGH_LATENCY2,
    &HIGH_LATENCY,
    &HEARTBEAT,
    &COMMAND_ACK,
    &STATUSTEXT,
    &COMMAND_LONG,
    &COMMAND_INT,
    &SET_MODE,
];

pub(crate) const HIGH_LATENCY2: Definition = Definition {
    id: 235,
    name: "HIGH_LATENCY2",
    crc_extra: 179,
    fields: &[
        ("timestamp", U32),
        ("latitude", I32),
        ("longitude", I32),
        ("custom_mode", U16),
        ("altitude", I16),
        ("target_altitude", I16),
        ("target_distance", U16),
        ("wp_num", U16),
        ("failure_flags", U16),
        ("type", U8),
        ("autopilot", U8),
        ("heading", U8),
        ("target_heading", U8),
        ("throttle", U8),
        ("airspeed", U8),
        ("airspeed_sp", U8),
        ("groundspeed", U8),
        ("windspeed", U8),
        ("wind_heading", U8),
        ("eph", U8),
        ("epv", U8),
        ("temperature_air", I8),
        ("climb_rate", I8),
        ("battery", I8),
        ("custom0", I8),
        ("custom1", I8),
        ("custom2", I8),
    ],
};

pub(crate) const HIGH_LATENCY: Definition = Definition {
    id: 234,
    name: "HIGH_LATENCY",
    crc_extra: 150,
    fields: &[
        ("custom_mode", U32),
        ("latitude", I32),
        ("longitude", I32),
        ("roll", I16),
        ("pitch", I16),
        ("heading", U16),
        ("heading_sp", I16),
        ("altitude_amsl", I16),
        ("altitude_sp", I16),
        ("wp_distance", U16),
        ("base_mode", U8),
        ("landed_state", U8),
        ("throttle", I8),
        ("airspeed", U8),
        ("airspeed_sp", U8),
        ("groundspeed", U8),
        ("climb_rate", I8),
        ("gps_nsat", U8),
        ("gps_fix_type", U8),
        ("battery_remaining", U8),
        ("temperature", I8),
        ("temperature_air", I8),
        ("failsafe", U8),
        ("wp_num", U8),
    ],
};

const HEARTBEAT: Definition = Definition {
    id: 0,
    name: "HEARTBEAT",
    crc_extra: 50,
    fields: &[
        ("custom_mode", U32),
        ("type", U8),
        ("autopilot", U8),
        ("base_mode", U8),
        ("system_status", U8),
        ("mavlink_version", U8),
    ],
};

const COMMAND_ACK: Definition = Definition {
    id: 77,
    name: "COMMAND_ACK",
    crc_extra: 143,
    fields: &[
        ("command", U16),
        ("result", U8),
        ("progress", U8),
        ("result_param2", I32),
        ("target_system", U8),
        ("target_component", U8),
    ],
};

const STATUSTEXT: Definition = Definition {
    id: 253,
    name: "STATUSTEXT",
    crc_extra: 83,
    fields: &[("severity", U8), ("text", Text), ("id", U16), ("chunk_seq", U8)],
};

pub(crate) const COMMAND_LONG: Definition = Definition {
    id: 76,
    name: "COMMAND_LONG",
    crc_extra: 152,
    fields: &[
        ("param1", F32),
        ("param2", F32),
        ("param3", F32),
        ("param4", F32),
        ("param5", F32),
        ("param6", F32),
        ("param7", F32),
        ("command", U16),
        ("target_system", U8),
        ("target_component", U8),
        ("confirmation", U8),
    ],
};

pub(crate) const COMMAND_INT: Definition = Definition {
    id: 75,
    name: "COMMAND_INT",
    crc_extra: 158,
    fields: &[
        ("param1", F32),
        ("param2", F32),
        ("param3", F32),
        ("param4", F32),
        ("x", I32),
        ("y", I32),
        ("z", F32),
        ("command", U16),
        ("target_system", U8),
        ("target_component", U8),
        ("frame", U8),
        ("current", U8),
        ("autocontinue", U8),
    ],
};

pub(crate) const SET_MODE: Definition = Definition {
    id: 11,
    name: "SET_MODE",
    crc_extra: 89,
    fields: &[("custom_mode", U32), ("target_system", U8), ("base_mode", U8)],
};
