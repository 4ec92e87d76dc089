//! An address as people type it: `host:port`, or the path of a Unix socket.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

const MAX_HOST_NAME: usize = 253;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    /// A name stays a name, and is resolved for each connection.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not an address: write HOST:PORT, like 127.0.0.1:11211 or [::1]:11211, or a socket's path, like ./cache.sock"
)]
pub struct AddressError(String);

impl Address {
    pub fn port(&self) -> Option<u16> {
        if let Self::Tcp { port, .. } = self {
            Some(*port)
        } else {
            None
        }
    }

    pub fn ip(&self) -> Option<IpAddr> {
        if let Self::Tcp { host, .. } = self {
            host.parse().ok()
        } else {
            None
        }
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self::Tcp {
            host: address.ip().to_string(),
            port: address.port(),
        }
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if text.contains('/') || text.ends_with(".sock") {
            return Ok(Self::Unix(text.into()));
        }
        parse_tcp(text.trim()).ok_or_else(|| AddressError(text.to_owned()))
    }
}

fn parse_tcp(text: &str) -> Option<Address> {
    let (host, port) = text.rsplit_once(':')?;
    let host = match host.strip_prefix('[') {
        Some(rest) => rest
            .strip_suffix(']')?
            .parse::<Ipv6Addr>()
            .ok()?
            .to_string(),
        None if is_host_name(host) => host.to_owned(),
        None => return None,
    };
    Some(Address::Tcp {
        host,
        port: port.parse().ok()?,
    })
}

/// True of an IPv4 address too.
fn is_host_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    (1..=MAX_HOST_NAME).contains(&text.len()) && text.bytes().all(is_allowed)
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(formatter, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(formatter, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(formatter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_back_and_junk_is_refused() {
        for text in [
            "127.0.0.1:11211",
            "[::1]:0",
            "cache-0.cache:11311",
            "/run/cache.sock",
            "cache.sock",
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
        for text in [
            "",
            "11211",
            "host",
            ":1",
            "::1:5",
            "host:65536",
            "a b:1",
            "[x]:1",
        ] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
