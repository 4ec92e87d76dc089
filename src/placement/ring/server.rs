//! A stock server as a ring sees it, and the label from which its points are hashed.

use std::net::Ipv4Addr;

const DEFAULT_PORT: u16 = 11211;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// Spelled as in the config and never resolved, since peers hash this text. Without a port, it
    /// is a socket's path.
    pub host: String,
    pub port: Option<u16>,
    pub weight: u32,
    /// Stands for the address on the ring, so that the address can change and keep its keys.
    pub name: Option<String>,
    /// Explicit points, which take the place of hashed ones in the `ring` distribution.
    pub points: Vec<u32>,
}

/// How a program writes the address of a server that has no name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LabelStyle {
    /// `host` on port 11211, else `host:port`. A socket is `path:`.
    Twemproxy,
    /// `host` on port 11211, else `host:port`. A socket is `path:0`.
    Libmemcached,
    /// `host:port`. Java's label for a host name also holds the resolved address, so such a server
    /// needs a name.
    Java,
    /// `host:port`, or `path`.
    Plain,
    /// The same, with an IPv6 address in brackets.
    Go,
}

impl Server {
    pub fn new(host: impl Into<String>, port: Option<u16>) -> Self {
        Self {
            host: host.into(),
            port,
            weight: 1,
            name: None,
            points: Vec::new(),
        }
    }

    /// Whether its address alone does not say what the program's label for it is.
    pub(super) fn needs_name(&self, style: LabelStyle) -> bool {
        style == LabelStyle::Java && self.name.is_none() && self.host.parse::<Ipv4Addr>().is_err()
    }

    /// The text from which the server's points are hashed.
    pub(super) fn label(&self, style: LabelStyle) -> String {
        use LabelStyle::{Go, Java, Libmemcached, Plain, Twemproxy};
        if let Some(name) = &self.name {
            return name.clone();
        }
        let host = &self.host;
        match (style, self.port) {
            (Twemproxy | Libmemcached, Some(DEFAULT_PORT)) | (Plain | Go, None) => host.clone(),
            (Go, Some(port)) if host.contains(':') => format!("[{host}]:{port}"),
            (_, Some(port)) => format!("{host}:{port}"),
            (Twemproxy, None) => format!("{host}:"),
            (Libmemcached | Java, None) => format!("{host}:0"),
        }
    }
}
