//! How talking to a stock server can fail. Each message follows the server's address, and so calls
//! the server "it".

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use crate::net::auth::ServerLoginError;
use crate::net::tls::TlsConfigError;

/// How much of a server's line an error quotes.
const MAX_QUOTED: usize = 200;

/// Why a request failed, by what the caller may assume of its effect.
#[derive(Debug, thiserror::Error)]
pub enum StockError {
    /// No connection could be opened, so the request did not run.
    #[error(transparent)]
    NotSent(io::Error),
    /// The server answered with one of the protocol's errors.
    #[error(transparent)]
    Refused(UnexpectedReply),
    /// The request may have run, but no usable reply came.
    #[error(transparent)]
    OutcomeUnknown(io::Error),
}

/// A line that is not a reply that the request should get.
#[derive(Debug, thiserror::Error)]
#[error("it answered \"{0}\"")]
pub struct UnexpectedReply(String);

/// Why a new connection did not get as far as the server's version. No client's request was sent on
/// it.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it answered \"ERROR Too many open connections\"; raise its limit with memcached's -c")]
    Full,
    #[error(
        "it wants a login: give --server-user and --server-password-file, or the pool's user and \
         password-file; if it is a hashmask node, use --cluster in place of --servers"
    )]
    NeedsLogin,
    #[error("it refused the login of {user:?} with the password in {}", password_file.display())]
    LoginRefused {
        user: String,
        password_file: PathBuf,
    },
    #[error(
        "it wants SASL (memcached's -S), and so speaks only the binary protocol, which hashmask \
         does not use toward servers; run it with -Y in place of -S"
    )]
    NeedsSasl,
    #[error(transparent)]
    Unexpected(UnexpectedReply),
    #[error(transparent)]
    Tls(#[from] TlsConfigError),
    #[error(transparent)]
    PasswordFile(#[from] ServerLoginError),
}

impl StockError {
    /// An error line is a refusal. Any other line leaves open what the server did.
    pub(super) fn unexpected(line: &[u8]) -> Self {
        let reply = UnexpectedReply::new(line);
        let errors: [&[u8]; 3] = [b"ERROR", b"CLIENT_ERROR", b"SERVER_ERROR"];
        if errors.iter().any(|error| line.starts_with(error)) {
            Self::Refused(reply)
        } else {
            Self::OutcomeUnknown(io::Error::new(ErrorKind::InvalidData, reply))
        }
    }

    /// Whether the server closed the connection in place of a reply.
    pub(super) fn is_closed(&self) -> bool {
        matches!(self, Self::OutcomeUnknown(error)
            if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset))
    }
}

impl UnexpectedReply {
    pub(super) fn new(line: &[u8]) -> Self {
        Self(printable(line))
    }
}

impl ConnectError {
    pub(super) fn into_not_sent(self) -> StockError {
        StockError::NotSent(match self {
            Self::Io(error) => error,
            other => io::Error::other(other),
        })
    }

    /// Whether the cause could also have broken connections that are already open. It could not if
    /// the server answered or refused the connection, or if the fault is local: a name, a
    /// certificate, file descriptors.
    pub fn may_affect_open_connections(&self) -> bool {
        let Self::Io(error) = self else { return false };
        matches!(
            error.kind(),
            ErrorKind::TimedOut
                | ErrorKind::HostUnreachable
                | ErrorKind::NetworkUnreachable
                | ErrorKind::NetworkDown
                | ErrorKind::ConnectionReset
                | ErrorKind::BrokenPipe
                | ErrorKind::UnexpectedEof
        )
    }
}

/// A server's line, shortened and escaped so that it is safe to log.
pub fn printable(line: &[u8]) -> String {
    line[..line.len().min(MAX_QUOTED)]
        .trim_ascii_end()
        .escape_ascii()
        .to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_error_line_is_a_refusal() {
        let refused = StockError::unexpected(b"CLIENT_ERROR bad\r\n");
        assert!(matches!(refused, StockError::Refused(_)));
        assert_eq!(refused.to_string(), "it answered \"CLIENT_ERROR bad\"");

        let garbled = StockError::unexpected(b"\x1bVALUE\r\n");
        assert!(matches!(garbled, StockError::OutcomeUnknown(_)));
        assert_eq!(garbled.to_string(), "it answered \"\\x1bVALUE\"");
    }
}
