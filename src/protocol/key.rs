//! Keys: their length, and the base64 in which a meta command can carry any bytes as a key.

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use super::limits::MAX_KEY;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// Holds a key that was decoded from base64.
pub type KeyBuffer = [u8; MAX_KEY];

#[derive(Debug, thiserror::Error)]
#[error("a key is 1 to {MAX_KEY} bytes long, not {0}")]
pub struct KeyLengthError(usize);

/// For a key that an operator names.
pub fn check_key_length(key: &[u8]) -> Result<(), KeyLengthError> {
    match key.len() {
        1..=MAX_KEY => Ok(()),
        length => Err(KeyLengthError(length)),
    }
}

/// Appends a key in base64.
pub fn encode_key(key: &[u8], out: &mut Vec<u8>) {
    let mut encoded = [0; MAX_KEY.div_ceil(3) * 4];
    let length = BASE64.encode_slice(key, &mut encoded).unwrap_or(0);
    out.extend_from_slice(&encoded[..length]);
}

pub fn decode_key<'a>(key: &[u8], buffer: &'a mut KeyBuffer) -> Option<&'a [u8]> {
    let length = BASE64.decode_slice(key, buffer).ok()?;
    Some(&buffer[..length])
}
