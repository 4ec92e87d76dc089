//! Reads a text file as editors and shells save it: with a byte-order mark, in UTF-16, with any line ending.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The file's bytes, as `normalize` leaves them.
pub fn read(path: &Path, limit_mib: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take((limit_mib << 20) + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() as u64 > limit_mib << 20 {
        return Err(format!("is larger than the limit of {limit_mib} MiB"));
    }
    normalize(bytes)
}

/// Turns UTF-16 into UTF-8 and line endings into `\n`, and drops a byte-order mark. Other bytes stay as they are.
pub fn normalize(bytes: Vec<u8>) -> Result<Vec<u8>, String> {
    let bytes = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err("is UTF-32: save it as UTF-8".to_owned());
        }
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

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, String> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd.is_empty() => Ok(text.into_bytes()),
        _ => Err("starts as UTF-16, but is cut short or damaged".to_owned()),
    }
}

/// Finds the line, from 1, of an offset into a text.
pub struct Lines(Vec<usize>);

impl Lines {
    pub fn of(text: &[u8]) -> Self {
        Self(memchr::memchr_iter(b'\n', text).collect())
    }

    pub fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }
}
