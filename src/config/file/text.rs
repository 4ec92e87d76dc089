//! Reads a text file as editors and shells save it: with a byte-order mark, in UTF-16, with any
//! line ending.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Each message follows the file's path.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is larger than the limit of {limit_mib} MiB")]
    TooLarge { limit_mib: u64 },
    #[error("is UTF-32: save it as UTF-8")]
    Utf32,
    #[error("starts as UTF-16, but is cut short or damaged")]
    DamagedUtf16,
}

/// The file's bytes, with UTF-16 turned into UTF-8, `\n` for every line ending, and no byte-order
/// mark.
pub fn read_text(path: &Path, limit_mib: u64) -> Result<Vec<u8>, ReadError> {
    let limit = limit_mib << 20;
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(ReadError::TooLarge { limit_mib });
    }
    normalize(bytes)
}

/// Bytes that are not valid UTF-8 stay as they are, since a file of keys may hold them.
pub fn normalize(bytes: Vec<u8>) -> Result<Vec<u8>, ReadError> {
    let bytes = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(ReadError::Utf32),
        // Without a mark, UTF-16 shows in the zero half of an ASCII first character.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    let mut rest = &bytes[..];
    while let Some(unmarked) = rest.strip_prefix("\u{feff}".as_bytes()) {
        rest = unmarked;
    }
    let mut clean = Vec::with_capacity(rest.len());
    while let Some(at) = memchr::memchr(b'\r', rest) {
        clean.extend_from_slice(&rest[..at]);
        clean.push(b'\n');
        rest = rest[at..].strip_prefix(b"\r\n").unwrap_or(&rest[at + 1..]);
    }
    clean.extend_from_slice(rest);
    Ok(clean)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, ReadError> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd.is_empty() => Ok(text.into_bytes()),
        _ => Err(ReadError::DamagedUtf16),
    }
}

/// Finds the line that an offset into a text is on.
pub struct LineIndex {
    line_ends: Vec<usize>,
}

impl LineIndex {
    pub fn new(text: &[u8]) -> Self {
        Self {
            line_ends: memchr::memchr_iter(b'\n', text).collect(),
        }
    }

    /// Lines count from 1.
    pub fn line_at(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }
}
