//! A piece of a body, behind its header: `KIND,ID,0,TOTAL:` or, after the first, `1,ID,START:`.

use burstline_plugin::Problem;
use serde::{Deserialize, Serialize};

/// Above any body that a buoy sends. It bounds what a header can make us store.
const LARGEST_BODY: usize = 2048;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Fragment {
    /// Which body. It wraps at 100, and starts again when the buoy does.
    pub(crate) id: usize,
    pub(crate) start: usize,
    /// The length of the body, which only its first fragment gives.
    pub(crate) total: Option<usize>,
    /// In Unix seconds.
    pub(crate) sent: i64,
    /// Its body was completed. It is kept only so that a repeat can be recognised.
    pub(crate) used: bool,
    #[serde(with = "hex")]
    pub(crate) bytes: Vec<u8>,
}

impl Fragment {
    pub(crate) fn parse(payload: &[u8], sent: i64) -> Result<Self, Problem> {
        Self::try_parse(payload, sent).ok_or_else(|| {
            let why = format!(
                "expected `0,ID,0,TOTAL:`, `1,ID,0,TOTAL:` or `1,ID,START:`, \
                 then part of a body of at most {LARGEST_BODY} bytes"
            );
            Problem::new("bad_header", why)
        })
    }

    fn try_parse(payload: &[u8], sent: i64) -> Option<Self> {
        let colon = payload.iter().position(|&byte| byte == b':')?;
        let (header, bytes) = (str::from_utf8(&payload[..colon]).ok()?, &payload[colon + 1..]);
        let numbers = header.split(',').map(|number| number.parse::<u16>().ok().map(usize::from));
        let (id, start, total) = match numbers.collect::<Option<Vec<_>>>()?[..] {
            [0 | 1, id, 0, total @ 1..=LARGEST_BODY] => (id, 0, Some(total)),
            [1, id, start] if start > 0 => (id, start, None),
            _ => return None,
        };
        let fits = !bytes.is_empty() && start + bytes.len() <= LARGEST_BODY;
        fits.then(|| Self { id, start, total, sent, used: false, bytes: bytes.into() })
    }

    /// The body, when the header says that this message holds all of it.
    pub(crate) fn into_whole_body(self) -> Result<Vec<u8>, Problem> {
        match self.total {
            Some(total) if total > self.bytes.len() => {
                let why = format!("the header promises {total} bytes, not {}", self.bytes.len());
                Err(Problem::new("truncated", why))
            }
            _ => Ok(self.bytes),
        }
    }

    pub(crate) fn end(&self) -> usize {
        self.start + self.bytes.len()
    }

    /// Whether both are the same piece of the same body.
    pub(crate) fn repeats(&self, other: &Self) -> bool {
        (self.id, self.start, self.total) == (other.id, other.start, other.total)
            && self.bytes == other.bytes
    }

    /// Whether both have the same id, yet cannot be from the same body.
    pub(crate) fn contradicts(&self, other: &Self) -> bool {
        let mut overlap = self.start.max(other.start)..self.end().min(other.end());
        self.id == other.id
            && (self.total.zip(other.total).is_some_and(|(ours, theirs)| ours != theirs)
                || overlap.any(|at| self.bytes[at - self.start] != other.bytes[at - other.start]))
    }
}
