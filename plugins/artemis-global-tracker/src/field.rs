//! The table of fields, and how each is read from its binary form.

use burstline_plugin::{Reader, Truncated, Value, utc};

use self::Access::{Action, Reading, Setting};
use self::Type::{DateTime, F32, Fences, I16, I32, Nibbles, Selection, U8, U16, U32, Unit};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Type {
    /// An id with no value.
    Unit,
    U8,
    U16,
    I16,
    U32,
    I32,
    F32,
    /// One byte that holds two numbers.
    Nibbles,
    DateTime,
    /// Three bytes of geofence states.
    Fences,
    /// Three words that choose the fields to report.
    Selection,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Access {
    /// Only reported.
    Reading,
    /// Reported, and set to a raw value from the first to the second.
    Setting(i64, i64),
    /// Only commanded, with any argument that its type holds.
    Action,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Field {
    pub(crate) id: u8,
    pub(crate) name: &'static str,
    pub(crate) kind: Type,
    /// The raw value is the true one times 10 to this power.
    pub(crate) decimals: u8,
    /// The raw value that means "no reading".
    fill: Option<i64>,
    pub(crate) access: Access,
}

impl Field {
    pub(crate) fn by_id(id: u8) -> Option<Self> {
        FIELDS.iter().copied().find(|field| field.id == id)
    }

    pub(crate) fn by_name(name: &str) -> Result<Self, String> {
        let field = FIELDS.iter().copied().find(|field| field.name.eq_ignore_ascii_case(name));
        field.ok_or_else(|| format!("the tracker has no field `{name}`"))
    }

    /// Raw counts to one unit.
    pub(crate) fn divisor(&self) -> f64 {
        10_f64.powi(self.decimals.into())
    }

    pub(crate) fn value(&self, raw: i64) -> Value {
        match self.decimals {
            _ if self.fill == Some(raw) => Value::Null,
            0 => raw.into(),
            _ => (raw as f64 / self.divisor()).into(),
        }
    }

    pub(crate) fn read(&self, reader: &mut Reader) -> Result<Value, Truncated> {
        Ok(match self.kind {
            Unit => true.into(),
            U8 | Nibbles => self.value(reader.u8()?.into()),
            U16 => self.value(reader.le::<u16>()?.into()),
            I16 => self.value(reader.le::<i16>()?.into()),
            U32 => self.value(reader.le::<u32>()?.into()),
            I32 => self.value(reader.le::<i32>()?.into()),
            F32 => f64::from(reader.le::<f32>()?).into(),
            DateTime => {
                let year = reader.le::<u16>()?.into();
                let [month, day, hour, minute, second] = reader.array()?.map(i64::from);
                date_time([year, month, day, hour, minute, second])
            }
            Fences => reader.bytes(3)?.into(),
            Selection => vec![reader.le::<u32>()?, reader.le()?, reader.le()?].into(),
        })
    }
}

/// The year 0 means that the tracker had no time.
pub(crate) fn date_time(parts: [i64; 6]) -> Value {
    utc(parts).filter(|_| parts[0] != 0).map(|time| time.to_string()).into()
}

const fn reading(id: u8, name: &'static str, kind: Type, decimals: u8, fill: Option<i64>) -> Field {
    Field { id, name, kind, decimals, fill, access: Reading }
}

const fn setting(id: u8, name: &'static str, kind: Type, decimals: u8, raw: (i64, i64)) -> Field {
    Field { id, name, kind, decimals, fill: None, access: Setting(raw.0, raw.1) }
}

const fn action(id: u8, name: &'static str, kind: Type) -> Field {
    Field { id, name, kind, decimals: 0, fill: None, access: Action }
}

const NO_COORDINATE: Option<i64> = Some(i32::MIN as i64);
const LATITUDES: (i64, i64) = (-900_000_000, 899_999_999);
const LONGITUDES: (i64, i64) = (-1_800_000_000, 1_799_999_999);
const RADII: (i64, i64) = (0, 10_000_000);

/// In rising order of id, which is the order of a text report.
pub(crate) const FIELDS: &[Field] = &[
    reading(0x04, "SWVER", Nibbles, 0, None),
    reading(0x08, "SOURCE", U32, 0, None),
    reading(0x09, "BATTV", U16, 2, None),
    reading(0x0a, "PRESS", U16, 0, Some(0xffff)),
    reading(0x0b, "TEMP", I16, 2, Some(-0x8000)),
    reading(0x0c, "HUMID", U16, 2, Some(0xffff)),
    reading(0x0d, "YEAR", U16, 0, Some(0)),
    reading(0x0e, "MONTH", U8, 0, Some(0)),
    reading(0x0f, "DAY", U8, 0, Some(0)),
    reading(0x10, "HOUR", U8, 0, Some(0xff)),
    reading(0x11, "MIN", U8, 0, Some(0xff)),
    reading(0x12, "SEC", U8, 0, Some(0xff)),
    reading(0x13, "MILLIS", U16, 0, Some(0xffff)),
    reading(0x14, "DATETIME", DateTime, 0, None),
    reading(0x15, "LAT", I32, 7, NO_COORDINATE),
    reading(0x16, "LON", I32, 7, NO_COORDINATE),
    reading(0x17, "ALT", I32, 3, NO_COORDINATE),
    reading(0x18, "SPEED", I32, 0, None),
    reading(0x19, "HEAD", I32, 7, None),
    reading(0x1a, "SATS", U8, 0, None),
    reading(0x1b, "PDOP", U16, 2, None),
    reading(0x1c, "FIX", U8, 0, None),
    reading(0x1d, "GEOFSTAT", Fences, 0, None),
    reading(0x20, "USERVAL1", U8, 0, None),
    reading(0x21, "USERVAL2", U8, 0, None),
    reading(0x22, "USERVAL3", U16, 0, None),
    reading(0x23, "USERVAL4", U16, 0, None),
    reading(0x24, "USERVAL5", U32, 0, None),
    reading(0x25, "USERVAL6", U32, 0, None),
    reading(0x26, "USERVAL7", F32, 0, None),
    reading(0x27, "USERVAL8", F32, 0, None),
    setting(0x30, "MOFIELDS", Selection, 0, (0, 0xffff_ffff)),
    setting(0x31, "FLAGS1", U8, 0, (0, 0xff)),
    setting(0x32, "FLAGS2", U8, 0, (0, 0xff)),
    setting(0x33, "DEST", U32, 0, (0, 9_999_999)),
    setting(0x34, "HIPRESS", U16, 0, (0, 1084)),
    setting(0x35, "LOPRESS", U16, 0, (0, 1084)),
    setting(0x36, "HITEMP", I16, 2, (-4000, 8500)),
    setting(0x37, "LOTEMP", I16, 2, (-4000, 8500)),
    setting(0x38, "HIHUMID", U16, 2, (0, 10_000)),
    setting(0x39, "LOHUMID", U16, 2, (0, 10_000)),
    setting(0x3a, "GEOFNUM", Nibbles, 0, (0, 0x44)),
    setting(0x3b, "GEOF1LAT", I32, 7, LATITUDES),
    setting(0x3c, "GEOF1LON", I32, 7, LONGITUDES),
    setting(0x3d, "GEOF1RAD", U32, 2, RADII),
    setting(0x3e, "GEOF2LAT", I32, 7, LATITUDES),
    setting(0x3f, "GEOF2LON", I32, 7, LONGITUDES),
    setting(0x40, "GEOF2RAD", U32, 2, RADII),
    setting(0x41, "GEOF3LAT", I32, 7, LATITUDES),
    setting(0x42, "GEOF3LON", I32, 7, LONGITUDES),
    setting(0x43, "GEOF3RAD", U32, 2, RADII),
    setting(0x44, "GEOF4LAT", I32, 7, LATITUDES),
    setting(0x45, "GEOF4LON", I32, 7, LONGITUDES),
    setting(0x46, "GEOF4RAD", U32, 2, RADII),
    setting(0x47, "WAKEINT", U32, 0, (0, 86_400)),
    setting(0x48, "ALARMINT", U16, 0, (0, 1440)),
    setting(0x49, "TXINT", U16, 0, (0, 1440)),
    setting(0x4a, "LOWBATT", U16, 2, (0, 0xffff)),
    setting(0x4b, "DYNMODEL", U8, 0, (0, 10)),
    action(0x58, "USERFUNC1", Unit),
    action(0x59, "USERFUNC2", Unit),
    action(0x5a, "USERFUNC3", Unit),
    action(0x5b, "USERFUNC4", Unit),
    action(0x5c, "USERFUNC5", U16),
    action(0x5d, "USERFUNC6", U16),
    action(0x5e, "USERFUNC7", U32),
    action(0x5f, "USERFUNC8", U32),
];
