//! The few pieces of canonical OER (Interledger RFC 30) that BTP, CCP, STREAM and the length checks need.

use bytes::{Buf, BufMut, Bytes};

/// Bytes that are not a BTP frame or an ILP packet.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    #[error("it ends too soon")]
    Cut,
    #[error("a length is not in canonical form")]
    Length,
    #[error("the type {0} is unknown")]
    Type(u8),
    #[error("{what} is past its limit of {limit}")]
    TooLarge { what: &'static str, limit: usize },
    #[error("{0}")]
    Field(String),
}

pub(crate) struct Reader(pub(crate) Bytes);

impl Reader {
    pub(crate) fn bytes(&mut self, count: usize) -> Result<Bytes, WireError> {
        if count > self.0.len() { Err(WireError::Cut) } else { Ok(self.0.split_to(count)) }
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let array = *self.0.first_chunk().ok_or(WireError::Cut)?;
        self.0.advance(N);
        Ok(array)
    }

    pub(crate) fn byte(&mut self) -> Result<u8, WireError> {
        self.array().map(|[byte]| byte)
    }

    pub(crate) fn octets(&mut self) -> Result<Bytes, WireError> {
        let length = match self.byte()? {
            short @ ..0x80 => short.into(),
            long => {
                let digits = self.bytes((long & 0x7f).into())?;
                let length = number(&digits)?;
                if length < 0x80 || digits[0] == 0 {
                    return Err(WireError::Length);
                }
                length
            }
        };
        self.bytes(length)
    }

    pub(crate) fn count(&mut self) -> Result<usize, WireError> {
        number(&self.octets()?)
    }

    pub(crate) fn u32(&mut self) -> Result<u32, WireError> {
        self.array().map(u32::from_be_bytes)
    }

    /// A number of any length. One past 64 bits reads as the largest, as STREAM asks.
    pub(crate) fn number(&mut self) -> Result<u64, WireError> {
        let digits =
            Some(self.octets()?).filter(|digits| !digits.is_empty()).ok_or(WireError::Length)?;
        let number =
            digits.iter().try_fold(0_u64, |n, digit| Some(n.checked_mul(256)? + u64::from(*digit)));
        Ok(number.unwrap_or(u64::MAX))
    }

    pub(crate) fn text(&mut self) -> Result<String, WireError> {
        Ok(String::from_utf8_lossy(&self.octets()?).into())
    }

    /// `item` must take at least a byte, which bounds the list whatever its count says.
    pub(crate) fn list<T>(
        &mut self,
        item: impl Fn(&mut Self) -> Result<T, WireError>,
    ) -> Result<Vec<T>, WireError> {
        (0..self.count()?).map(|_| item(self)).collect()
    }
}

fn number(digits: &[u8]) -> Result<usize, WireError> {
    if !(1..=4).contains(&digits.len()) {
        return Err(WireError::Length);
    }
    Ok(digits.iter().fold(0, |number, digit| number << 8 | usize::from(*digit)))
}

pub(crate) fn put_length(out: &mut Vec<u8>, length: usize) {
    match prefixed_length(length) - length - 1 {
        0 => out.put_u8(length as u8),
        digits => {
            out.put_u8(0x80 | digits as u8);
            out.put_uint(length as u64, digits);
        }
    }
}

/// What so many octets take, with their length before them.
pub(crate) fn prefixed_length(length: usize) -> usize {
    length + if length < 0x80 { 1 } else { length.ilog(256) as usize + 2 }
}

pub(crate) fn put_octets(out: &mut Vec<u8>, octets: &[u8]) {
    put_length(out, octets.len());
    out.put_slice(octets);
}

pub(crate) fn put_number(out: &mut Vec<u8>, number: u64) {
    put_octets(out, &number.to_be_bytes()[(number.leading_zeros() as usize / 8).min(7)..]);
}
