//! The login that this process gives to stock servers that run with memcached's `-Y`.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::passwords::BYTE_ORDER_MARK;
use crate::net::watched::{self, Watched, WatchedFileError};

/// memcached reads no more of a `USER:PASSWORD` line.
const MAX_ENTRY: usize = 255;

/// No message quotes the file.
#[derive(Debug, thiserror::Error)]
pub enum ServerLoginError {
    #[error(
        "{0:?} is not a user: a user has no space, colon or control character, and is not empty"
    )]
    NotAUser(String),
    #[error(transparent)]
    File(#[from] WatchedFileError),
    #[error("{} {flaw}", path.display())]
    Password { path: PathBuf, flaw: PasswordFlaw },
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PasswordFlaw {
    #[error("has no password")]
    Empty,
    #[error("has several lines, and none starts with the user's name and a colon")]
    SeveralLines,
    #[error("has a control character in its password; save it as plain UTF-8")]
    ControlCharacter,
    #[error("has too long a password: memcached takes {MAX_ENTRY} bytes for USER:PASSWORD")]
    TooLong,
}

/// All that another process needs to load the same login. The password is not part of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoginReference {
    user: String,
    password_file: PathBuf,
}

impl LoginReference {
    pub fn load(self) -> Result<ServerLogin, ServerLoginError> {
        ServerLogin::load(&self.user, self.password_file)
    }
}

/// A user, and a password file that is read again when it changes. It prints as the user and the
/// file's path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerLogin {
    reference: LoginReference,
    password: Watched<Vec<u8>>,
}

impl ServerLogin {
    pub fn check_user(user: &str) -> Result<(), ServerLoginError> {
        let is_forbidden = |c: char| c == ':' || c.is_whitespace() || c.is_control();
        if user.is_empty() || user.contains(is_forbidden) {
            return Err(ServerLoginError::NotAUser(user.to_owned()));
        }
        Ok(())
    }

    pub fn load(user: &str, password_file: PathBuf) -> Result<Self, ServerLoginError> {
        Self::check_user(user)?;
        let reference = LoginReference {
            user: user.to_owned(),
            password_file: password_file.clone(),
        };
        let (user, path) = (user.to_owned(), password_file.clone());
        let load = move || match find_password(&watched::read(&path)?, &user) {
            Ok(password) => Ok(password.to_vec()),
            Err(flaw) => Err(ServerLoginError::Password {
                path: path.clone(),
                flaw,
            }),
        };
        Ok(Self {
            reference,
            password: Watched::new(vec![password_file], load)?,
        })
    }

    pub fn user(&self) -> &str {
        &self.reference.user
    }

    pub fn password_file(&self) -> &Path {
        &self.reference.password_file
    }

    /// For a process with another working directory.
    pub fn reference(&self) -> LoginReference {
        let path = self.password_file();
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        LoginReference {
            user: self.user().to_owned(),
            // JSON cannot carry a path that is not UTF-8.
            password_file: path.to_string_lossy().into_owned().into(),
        }
    }

    /// The request that logs in. Send it only to a server that has asked for a login: to any other
    /// it is a `set` of the password, though of an item that has already expired.
    pub fn request(&self) -> Vec<u8> {
        let token = [self.user().as_bytes(), b" ", &self.password.get()].concat();
        let line = format!("set auth 0 -1 {}\r\n", token.len());
        [line.as_bytes(), &token, b"\r\n"].concat()
    }
}

/// The file is either the password alone, or the `USER:PASSWORD` lines that memcached is given.
fn find_password<'a>(contents: &'a [u8], user: &str) -> Result<&'a [u8], PasswordFlaw> {
    let contents = contents.strip_prefix(BYTE_ORDER_MARK).unwrap_or(contents);
    let lines: Vec<&[u8]> = contents
        .split(|byte| b"\r\n".contains(byte))
        .filter(|line| !line.trim_ascii().is_empty())
        .collect();
    let prefix = format!("{user}:");
    let users_own = lines
        .iter()
        .find_map(|line| line.strip_prefix(prefix.as_bytes()));
    let password = match (users_own, &lines[..]) {
        (Some([]), _) | (None, []) => return Err(PasswordFlaw::Empty),
        (Some(password), _) | (None, &[password]) => password,
        (None, _) => return Err(PasswordFlaw::SeveralLines),
    };
    if password.iter().any(u8::is_ascii_control) {
        Err(PasswordFlaw::ControlCharacter)
    } else if prefix.len() + password.len() > MAX_ENTRY {
        Err(PasswordFlaw::TooLong)
    } else {
        Ok(password)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_the_password_or_memcacheds_own() {
        for (contents, password) in [
            ("open sesame", "open sesame"),
            ("\u{feff}a:b\r\n\r\n", "a:b"),
            ("joann:one\nann:two\n", "two"),
            ("ann:ann:x", "ann:x"),
        ] {
            let found = find_password(contents.as_bytes(), "ann");
            assert_eq!(found, Ok(password.as_bytes()));
        }
        for (contents, flaw) in [
            (" \n", PasswordFlaw::Empty),
            ("ann:\n", PasswordFlaw::Empty),
            ("bo:one\ncy:two", PasswordFlaw::SeveralLines),
            ("p\0w\0", PasswordFlaw::ControlCharacter),
            (&"x".repeat(252), PasswordFlaw::TooLong),
        ] {
            assert_eq!(find_password(contents.as_bytes(), "ann"), Err(flaw));
        }
    }

    #[test]
    fn only_the_request_holds_the_password() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "hunter2\n").unwrap();
        let login = ServerLogin::load("ann", file.path().to_owned()).unwrap();
        assert_eq!(login.request(), b"set auth 0 -1 11\r\nann hunter2\r\n");
        let stored = serde_json::to_string(&login.reference()).unwrap();
        let shown = format!("{login:?} {stored}");
        assert!(!shown.contains("hunter2") && !shown.contains("104, 117"));
        for user in ["", "a b", "a:b", "a\r\n"] {
            assert!(ServerLogin::load(user, file.path().to_owned()).is_err());
        }
    }
}
