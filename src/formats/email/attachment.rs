//! An attachment that was saved without its mail. Only its file name describes the session.

use burstline_core::event::{Id, Session};
use burstline_core::text;
use burstline_core::time::Time;
use burstline_directip::Imei;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::message::Mo;

/// The details of a session that an attachment's file name gives.
#[derive(Clone, Debug, PartialEq)]
pub struct Attachment {
    pub imei: Imei,
    pub time: Option<Time>,
    pub(super) momsn: Option<u16>,
    mtmsn: Option<u16>,
    /// The name in the journal, which is the same for every copy of the file.
    name: String,
}

impl Attachment {
    /// Reads `IMEI_MOMSN.sbd` and `PREFIX_TIME_IMEI_MOMSN_MTMSN_N.sbd`, and the name of a copy, such
    /// as `300234010000010_000412 (1).sbd`.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.trim().to_lowercase();
        let words: Vec<&str> = name.strip_suffix(".sbd")?.split('_').collect();
        Self::plain(&words).or_else(|| (0..words.len()).find_map(|at| Self::dated(&words[at..])))
    }

    /// The attachment for a file whose device the operator has named. The file name distinguishes
    /// it from other files with the same content.
    pub fn of_device(imei: Imei, name: &str) -> Self {
        let name = format!("{imei}/{}", text::one_line(name));
        Self { imei, time: None, momsn: None, mtmsn: None, name }
    }

    fn plain(words: &[&str]) -> Option<Self> {
        let (imei, momsn) = (words.first()?.parse().ok()?, number(words.get(1)?)?);
        let name = format!("{imei}_{momsn:06}.sbd");
        Some(Self { imei, time: None, momsn: Some(momsn), mtmsn: None, name })
    }

    fn dated(words: &[&str]) -> Option<Self> {
        let (stamp, words) = words.split_first()?;
        let time = DateTime::strptime("%Y%m%dt%H%M%Sz", stamp).ok()?;
        let time = Time::from_millis(TimeZone::UTC.to_timestamp(time).ok()?.as_millisecond())?;
        let (plain, mtmsn) = (Self::plain(words)?, words.get(2).and_then(|word| number(word)));
        let ending = mtmsn.map(|mtmsn| format!("_{mtmsn:06}")).unwrap_or_default();
        let name = format!("{stamp}_{}_{:06}{ending}.sbd", plain.imei, plain.momsn?);
        Some(Self { time: Some(time), mtmsn, name, ..plain })
    }

    /// Encodes the attachment for the journal: the name, a line end, and the payload.
    pub fn pack(&self, payload: &[u8]) -> Vec<u8> {
        [self.name.as_bytes(), b"\n", payload].concat()
    }

    /// The inverse of [`Attachment::pack`].
    pub fn unpack(bytes: &[u8]) -> Option<Mo> {
        // The journal entry may be a DirectIP frame instead, which never starts with a digit.
        bytes.first().filter(|first| first.is_ascii_digit())?;
        let end = bytes.iter().position(|byte| *byte == b'\n')?;
        let name = str::from_utf8(&bytes[..end]).ok()?;
        let attachment = match name.split_once('/') {
            Some((imei, name)) => Self::of_device(imei.parse().ok()?, name),
            None => Self::named(name)?,
        };
        Some(attachment.with(&bytes[end + 1..]))
    }

    /// The MO message with this payload. The MOMSN wraps around, so the payload is part of the id.
    pub fn with(&self, payload: &[u8]) -> Mo {
        Mo {
            id: Id::hash(&[&self.pack(payload)]),
            imei: self.imei,
            time: self.time,
            session: Session { momsn: self.momsn, mtmsn: self.mtmsn, ..Session::default() },
            location: None,
            payload: payload.to_vec(),
            warnings: Vec::new(),
        }
    }
}

/// The digits at the start of `word`.
fn number(word: &str) -> Option<u16> {
    word.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}
