//! A connection to a stock server for work off the data path: probes, `flush_all`, `stats` and scrubs.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use crate::net::tls::Connector;
use crate::net::{Address, Socket, resolver};
use crate::protocol::{MAX_LINE, reply, stats};

const GREETING_LIMIT: Duration = Duration::from_secs(1);
const MAX_STATS: usize = 1 << 20;
const PROBE_KEYS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerKind {
    /// A hashmask node that has every key, and so can stand in for a stock server.
    LoneNode,
    /// A hashmask node that refuses the keys of the other nodes of its cluster.
    NodeAmongOthers,
    Other,
}

pub struct StockConnection {
    stream: BufReader<Socket>,
    /// For each step.
    limit: Duration,
}

/// Why a new connection to a stock server did not get as far as its version.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it answered \"ERROR Too many open connections\"; raise its limit with memcached's -c")]
    Full,
    #[error(
        "it wants a login, which the proxy cannot give; if it is a hashmask node, use --cluster in place of --servers"
    )]
    NeedsLogin,
    #[error("it answered \"{0}\"")]
    Unexpected(String),
}

impl ConnectError {
    /// Whether connections that are already open may be suffering from it too. They are not when the server
    /// answered or turned this one away, or when the fault is here: a name, a certificate, file descriptors.
    pub fn may_affect_open_connections(&self) -> bool {
        use io::ErrorKind::*;
        let Self::Io(error) = self else { return false };
        matches!(
            error.kind(),
            TimedOut
                | HostUnreachable
                | NetworkUnreachable
                | NetworkDown
                | ConnectionReset
                | BrokenPipe
                | UnexpectedEof
        )
    }
}

async fn within<T>(limit: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, step)
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "no answer in time"))?
}

fn printable(line: &[u8]) -> String {
    line[..line.len().min(200)]
        .trim_ascii_end()
        .escape_ascii()
        .to_string()
}

/// What to say of a line that is not the expected one.
pub fn unexpected(line: &[u8]) -> String {
    ConnectError::Unexpected(printable(line)).to_string()
}

impl StockConnection {
    pub async fn open(
        address: &Address,
        tls: Option<&Connector>,
        limit: Duration,
    ) -> Result<Self, String> {
        Self::connect(address, tls, limit)
            .await
            .map_err(|error| error.to_string())
    }

    async fn connect(
        address: &Address,
        tls: Option<&Connector>,
        limit: Duration,
    ) -> io::Result<Self> {
        let stream = match tls {
            Some(tls) => within(limit, tls.connect(&address.to_string())).await,
            None => within(limit, Socket::connect(&address.to_string())).await,
        };
        Ok(Self {
            stream: BufReader::new(stream?),
            limit,
        })
    }

    pub fn into_stream(self) -> Socket {
        self.stream.into_inner()
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), String> {
        within(self.limit, self.stream.write_all(bytes))
            .await
            .map_err(|error| error.to_string())
    }

    /// With its ending.
    pub async fn line(&mut self) -> Result<Vec<u8>, String> {
        self.read_line().await.map_err(|error| error.to_string())
    }

    async fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        within(
            self.limit,
            (&mut self.stream)
                .take(MAX_LINE as u64)
                .read_until(b'\n', &mut line),
        )
        .await?;
        match line.len() {
            _ if line.ends_with(b"\n") => Ok(line),
            MAX_LINE => Err(io::Error::other("it sent a line that is too long")),
            _ => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "it closed the connection",
            )),
        }
    }

    /// Whether the server closes the connection at a meta command, as twemproxy does.
    pub async fn closes_at_meta(&mut self) -> bool {
        let answer = async {
            within(self.limit, self.stream.write_all(b"mn\r\n")).await?;
            self.read_line().await
        };
        let is_close = |kind| {
            matches!(
                kind,
                io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
            )
        };
        answer.await.is_err_and(|error| is_close(error.kind()))
    }

    /// What kind of server it is, given its answer to `version`.
    pub async fn identify(&mut self, version: &str) -> ServerKind {
        // Every release of hashmask gives this version.
        if version != reply::VERSION_NUMBER {
            return ServerKind::Other;
        }
        let lines = self.stats("").await.unwrap_or_default();
        if stats::figure(&lines, "backup_evictions").is_none() {
            return ServerKind::Other;
        }
        let has_others = match stats::figure(&lines, "hashmask_cluster_nodes") {
            Some(nodes) => nodes > 1,
            None => self.redirects_keys().await,
        };
        if has_others {
            ServerKind::NodeAmongOthers
        } else {
            ServerKind::LoneNode
        }
    }

    /// An older node shows that it is one of several only by naming another for some key.
    async fn redirects_keys(&mut self) -> bool {
        let keys: String = (0..PROBE_KEYS)
            .map(|number| format!(" hashmask-probe-{number}"))
            .collect();
        let line = self
            .ask(format!("get{keys}\r\n").as_bytes())
            .await
            .unwrap_or_default();
        line.starts_with(b"SERVER_ERROR not_mine")
    }

    pub async fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, String> {
        self.send(request).await?;
        self.line().await
    }

    /// The lines of a group's statistics, without the `END`.
    pub async fn stats(&mut self, group: &str) -> Result<Vec<u8>, String> {
        self.send(format!("{}\r\n", format!("stats {group}").trim_end()).as_bytes())
            .await?;
        let mut lines = Vec::new();
        loop {
            match self.line().await? {
                line if line == reply::END => return Ok(lines),
                line if line.starts_with(b"STAT ") && lines.len() < MAX_STATS => lines.extend(line),
                line => return Err(unexpected(&line)),
            }
        }
    }
}

/// Connects, and has the server prove that it answers. Returns what follows `VERSION ` too.
pub async fn ask_version(
    address: &Address,
    tls: Option<&Connector>,
) -> Result<(StockConnection, String), ConnectError> {
    resolver::ready(address).await?;
    let mut console = StockConnection::connect(address, tls, GREETING_LIMIT).await?;
    within(GREETING_LIMIT, console.stream.write_all(b"version\r\n")).await?;
    let line = console.read_line().await?;
    match line.strip_prefix(b"VERSION ") {
        Some(version) if console.stream.buffer().is_empty() => Ok((console, printable(version))),
        _ if line == reply::TOO_MANY_CONNECTIONS => Err(ConnectError::Full),
        _ if line.starts_with(b"CLIENT_ERROR unauthenticated") => Err(ConnectError::NeedsLogin),
        _ => Err(ConnectError::Unexpected(printable(&line))),
    }
}
