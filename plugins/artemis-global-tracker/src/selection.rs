//! `MOFIELDS`: the tracker's setting for which fields it reports.

use serde::Deserialize;

use crate::field::{Access, FIELDS, Field};

/// One bit for each field id, counted from the top of the first word.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub(crate) struct Selection(pub(crate) [u32; 3]);

impl Selection {
    /// `DATETIME`, `LAT`, `LON` and `ALT`.
    pub(crate) const FACTORY: Self = Self([0x0f00, 0, 0]);

    pub(crate) fn fields(self) -> impl Iterator<Item = &'static Field> {
        FIELDS.iter().filter(move |field| {
            let (word, bit) = place(field);
            self.0[word] & bit != 0 && field.access != Access::Action
        })
    }
}

fn place(field: &Field) -> (usize, u32) {
    (usize::from(field.id / 32), 1 << (31 - field.id % 32))
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a list of field names, or of three 32-bit words")]
enum Written {
    Words([u32; 3]),
    Names(Vec<String>),
}

impl TryFrom<Written> for Selection {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        match written {
            Written::Words(words) => Ok(Self(words)),
            Written::Names(names) => names.iter().try_fold(Self([0; 3]), |mut selection, name| {
                let field = Field::by_name(name)?;
                if field.access == Access::Action {
                    return Err(format!("{} cannot be reported", field.name));
                }
                let (word, bit) = place(&field);
                selection.0[word] |= bit;
                Ok(selection)
            }),
        }
    }
}
