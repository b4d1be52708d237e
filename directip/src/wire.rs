//! The envelope that frames and elements share: a tag byte, a big-endian 16-bit length, a body.
//! A frame's tag is the protocol revision; an element's is its identifier.

use crate::EncodeError;

/// The only protocol revision there is.
pub const REVISION: u8 = 1;

/// The length of the preamble that starts every frame: the revision, and the length of the rest.
pub const PREAMBLE_LEN: usize = 3;

/// The length of the whole frame that starts with `prefix`, preamble included, or `None` while
/// fewer than [`PREAMBLE_LEN`] bytes are there.
///
/// The revision is not checked, so that a server can read a whole frame before it rejects it.
#[inline]
pub fn frame_len(prefix: &[u8]) -> Option<usize> {
    let &[_, high, low] = prefix.first_chunk()?;
    Some(PREAMBLE_LEN + usize::from(u16::from_be_bytes([high, low])))
}

/// Appends a frame of `elements`, each an identifier and a body; `None` entries are left out.
/// On an error `out` is unchanged.
pub(crate) fn write_frame(
    elements: &[Option<(u8, &[u8])>],
    out: &mut Vec<u8>,
) -> Result<(), EncodeError> {
    let elements = || elements.iter().flatten();
    let len: usize = elements().map(|(_, body)| PREAMBLE_LEN + body.len()).sum();
    let declared = u16::try_from(len).map_err(|_| EncodeError::TooLong { len })?;

    out.reserve(PREAMBLE_LEN + len);
    out.extend_from_slice(&opening(REVISION, declared));
    for &(id, body) in elements() {
        // No body is longer than the sum, which fits.
        out.extend_from_slice(&opening(id, body.len() as u16));
        out.extend_from_slice(body);
    }
    Ok(())
}

/// The three bytes before a body of `len` bytes.
pub(crate) const fn opening(tag: u8, len: u16) -> [u8; PREAMBLE_LEN] {
    let [high, low] = len.to_be_bytes();
    [tag, high, low]
}

/// The `N` bytes from `AT` of a fixed-size body. A field out of bounds does not compile.
#[inline]
pub(crate) fn field<const AT: usize, const N: usize, const LEN: usize>(
    body: &[u8; LEN],
) -> [u8; N] {
    const { assert!(AT + N <= LEN) };
    std::array::from_fn(|i| body[AT + i])
}

/// Joins `fields`, whose lengths add up to `LEN`, into a fixed-size body.
#[inline]
pub(crate) fn join<const LEN: usize>(fields: &[&[u8]]) -> [u8; LEN] {
    let mut body = [0; LEN];
    let mut at = 0;
    for field in fields {
        body[at..at + field.len()].copy_from_slice(field);
        at += field.len();
    }
    debug_assert_eq!(at, LEN);
    body
}
