//! A client's login, as memcached has it: SASL PLAIN in the binary protocol, and a `set` of "user password"
//! in the text protocol. It comes before a connection joins a worker's loop, and reads no byte past its end.

use std::collections::HashSet;
use std::io;
use std::path::PathBuf;

use ring::hmac::{self, HMAC_SHA256, Key};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::metrics::{LISTENERS, Rejection};
use crate::net::watched::Watched;
use crate::net::{Socket, watched};
use crate::protocol::reply::VERSION_NUMBER;

const MAX_LINE: usize = 2048;
const MAX_BODY: usize = 2048;
const MAX_REQUESTS: usize = 32;
const MAX_FAILURES: usize = 3;

const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated\r\n";
const FAILURE: &[u8] = b"CLIENT_ERROR authentication failure\r\n";
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad authentication token format\r\n";
const BAD_ENDING: &[u8] = b"CLIENT_ERROR bad command line termination\r\n";

const REQUEST_MAGIC: u8 = 0x80;
const VERSION: u8 = 0x0B;
const SASL_LIST: u8 = 0x20;
const SASL_AUTH: u8 = 0x21;
const SASL_STEP: u8 = 0x22;
const AUTH_ERROR: u16 = 0x20;

/// Who may log in: a file of `user:password` lines.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Logins(Watched<Accounts>);

/// Only keyed digests are kept and compared, so the time of a check says nothing of users or passwords.
struct Accounts {
    key: Key,
    digests: HashSet<Vec<u8>>,
}

#[derive(PartialEq)]
enum Then {
    Admit,
    Wait,
    CountFailure,
    Close,
}

impl Accounts {
    fn parse(contents: &[u8]) -> Result<Self, String> {
        let key = Key::new(
            HMAC_SHA256,
            &[
                crate::runtime::random().to_le_bytes(),
                crate::runtime::random().to_le_bytes(),
            ]
            .concat(),
        );
        let mut accounts = Self {
            key,
            digests: HashSet::new(),
        };
        let contents = contents
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(contents);
        for (number, line) in (1..).zip(contents.split(|byte| *byte == b'\n')) {
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            match split(line, b':') {
                None if line.trim_ascii().is_empty() => {}
                _ if line.len() > MAX_BODY / 2 => {
                    return Err(format!("line {number} is over {} bytes", MAX_BODY / 2));
                }
                Some((user, password)) if !user.is_empty() && !password.is_empty() => {
                    accounts.digests.insert(accounts.digest(user, password));
                }
                _ => return Err(format!("line {number} is not USER:PASSWORD")),
            }
        }
        if accounts.digests.is_empty() {
            Err("it has no USER:PASSWORD line".to_owned())
        } else {
            Ok(accounts)
        }
    }

    fn digest(&self, user: &[u8], password: &[u8]) -> Vec<u8> {
        hmac::sign(
            &self.key,
            &[&user.len().to_le_bytes(), user, password].concat(),
        )
        .as_ref()
        .to_vec()
    }

    fn has(&self, user: &[u8], password: &[u8]) -> bool {
        self.digests.contains(&self.digest(user, password))
    }
}

fn split(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    memchr::memchr(separator, bytes).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

impl Logins {
    pub fn new(path: PathBuf) -> Result<Self, String> {
        let paths = vec![path.clone()];
        let make = move || {
            Accounts::parse(&watched::read(&path)?)
                .map_err(|reason| format!("{}: {reason}", path.display()))
        };
        Watched::new(paths, make).map(Self)
    }

    /// Returns the stream once its client has logged in. The caller bounds the time.
    pub async fn demand(&self, mut stream: Socket) -> Option<Socket> {
        let mut failures = 0;
        for requests in 1.. {
            let (reply, then) = match stream.read_u8().await.ok()? {
                REQUEST_MAGIC => self.binary(&mut stream).await.ok()?,
                first => self
                    .text(first, &mut stream)
                    .await
                    .map(|(reply, then)| (reply.to_vec(), then))
                    .ok()?,
            };
            if matches!(then, Then::Admit | Then::CountFailure) {
                LISTENERS.count_login(then == Then::Admit);
            }
            if then == Then::Admit {
                return stream.write_all(&reply).await.ok().map(|()| stream);
            }
            if then == Then::CountFailure {
                failures += 1;
                Rejection::Login.refused(&stream.peer(), "its user or password is wrong");
            } else if then == Then::Close || reply == UNAUTHENTICATED {
                Rejection::Login.refused(&stream.peer(), "it sent a command before logging in");
            }
            if then == Then::Close || failures == MAX_FAILURES || requests == MAX_REQUESTS {
                stream.refuse(&reply).await;
                break;
            }
            stream.write_all(&reply).await.ok()?;
        }
        None
    }

    async fn text(&self, first: u8, stream: &mut Socket) -> io::Result<(&'static [u8], Then)> {
        let mut line = vec![first];
        while line.last() != Some(&b'\n') {
            if line.len() == MAX_LINE {
                return Ok((UNAUTHENTICATED, Then::Close));
            }
            line.push(stream.read_u8().await?);
        }
        let mut words = line
            .trim_ascii_end()
            .split(|byte| *byte == b' ')
            .filter(|word| !word.is_empty());
        let is_set = words.next() == Some(b"set");
        let length = words
            .nth(3)
            .filter(|_| is_set)
            .and_then(|word| str::from_utf8(word).ok()?.parse::<u32>().ok());
        let mut body = match length.map(|length| length as usize) {
            Some(length @ ..=MAX_BODY) => vec![0; length + 2],
            Some(_) => return Ok((UNAUTHENTICATED, Then::Close)),
            None => return Ok((UNAUTHENTICATED, Then::Wait)),
        };
        stream.read_exact(&mut body).await?;
        Ok(
            match body.strip_suffix(b"\r\n").map(|token| split(token, b' ')) {
                Some(Some((user, password))) if self.0.get().has(user, password) => {
                    (b"STORED\r\n", Then::Admit)
                }
                Some(Some(_)) => (FAILURE, Then::CountFailure),
                Some(None) => (BAD_TOKEN, Then::CountFailure),
                None => (BAD_ENDING, Then::CountFailure),
            },
        )
    }

    async fn binary(&self, stream: &mut Socket) -> io::Result<(Vec<u8>, Then)> {
        let mut header = [REQUEST_MAGIC; 24];
        stream.read_exact(&mut header[1..]).await?;
        let (opcode, key_length) = (
            header[1],
            usize::from(u16::from_be_bytes([header[2], header[3]])),
        );
        let length = u32::from_be_bytes([header[8], header[9], header[10], header[11]]) as usize;
        let answer = |status: u16, text: &str| {
            let lengths = (text.len() as u32).to_be_bytes();
            [
                &[0x81, opcode, 0, 0, 0, 0],
                &status.to_be_bytes()[..],
                &lengths,
                &header[12..16],
                &[0; 8],
                text.as_bytes(),
            ]
            .concat()
        };
        let refusal = answer(AUTH_ERROR, "Auth failure.");
        let is_allowed = matches!(opcode, VERSION | SASL_LIST | SASL_AUTH | SASL_STEP);
        if !is_allowed || header[4] != 0 || key_length > length || length > MAX_BODY {
            return Ok((refusal, Then::Close));
        }
        let mut body = vec![0; length];
        stream.read_exact(&mut body).await?;
        let (mechanism, message) = body.split_at(key_length);
        // RFC 4616: whom to act as, the user and the password. Every user may do everything, so the first is moot.
        let login = split(message, 0)
            .and_then(|(_, rest)| split(rest, 0))
            .filter(|_| mechanism == b"PLAIN");
        Ok(match opcode {
            VERSION => (answer(0, VERSION_NUMBER), Then::Wait),
            SASL_LIST => (answer(0, "PLAIN"), Then::Wait),
            SASL_AUTH if login.is_some_and(|(user, password)| self.0.get().has(user, password)) => {
                (answer(0, "Authenticated"), Then::Admit)
            }
            _ => (refusal, Then::CountFailure),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_users_own_password_matches() {
        let accounts = Accounts::parse(b"ann:one two\r\n\nbo:b:c").unwrap();
        assert!(accounts.has(b"ann", b"one two") && accounts.has(b"bo", b"b:c"));
        for (user, password) in [
            ("ann", "b:c"),
            ("ann", "one"),
            ("an", "none two"),
            ("bo:b", "c"),
            ("", ""),
        ] {
            assert!(
                !accounts.has(user.as_bytes(), password.as_bytes()),
                "{user} {password}"
            );
        }
    }

    #[test]
    fn a_bad_line_is_named_and_not_quoted() {
        for contents in ["a:b\nhunter2", "a:b\n:hunter2", "a:b\nann:"] {
            assert_eq!(
                Accounts::parse(contents.as_bytes()).err().unwrap(),
                "line 2 is not USER:PASSWORD"
            );
        }
        assert!(Accounts::parse(b"\n").is_err());
    }
}
