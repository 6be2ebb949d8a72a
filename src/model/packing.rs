//! Big-endian packing, the Rust side of Lua's `struct.pack` and `struct.unpack`.

use std::time::Duration;

use super::time::Micros;

#[derive(Debug, thiserror::Error)]
#[error("stored bytes are cut short, or in a format newer than this release")]
pub struct Malformed;

#[derive(Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(Vec::with_capacity(bytes))
    }

    /// `I<width>`. A value too large for the width is written as the largest that fits.
    pub fn uint(&mut self, width: usize, value: impl Into<u64>) -> &mut Self {
        let value = value.into().min(u64::MAX >> (64 - 8 * width));
        self.raw(&value.to_be_bytes()[8 - width..])
    }

    /// `B`
    pub fn byte(&mut self, value: impl Into<u8>) -> &mut Self {
        self.raw(&[value.into()])
    }

    /// `I7`, in microseconds.
    pub fn duration(&mut self, value: Duration) -> &mut Self {
        self.uint(7, value.as_micros() as u64)
    }

    /// `c<n>`
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// `I<width>c0`: a length, then that many bytes.
    pub fn sized(&mut self, width: usize, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        self.uint(width, bytes.len() as u64).raw(bytes)
    }

    pub fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0)
    }
}

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn raw(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(Malformed)
    }

    /// Takes bytes off the end.
    pub(crate) fn tail(&mut self, length: usize) -> Result<Self, Malformed> {
        self.0.split_off(self.0.len().checked_sub(length).ok_or(Malformed)?..).map(Self).ok_or(Malformed)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.raw(N)?.try_into().map_err(|_| Malformed)
    }

    pub fn byte(&mut self) -> Result<u8, Malformed> {
        Ok(self.raw(1)?[0])
    }

    pub fn flag(&mut self) -> Result<bool, Malformed> {
        Ok(self.byte()? != 0)
    }

    /// Reads a format's version byte, and refuses any but `known`.
    pub fn version(&mut self, known: u8) -> Result<(), Malformed> {
        (self.byte()? == known).then_some(()).ok_or(Malformed)
    }

    pub fn uint(&mut self, width: usize) -> Result<u64, Malformed> {
        Ok(self.raw(width)?.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
    }

    /// An integer of at most four bytes.
    pub fn small(&mut self, width: usize) -> Result<u32, Malformed> {
        Ok(self.uint(width)? as u32)
    }

    /// An integer stored as itself plus one, so that zero can mean "none".
    pub fn optional(&mut self, width: usize) -> Result<Option<u32>, Malformed> {
        Ok(self.small(width)?.checked_sub(1))
    }

    pub fn time(&mut self) -> Result<Micros, Malformed> {
        self.uint(7).map(Micros)
    }

    pub fn sized(&mut self, width: usize) -> Result<&'a [u8], Malformed> {
        let length = self.uint(width)?;
        self.raw(length as usize)
    }

    pub fn text(&mut self, width: usize) -> Result<&'a str, Malformed> {
        str::from_utf8(self.sized(width)?).map_err(|_| Malformed)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
