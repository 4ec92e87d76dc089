//! The header that starts every binary request. Numbers are big-endian.

use super::opcode::Opcode;
use super::responses::Responder;

/// The first byte of every request, and of no text command.
pub const MAGIC: u8 = 0x80;

pub struct BinaryHeader {
    pub magic: u8,
    pub opcode: u8,
    pub key_length: usize,
    pub extras_length: usize,
    /// Of the extras, the key and the value together, which follow in that order.
    pub body_length: usize,
    opaque: u32,
    pub cas: u64,
}

impl BinaryHeader {
    pub const SIZE: usize = 24;

    #[inline]
    pub fn decode(bytes: &[u8; Self::SIZE]) -> Self {
        Self {
            magic: bytes[0],
            opcode: bytes[1],
            key_length: big_endian(&bytes[2..4]) as usize,
            extras_length: usize::from(bytes[4]),
            body_length: big_endian(&bytes[8..12]) as usize,
            opaque: big_endian(&bytes[12..16]) as u32,
            cas: big_endian(&bytes[16..24]),
        }
    }

    #[inline]
    pub fn responder(&self) -> Responder {
        Responder::new(Opcode(self.opcode), self.opaque)
    }
}

/// Reads a number of up to eight bytes.
#[inline]
pub(super) fn big_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, byte| number << 8 | u64::from(*byte))
}
