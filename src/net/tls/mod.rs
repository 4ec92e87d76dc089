//! TLS: each end's settings, which are loaded again when their files change, and a session over any
//! socket.

mod config;
mod error;
mod flaw;
mod identity;
mod pem;
mod provider;
mod session;
#[cfg(test)]
mod tests;
mod verifier;

pub use config::{Acceptor, Connector, ConnectorFiles};
pub use error::{TlsConfigError, TlsError};
pub use identity::TlsIdentity;
pub use session::TlsSession;

/// The first byte of every TLS connection.
pub const FIRST_BYTE: u8 = 0x16;
