//! What pymemcache hashes for a key. It formats the key into a Python string, and reads the low
//! byte of each character.

/// Enough for any key of 250 bytes. A byte takes up to four characters in a literal.
const MAX_TEXT: usize = 1003;

/// The type in which the application gives its keys.
#[derive(Clone, Copy)]
pub enum KeyText {
    /// `str`, which is sent as UTF-8.
    Str,
    /// `bytes`, which Python formats as a literal: `b'key'`.
    Bytes,
}

impl KeyText {
    /// Calls `hash` with the bytes that stand for `key`.
    #[inline]
    pub fn with<T>(self, key: &[u8], hash: impl FnOnce(&[u8]) -> T) -> T {
        let mut buffer;
        let text = match self {
            Self::Str if key.is_ascii() => key,
            _ => {
                buffer = [0; MAX_TEXT];
                let length = match self {
                    Self::Str => fill(&mut buffer, low_bytes(key)),
                    Self::Bytes => fill(&mut buffer, literal(key)),
                };
                &buffer[..length]
            }
        };
        hash(text)
    }
}

fn fill(buffer: &mut [u8], bytes: impl Iterator<Item = u8>) -> usize {
    let mut length = 0;
    for (place, byte) in buffer.iter_mut().zip(bytes) {
        *place = byte;
        length += 1;
    }
    length
}

/// No Python string encodes to invalid UTF-8, so such bytes count singly.
pub fn low_bytes(text: &[u8]) -> impl Iterator<Item = u8> {
    text.utf8_chunks().flat_map(|chunk| {
        let characters = chunk.valid().chars().map(|character| character as u8);
        characters.chain(chunk.invalid().iter().copied())
    })
}

/// Python escapes as Rust does, but for quotes: it prefers one that the bytes lack, and escapes only
/// the one that it uses.
fn literal(bytes: &[u8]) -> impl Iterator<Item = u8> {
    let quote = if bytes.contains(&b'\'') && !bytes.contains(&b'"') {
        b'"'
    } else {
        b'\''
    };
    let escaped = bytes.iter().flat_map(move |&byte| {
        let is_other_quote = matches!(byte, b'"' | b'\'') && byte != quote;
        byte.escape_ascii().skip(is_other_quote.into())
    });
    [b'b', quote].into_iter().chain(escaped).chain([quote])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The literals are what Python 3.11 prints.
    #[test]
    fn bytes_are_written_as_python_writes_them() {
        for (key, expected) in [
            (&b"a\\\t\x7f\xff"[..], r"b'a\\\t\x7f\xff'"),
            (b"it's", r#"b"it's""#),
            (b"\"", r#"b'"'"#),
            (b"'\"", r#"b'\'"'"#),
        ] {
            let text = KeyText::Bytes.with(key, <[u8]>::to_vec);
            assert_eq!(text, expected.as_bytes());
        }
        assert_eq!(KeyText::Bytes.with(&[0; 250], <[u8]>::len), MAX_TEXT);
    }
}
