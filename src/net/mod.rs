//! Sockets, and what every connection needs: listening, accepting, TLS, logins, buffers, name
//! lookups, and the handshake between hashmask processes. The simulation replaces the sockets here.

pub mod accept;
mod address;
pub mod auth;
pub mod buffer;
mod connection;
mod descriptors;
mod listen;
pub mod peer;
pub mod resolver;
mod security;
mod socket;
pub mod tls;
mod watched;

pub use address::Address;
pub use connection::Connection;
pub use descriptors::raise_file_limit;
pub use listen::{Listener, Takeover};
pub use security::Security;
pub use socket::{DetachedSocket, Socket};
