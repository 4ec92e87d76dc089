//! The cluster's secret. Only keys made from it are kept, so nothing can print or send it.

use std::path::Path;
use std::{fmt, io};

use ring::hmac::{self, HMAC_SHA256, Key, Tag};

use crate::net::watched::read_at_most;

/// Anyone who sees one handshake can test guesses against it, so a secret must be too long to
/// guess.
const MIN_ADVISED_LENGTH: usize = 16;
const MAX_LENGTH: usize = 4096;

/// In the messages, "it" is the secret's file.
#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    #[error("it is longer than {MAX_LENGTH} bytes")]
    TooLong,
    #[error("it is empty")]
    Empty,
}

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

    /// The secret is the file's contents, without the white space around them.
    pub fn read(path: &Path) -> Result<Self, SecretError> {
        let contents = read_at_most(path, MAX_LENGTH)?.ok_or(SecretError::TooLong)?;
        let text = contents.trim_ascii();
        if text.is_empty() {
            return Err(SecretError::Empty);
        }
        if text.len() < MIN_ADVISED_LENGTH {
            tracing::warn!(
                "the secret is short enough to guess; make one with `openssl rand -hex 32`"
            );
        }
        Ok(Self::new(text))
    }

    /// Whether `token` is the secret. The time taken says nothing of how close the token came.
    pub fn matches(&self, token: &[u8]) -> bool {
        hmac::verify(&self.key, token, self.token.as_ref()).is_ok()
    }

    pub(in crate::net) fn sign(&self, message: &[u8]) -> Vec<u8> {
        hmac::sign(&self.key, message).as_ref().to_vec()
    }

    pub(in crate::net) fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        hmac::verify(&self.key, message, signature).is_ok()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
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
        for contents in ["\n".to_owned(), "x".repeat(MAX_LENGTH + 1)] {
            std::fs::write(&file, contents).unwrap();
            assert!(Secret::read(file.path()).is_err());
        }
    }
}
