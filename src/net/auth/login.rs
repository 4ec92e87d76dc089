//! A client's login, as memcached has it: SASL PLAIN in the binary protocol, and a `set` of "user
//! password" in the text protocol. The login comes before a connection joins a worker's loop, so
//! nothing here reads a byte past the login's end.

use std::io;
use std::path::PathBuf;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::passwords::{Passwords, PasswordsError, split_once};
use crate::metrics::{LISTENERS, Rejection};
use crate::net::Socket;
use crate::net::watched::{self, Watched, WatchedFileError};
use crate::protocol::binary::{AUTH_FAILURE, BinaryHeader, MAGIC};
use crate::protocol::reply::VERSION_NUMBER;

const MAX_LINE: usize = 2048;
const MAX_BODY: usize = 2048;
const MAX_REQUESTS: usize = 32;
const MAX_FAILURES: usize = 3;

const STORED: &[u8] = b"STORED\r\n";
const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated\r\n";
const FAILURE: &[u8] = b"CLIENT_ERROR authentication failure\r\n";
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad authentication token format\r\n";
const BAD_ENDING: &[u8] = b"CLIENT_ERROR bad command line termination\r\n";

/// The binary opcodes that are allowed before a login.
const VERSION: u8 = 0x0B;
const SASL_LIST: u8 = 0x20;
const SASL_AUTH: u8 = 0x21;
const SASL_STEP: u8 = 0x22;

#[derive(Debug, thiserror::Error)]
pub enum LoginFileError {
    #[error(transparent)]
    File(#[from] WatchedFileError),
    #[error("{}: {error}", path.display())]
    Malformed {
        path: PathBuf,
        error: PasswordsError,
    },
}

/// Who may log in: a file of `user:password` lines, which is loaded again when it changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Logins(Watched<Passwords>);

/// What a request from a client that has not logged in turned out to be.
#[derive(Clone, Copy, PartialEq)]
enum LoginOutcome {
    LoggedIn,
    WrongPassword,
    /// A question that may come before a login, such as which mechanisms there are.
    Query,
    /// A command that needs a login. The client may try again.
    Unauthenticated,
    /// The same, but its body was not read, so the connection cannot go on.
    Fatal,
}

impl Logins {
    pub fn load(path: PathBuf) -> Result<Self, LoginFileError> {
        let paths = vec![path.clone()];
        let load = move || {
            Passwords::parse(&watched::read(&path)?).map_err(|error| LoginFileError::Malformed {
                path: path.clone(),
                error,
            })
        };
        Watched::new(paths, load).map(Self)
    }

    /// Returns the socket once its client has logged in. The caller bounds the time.
    pub async fn authenticate(&self, mut socket: Socket) -> Option<Socket> {
        let mut failures = 0;
        for request in 1..=MAX_REQUESTS {
            let (reply, outcome) = self.read_request(&mut socket).await.ok()?;
            match outcome {
                LoginOutcome::LoggedIn => {
                    LISTENERS.count_login(true);
                    socket.write_all(&reply).await.ok()?;
                    return Some(socket);
                }
                LoginOutcome::WrongPassword => {
                    LISTENERS.count_login(false);
                    failures += 1;
                    Rejection::Login.refused(&socket.peer(), "its user or password is wrong");
                }
                LoginOutcome::Unauthenticated | LoginOutcome::Fatal => {
                    Rejection::Login.refused(&socket.peer(), "it sent a command before logging in");
                }
                LoginOutcome::Query => {}
            }
            if outcome == LoginOutcome::Fatal || failures == MAX_FAILURES || request == MAX_REQUESTS
            {
                socket.refuse(&reply).await;
                break;
            }
            socket.write_all(&reply).await.ok()?;
        }
        None
    }

    /// Returns the reply to send.
    async fn read_request(&self, socket: &mut Socket) -> io::Result<(Vec<u8>, LoginOutcome)> {
        let first_byte = socket.read_u8().await?;
        if first_byte == MAGIC {
            return self.read_binary(socket).await;
        }
        let (reply, outcome) = self.read_text(first_byte, socket).await?;
        Ok((reply.to_vec(), outcome))
    }

    async fn read_text(
        &self,
        first_byte: u8,
        socket: &mut Socket,
    ) -> io::Result<(&'static [u8], LoginOutcome)> {
        let mut line = vec![first_byte];
        while line.last() != Some(&b'\n') {
            if line.len() == MAX_LINE {
                return Ok((UNAUTHENTICATED, LoginOutcome::Fatal));
            }
            line.push(socket.read_u8().await?);
        }
        let mut body = match value_length_of_set(&line) {
            Some(length @ ..=MAX_BODY) => vec![0; length + 2],
            Some(_) => return Ok((UNAUTHENTICATED, LoginOutcome::Fatal)),
            None => return Ok((UNAUTHENTICATED, LoginOutcome::Unauthenticated)),
        };
        socket.read_exact(&mut body).await?;
        let Some(token) = body.strip_suffix(b"\r\n") else {
            return Ok((BAD_ENDING, LoginOutcome::WrongPassword));
        };
        Ok(match split_once(token, b' ') {
            Some((user, password)) if self.0.get().verify(user, password) => {
                (STORED, LoginOutcome::LoggedIn)
            }
            Some(_) => (FAILURE, LoginOutcome::WrongPassword),
            None => (BAD_TOKEN, LoginOutcome::WrongPassword),
        })
    }

    /// Reads a request whose first byte has been read.
    async fn read_binary(&self, socket: &mut Socket) -> io::Result<(Vec<u8>, LoginOutcome)> {
        let mut bytes = [MAGIC; BinaryHeader::SIZE];
        socket.read_exact(&mut bytes[1..]).await?;
        let header = BinaryHeader::decode(&bytes);
        let success = |text: &str| header.responder().success(text.as_bytes());
        let failure = header.responder().failure(AUTH_FAILURE);
        let is_allowed = matches!(header.opcode, VERSION | SASL_LIST | SASL_AUTH | SASL_STEP)
            && header.extras_length == 0
            && (header.key_length..=MAX_BODY).contains(&header.body_length);
        if !is_allowed {
            return Ok((failure, LoginOutcome::Fatal));
        }
        let mut body = vec![0; header.body_length];
        socket.read_exact(&mut body).await?;
        let (mechanism, message) = body.split_at(header.key_length);
        Ok(match header.opcode {
            VERSION => (success(VERSION_NUMBER), LoginOutcome::Query),
            SASL_LIST => (success("PLAIN"), LoginOutcome::Query),
            SASL_AUTH if mechanism == b"PLAIN" && self.verify_sasl_plain(message) => {
                (success("Authenticated"), LoginOutcome::LoggedIn)
            }
            _ => (failure, LoginOutcome::WrongPassword),
        })
    }

    /// By RFC 4616 a message has three parts: whom to act as, the user and the password. Every user
    /// may do everything, so the first is ignored.
    fn verify_sasl_plain(&self, message: &[u8]) -> bool {
        split_once(message, 0)
            .and_then(|(_, rest)| split_once(rest, 0))
            .is_some_and(|(user, password)| self.0.get().verify(user, password))
    }
}

/// The last word of `set KEY FLAGS EXPIRY LENGTH`, or `None` for any other line.
fn value_length_of_set(line: &[u8]) -> Option<usize> {
    let mut words = line
        .trim_ascii_end()
        .split(|byte| *byte == b' ')
        .filter(|word| !word.is_empty());
    if words.next()? != b"set" {
        return None;
    }
    let length: u32 = str::from_utf8(words.nth(3)?).ok()?.parse().ok()?;
    Some(length as usize)
}
