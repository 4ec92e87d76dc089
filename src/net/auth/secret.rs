//! The cluster's secret. Only keys made from it are kept, so nothing can print or send it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use ring::hmac::{self, HMAC_SHA256, Key, Tag};

/// Anyone who sees one handshake can test guesses against it, so a secret must be beyond guessing.
const ADVISED: usize = 16;
const LONGEST: usize = 4096;

#[derive(Clone)]
pub struct Secret {
    key: Key,
    /// The secret signed with itself, to compare tokens with.
    token: Tag,
}

impl Secret {
    pub fn new(text: &[u8]) -> Self {
        let key = Key::new(HMAC_SHA256, text);
        Self {
            token: hmac::sign(&key, text),
            key,
        }
    }

    /// The file's contents, without the white space around them.
    pub fn read(path: &Path) -> Result<Self, String> {
        let mut contents = Vec::new();
        File::open(path)
            .and_then(|file| file.take(LONGEST as u64 + 1).read_to_end(&mut contents))
            .map_err(|error| error.to_string())?;
        match contents.trim_ascii() {
            _ if contents.len() > LONGEST => Err(format!("it is longer than {LONGEST} bytes")),
            b"" => Err("it is empty".to_owned()),
            text => {
                if text.len() < ADVISED {
                    tracing::warn!(
                        "the secret is short enough to guess; make one with `openssl rand -hex 32`"
                    );
                }
                Ok(Self::new(text))
            }
        }
    }

    /// Whether `token` is the secret. The time taken says nothing of how close it came.
    pub fn matches(&self, token: &[u8]) -> bool {
        hmac::verify(&self.key, token, self.token.as_ref()).is_ok()
    }

    pub(in crate::net) fn prove(&self, claim: &[u8]) -> Vec<u8> {
        hmac::sign(&self.key, claim).as_ref().to_vec()
    }

    pub(in crate::net) fn accepts(&self, claim: &[u8], proof: &[u8]) -> bool {
        hmac::verify(&self.key, claim, proof).is_ok()
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_trimmed_contents_match() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, " 0123456789abcdef\r\n").unwrap();
        let secret = Secret::read(file.path()).unwrap();
        assert!(secret.matches(b"0123456789abcdef"));
        for token in [
            "",
            "0123456789abcde",
            "0123456789abcdef\0",
            "0123456789abcdef\n",
        ] {
            assert!(!secret.matches(token.as_bytes()), "{token:?}");
        }
        for contents in ["\n".to_owned(), "x".repeat(LONGEST + 1)] {
            std::fs::write(&file, contents).unwrap();
            assert!(Secret::read(file.path()).is_err());
        }
    }
}
