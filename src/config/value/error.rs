//! What can be wrong with one value. A variant's text is the value as it was typed.

use std::str::FromStr;

use super::choice::Suggestion;
use crate::net::Address;
use crate::net::auth::{LoginFileError, ServerLoginError};
use crate::net::tls::TlsConfigError;
use crate::placement::ring::{Distribution, HashFunction, RingError};
use crate::protocol::MAX_ITEM;

pub const MAX_NAME: usize = 255;
pub(super) const MAX_ZONE_NAME: usize = 100;
pub(super) const COMMA_ADVICE: &str =
    "put a comma between them (in a file, give each its own item in the list)";

#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error("{0:?} is not a choice here; {1}")]
    NotAChoice(String, Suggestion),
    #[error("{text:?} is not a whole number from {min} to {max}")]
    NotANumber { text: String, min: u32, max: u32 },
    #[error("{0:?} is not a name: a name has 1 to {MAX_NAME} bytes and no control characters")]
    NotAName(String),
    #[error("{0:?} is not a file mode in octal, like \"660\"")]
    NotAFileMode(String),

    #[error("{0:?} is not a size: write bytes, or a number and a unit, like 512M or 2GiB")]
    NotASize(String),
    #[error("{0:?} is too large a size")]
    SizeTooLarge(String),
    #[error("{0:?} is not from 1K to {max}M", max = MAX_ITEM >> 20)]
    ItemSizeOutOfRange(String),
    #[error(
        "{0:?} is not from 1K to {max}M; a bare number is bytes, so for megabytes write {1}M",
        max = MAX_ITEM >> 20
    )]
    ItemSizeLacksUnit(String, usize),
    #[error("{0:?} is not a duration: write a number and a unit, like 250ms or 2s")]
    NotADuration(String),
    #[error("{0:?} is not from 1ms to 24h")]
    TimeoutOutOfRange(String),
    #[error("{0:?} is in months; for minutes, write a small m")]
    TimeoutInMonths(String),
    #[error("{0:?} is no time to poll for: write 0, or from 1us to 1ms, like 50us")]
    NotAPollTime(String),
    #[error("a zone's name is 1 to {MAX_ZONE_NAME} bytes, with no control characters")]
    NotAZone,

    #[error("{0}")]
    NotAnAddress(<Address as FromStr>::Err),
    #[error("{0:?} is a URL: write only HOST:PORT, or a socket's path")]
    Url(String),
    #[error("{0:?} is several addresses: {COMMA_ADVICE}")]
    SeveralAddresses(String),
    #[error("{0:?} has port 0, where nothing can listen")]
    PortZero(String),
    #[error("{0:?} is a socket's path: write HOST:PORT")]
    NotTcp(String),
    #[error("a cluster needs the address of at least one node")]
    NoNodes,
    #[error("{0:?} is several servers: {COMMA_ADVICE}")]
    SeveralServers(String),
    #[error("{0:?} is not one server: write ADDRESS:WEIGHT, and then its name if it has one")]
    NotAServer(String),
    #[error("the weight {0}")]
    Weight(Box<Self>),

    #[error("{text:?} is not {form}")]
    NotASource { text: String, form: String },
    #[error("{0:?} stands for several servers, and so takes no name and no points")]
    NamedSource(String),
    #[error("{0:?} lists stock servers: for nodes, write dns+, dnssrv+ or dnssrvnoa+")]
    SourceOfStockServers(String),
    #[error("{0:?} would have to be looked up: here, write the servers' addresses")]
    SourceUnsupported(String),

    #[error(
        "{} takes {}, not {}",
        .0.name(),
        Vec::from_iter(.0.hashes().map(HashFunction::name)).join(", "),
        .1.name()
    )]
    HashUnsupported(Distribution, HashFunction),
    #[error("{0:?} is not two ASCII characters, like \"{{}}\"")]
    NotAHashTag(String),
    #[error("only the distribution ring has them, not {}", .0.name())]
    VirtualNodesUnsupported(Distribution),
    #[error(transparent)]
    Ring(#[from] RingError),

    #[error("only a Unix socket has one")]
    SocketModeOnTcp,
    #[error("only a TCP port can be shared")]
    ReusePortOnUnix,
    #[error(transparent)]
    Tls(#[from] TlsConfigError),
    #[error(transparent)]
    Logins(#[from] LoginFileError),
    #[error(transparent)]
    ServerLogin(#[from] ServerLoginError),

    #[error("{0:?} is not HOST:PORT:WEIGHT or PATH:WEIGHT, like 10.0.0.1:11211:1")]
    NotATwemproxyServer(String),
    #[error("random is refused, since a read would not find the last write; use ketama or modula")]
    RandomDistribution,
    #[error("refused, since hashmask speaks only memcached's protocols")]
    Redis,
}
