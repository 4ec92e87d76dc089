//! The users who may log in, from a file of `user:password` lines.

use std::collections::HashSet;

use ring::hmac::{self, HMAC_SHA256, Key};

use crate::runtime::random;

const MAX_LINE: usize = 1024;
pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A message gives a line's number, and never its text.
#[derive(Debug, thiserror::Error)]
pub enum PasswordsError {
    #[error("line {0} is over {MAX_LINE} bytes")]
    LineTooLong(usize),
    #[error("line {0} is not USER:PASSWORD")]
    MalformedLine(usize),
    #[error("it has no USER:PASSWORD line")]
    Empty,
}

/// Only keyed digests are kept and compared, so the time of a check says nothing of users or
/// passwords.
pub struct Passwords {
    key: Key,
    digests: HashSet<Vec<u8>>,
}

impl Passwords {
    pub fn parse(contents: &[u8]) -> Result<Self, PasswordsError> {
        let key = [random().to_le_bytes(), random().to_le_bytes()].concat();
        let mut passwords = Self {
            key: Key::new(HMAC_SHA256, &key),
            digests: HashSet::new(),
        };
        let contents = contents.strip_prefix(BYTE_ORDER_MARK).unwrap_or(contents);
        for (number, line) in (1..).zip(contents.split(|byte| *byte == b'\n')) {
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            if line.trim_ascii().is_empty() {
                continue;
            }
            if line.len() > MAX_LINE {
                return Err(PasswordsError::LineTooLong(number));
            }
            let (user, password) = split_once(line, b':')
                .filter(|(user, password)| !user.is_empty() && !password.is_empty())
                .ok_or(PasswordsError::MalformedLine(number))?;
            passwords.digests.insert(passwords.digest(user, password));
        }
        if passwords.digests.is_empty() {
            return Err(PasswordsError::Empty);
        }
        Ok(passwords)
    }

    pub fn verify(&self, user: &[u8], password: &[u8]) -> bool {
        self.digests.contains(&self.digest(user, password))
    }

    fn digest(&self, user: &[u8], password: &[u8]) -> Vec<u8> {
        let message = [&user.len().to_le_bytes(), user, password].concat();
        hmac::sign(&self.key, &message).as_ref().to_vec()
    }
}

pub fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, bytes).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_users_own_password_matches() {
        let passwords = Passwords::parse(b"ann:one two\r\n\nbo:b:c").unwrap();
        assert!(passwords.verify(b"ann", b"one two") && passwords.verify(b"bo", b"b:c"));
        for (user, password) in [
            ("ann", "b:c"),
            ("ann", "one"),
            ("an", "none two"),
            ("bo:b", "c"),
            ("", ""),
        ] {
            assert!(
                !passwords.verify(user.as_bytes(), password.as_bytes()),
                "{user} {password}"
            );
        }
    }

    #[test]
    fn a_bad_line_is_named_and_not_quoted() {
        for contents in ["a:b\nhunter2", "a:b\n:hunter2", "a:b\nann:"] {
            let error = Passwords::parse(contents.as_bytes()).err().unwrap();
            assert_eq!(error.to_string(), "line 2 is not USER:PASSWORD");
        }
        assert!(Passwords::parse(b"\n").is_err());
    }
}
