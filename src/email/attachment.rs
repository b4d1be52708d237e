//! An attachment that was saved without its mail. Its name is all that is known of its session.

use burstline_directip::Imei;

use super::Mo;
use crate::event::{Id, Session};

/// What the name `IMEI_MOMSN.sbd` says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attachment {
    pub imei: Imei,
    momsn: u16,
}

impl Attachment {
    /// Also reads the name of a copy, such as `300234010000010_000412 (1).sbd`.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.trim().to_lowercase();
        let (imei, rest) = name.strip_suffix(".sbd")?.split_once('_')?;
        let momsn = rest.split(|c: char| !c.is_ascii_digit()).next()?;
        Some(Self { imei: imei.parse().ok()?, momsn: momsn.parse().ok()? })
    }

    /// Its form in the journal: the name, a line end, and the payload.
    pub fn pack(self, payload: &[u8]) -> Vec<u8> {
        [format!("{}_{:06}.sbd\n", self.imei, self.momsn).as_bytes(), payload].concat()
    }

    /// The inverse of [`Attachment::pack`].
    pub fn unpack(bytes: &[u8]) -> Option<Mo> {
        let end = bytes.iter().position(|byte| *byte == b'\n')?;
        Some(Self::named(str::from_utf8(&bytes[..end]).ok()?)?.with(&bytes[end + 1..]))
    }

    /// The MOMSN comes round again, so the payload is part of the id.
    pub fn with(self, payload: &[u8]) -> Mo {
        Mo {
            id: Id::hash(&[&self.pack(payload)]),
            imei: self.imei,
            time: None,
            session: Session { momsn: Some(self.momsn), ..Session::default() },
            location: None,
            payload: payload.to_vec(),
            warnings: Vec::new(),
        }
    }
}
