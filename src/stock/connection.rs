//! A connection to a stock server for work off the data path: probes, `flush_all`, `stats`,
//! listings and scrubs.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::error::{ConnectError, StockError, UnexpectedReply, printable};
use crate::net::tls::Connector;
use crate::net::{Address, Socket, resolver};
use crate::protocol::{MAX_LINE, reply};

const VERSION_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_STATS_BYTES: usize = 1 << 20;

pub struct StockConnection {
    socket: BufReader<Socket>,
    /// For each write, and for each line that is read.
    timeout: Duration,
}

impl StockConnection {
    /// `timeout` applies to connecting, and then afresh to each write and each line that is read.
    pub async fn open(
        address: &Address,
        tls: Option<&Connector>,
        timeout: Duration,
    ) -> Result<Self, StockError> {
        Self::connect(address, tls, timeout)
            .await
            .map_err(StockError::NotSent)
    }

    /// Connects, and has the server prove that it answers. Also returns the text after `VERSION `.
    pub(super) async fn open_with_version(
        address: &Address,
        tls: Option<&Connector>,
    ) -> Result<(Self, String), ConnectError> {
        resolver::ready(address).await?;
        let mut connection = Self::connect(address, tls, VERSION_TIMEOUT).await?;
        connection.write(b"version\r\n").await?;
        let line = connection.read_line().await?;
        // Bytes after the version would be lost when the socket is handed to a worker.
        let is_only_line = connection.socket.buffer().is_empty();
        match line.strip_prefix(b"VERSION ") {
            Some(version) if is_only_line => Ok((connection, printable(version))),
            _ if line == reply::TOO_MANY_CONNECTIONS => Err(ConnectError::Full),
            _ if line.starts_with(b"CLIENT_ERROR unauthenticated") => Err(ConnectError::NeedsLogin),
            _ => Err(ConnectError::Unexpected(UnexpectedReply::new(&line))),
        }
    }

    pub(super) fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub(super) fn into_socket(self) -> Socket {
        self.socket.into_inner()
    }

    /// A write that fails may have delivered some of its requests, so the outcome is then unknown.
    pub async fn send(&mut self, requests: &[u8]) -> Result<(), StockError> {
        self.write(requests)
            .await
            .map_err(StockError::OutcomeUnknown)
    }

    /// The next line of a reply, with its line ending.
    pub async fn line(&mut self) -> Result<Vec<u8>, StockError> {
        self.read_line().await.map_err(StockError::OutcomeUnknown)
    }

    /// Appends whatever comes next, up to the capacity of `bytes`.
    pub(super) async fn read_more(&mut self, bytes: &mut Vec<u8>) -> Result<(), StockError> {
        match within(self.timeout, self.socket.read_buf(bytes)).await {
            Ok(0) => Err(StockError::OutcomeUnknown(closed())),
            Ok(_) => Ok(()),
            Err(error) => Err(StockError::OutcomeUnknown(error)),
        }
    }

    /// Sends a request, and returns the first line of its reply.
    pub async fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, StockError> {
        self.send(request).await?;
        self.line().await
    }

    /// The lines of a group's statistics, without the `END`. The general statistics are the group
    /// `""`.
    pub async fn stats(&mut self, group: &str) -> Result<Vec<u8>, StockError> {
        let command = format!("stats {group}");
        self.send(format!("{}\r\n", command.trim_end()).as_bytes())
            .await?;
        let mut lines = Vec::new();
        loop {
            let line = self.line().await?;
            if line == reply::END {
                return Ok(lines);
            }
            if !line.starts_with(b"STAT ") || lines.len() >= MAX_STATS_BYTES {
                return Err(StockError::unexpected(&line));
            }
            lines.extend(line);
        }
    }

    async fn connect(
        address: &Address,
        tls: Option<&Connector>,
        timeout: Duration,
    ) -> io::Result<Self> {
        let address = address.to_string();
        let open_socket = async {
            let socket = Socket::connect(&address).await?;
            match tls {
                Some(connector) => socket.start_tls(connector, &address).await,
                None => Ok(socket),
            }
        };
        Ok(Self {
            socket: BufReader::new(within(timeout, open_socket).await?),
            timeout,
        })
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        within(self.timeout, self.socket.write_all(bytes)).await
    }

    async fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        let mut limited = (&mut self.socket).take(MAX_LINE as u64);
        within(self.timeout, limited.read_until(b'\n', &mut line)).await?;
        if line.ends_with(b"\n") {
            Ok(line)
        } else if line.len() == MAX_LINE {
            Err(io::Error::other("it sent a line that is too long"))
        } else {
            Err(closed())
        }
    }
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "it closed the connection")
}

async fn within<T>(timeout: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(timeout, step)
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "no answer in time"))?
}
