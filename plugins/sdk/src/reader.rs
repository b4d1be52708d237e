//! Readers of bytes and bits. Reading past the end is an error and consumes nothing.

/// The input ended before a value did. With `?`, it becomes a `truncated` problem.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("needed {needed} more at {unit} {offset}, but the data ends at {unit} {end}")]
pub struct Truncated {
    unit: &'static str,
    offset: usize,
    needed: usize,
    end: usize,
}

/// Reads bytes and numbers from the front of a payload.
#[derive(Debug, Clone)]
pub struct Reader<'a> {
    rest: &'a [u8],
    offset: usize,
}

impl<'a> Reader<'a> {
    /// A reader at the start of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, offset: 0 }
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// The bytes not yet read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Whether every byte has been read.
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// The next `count` bytes.
    #[inline]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Truncated> {
        let offset = self.offset;
        let end = offset + self.rest.len();
        let truncated = Truncated { unit: "byte", offset, needed: count, end };
        let (bytes, rest) = self.rest.split_at_checked(count).ok_or(truncated)?;
        *self = Self { rest, offset: offset + count };
        Ok(bytes)
    }

    /// The next `N` bytes, as an array.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Truncated> {
        let mut array = [0; N];
        array.copy_from_slice(self.bytes(N)?);
        Ok(array)
    }

    /// The next byte.
    pub fn u8(&mut self) -> Result<u8, Truncated> {
        self.le()
    }

    /// The next number, least significant byte first: `reader.le::<u16>()`.
    pub fn le<T: Number>(&mut self) -> Result<T, Truncated> {
        T::read_le(self)
    }

    /// The next number, most significant byte first: `reader.be::<f32>()`.
    pub fn be<T: Number>(&mut self) -> Result<T, Truncated> {
        T::read_be(self)
    }

    /// The next `count` bytes, to be read bit by bit.
    pub fn bits(&mut self, count: usize) -> Result<BitReader<'a>, Truncated> {
        self.bytes(count).map(BitReader::new)
    }
}

/// An integer or a float that a [`Reader`] can read.
pub trait Number: Sized {
    /// See [`Reader::le`].
    fn read_le(reader: &mut Reader) -> Result<Self, Truncated>;
    /// See [`Reader::be`].
    fn read_be(reader: &mut Reader) -> Result<Self, Truncated>;
}

macro_rules! numbers {
    ($($number:ty)*) => {$(
        impl Number for $number {
            #[inline]
            fn read_le(reader: &mut Reader) -> Result<Self, Truncated> {
                reader.array().map(Self::from_le_bytes)
            }

            #[inline]
            fn read_be(reader: &mut Reader) -> Result<Self, Truncated> {
                reader.array().map(Self::from_be_bytes)
            }
        }
    )*};
}

numbers!(u8 i8 u16 i16 u32 i32 u64 i64 f32 f64);

/// Reads fields of any width, most significant bit first.
#[derive(Debug, Clone)]
pub struct BitReader<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> BitReader<'a> {
    /// A reader at the first bit of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, offset: 0 }
    }

    /// How many bits are not yet read.
    pub fn remaining(&self) -> usize {
        self.bytes.len() * 8 - self.offset
    }

    /// The next bit.
    pub fn flag(&mut self) -> Result<bool, Truncated> {
        Ok(self.unsigned(1)? == 1)
    }

    /// The next `width` bits. Of more than 64, the last 64 count.
    pub fn unsigned(&mut self, width: usize) -> Result<u64, Truncated> {
        let (offset, end) = (self.offset, self.bytes.len() * 8);
        if width > self.remaining() {
            return Err(Truncated { unit: "bit", offset, needed: width, end });
        }
        self.offset += width;
        let bit = |index: usize| u64::from(self.bytes[index / 8] >> (7 - index % 8) & 1);
        Ok((offset..self.offset).fold(0, |value, index| value << 1 | bit(index)))
    }

    /// The next `width` bits, as two's complement.
    pub fn signed(&mut self, width: usize) -> Result<i64, Truncated> {
        let spare = 64 - width.clamp(1, 64);
        Ok((self.unsigned(width)? << spare).cast_signed() >> spare)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_numbers_in_both_byte_orders() {
        let mut reader = Reader::new(&[1, 2, 0xff, 0xfe, 0x3f, 0xc0, 0, 0]);
        assert_eq!(reader.le(), Ok(0x0201_u16));
        assert_eq!(reader.be(), Ok(-2_i16));
        assert_eq!(reader.be(), Ok(1.5_f32));
        assert!(reader.is_empty());
    }

    #[test]
    fn reading_past_the_end_says_where_and_consumes_nothing() {
        let mut reader = Reader::new(&[1, 2, 3]);
        reader.u8().unwrap();
        let error = reader.le::<u32>().unwrap_err();
        assert_eq!(error.to_string(), "needed 4 more at byte 1, but the data ends at byte 3");
        assert!(reader.bytes(usize::MAX).is_err());
        assert_eq!(reader.rest(), [2, 3]);
    }

    #[test]
    fn reads_bits_across_bytes() {
        let mut bits = BitReader::new(&[0b1010_1111, 0b1110_0101]);
        assert_eq!(bits.flag(), Ok(true));
        assert_eq!(bits.unsigned(3), Ok(2));
        assert_eq!(bits.signed(8), Ok(-2));
        assert_eq!(bits.signed(0), Ok(0));
        assert!(bits.unsigned(5).is_err());
        assert_eq!(bits.signed(4), Ok(5));
        assert_eq!(BitReader::new(&[0xff; 8]).signed(64), Ok(-1));
    }
}
