//! A connection to a stock server for work off the data path: probes, `flush_all`, `stats`,
//! listings and scrubs.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::error::{ConnectError, StockError, UnexpectedReply, printable};
use crate::config::{ServerAccess, StockConfig};
use crate::net::tls::Connector;
use crate::net::{Address, Socket, resolver};
use crate::protocol::binary::{BinaryHeader, MAGIC};
use crate::protocol::{MAX_LINE, reply};

const VERSION_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_STATS_BYTES: usize = 1 << 20;
const VERSION_REQUEST: &[u8] = b"version\r\n";
/// How memcached with `-Y` answers anything but a login.
pub const UNAUTHENTICATED: &[u8] = b"CLIENT_ERROR unauthenticated";

/// Leaves most of `VERSION_TIMEOUT` for the check.
const SASL_CHECK_DELAY: Duration = Duration::from_millis(300);
const BINARY_NOOP: u8 = 0x0A;
/// The status with which memcached with `-S` answers anything but a login.
const AUTH_ERROR: [u8; 2] = [0, 0x20];

pub struct StockConnection {
    socket: BufReader<Socket>,
    /// For each write, and for each line that is read.
    timeout: Duration,
}

impl StockConnection {
    /// Connects, and logs in if `access` has a login. `timeout` applies to connecting, and then
    /// afresh to each write and each line that is read.
    pub async fn open(
        address: &Address,
        access: &ServerAccess,
        timeout: Duration,
    ) -> Result<Self, StockError> {
        let opening = async {
            let mut connection = Self::connect(address, access.tls.as_ref(), timeout).await?;
            if access.login.is_some() {
                connection.greet(access).await?;
            }
            Ok(connection)
        };
        opening.await.map_err(ConnectError::into_not_sent)
    }

    /// As [`Self::open`], for a command. It spends a round trip on finding out whether the server
    /// can be used at all, so that the error can say why not.
    pub async fn open_for(
        pool: &StockConfig,
        address: &Address,
        timeout: Duration,
    ) -> Result<Self, StockError> {
        let access = pool.access();
        let opening = async {
            let mut connection = Self::connect(address, access.tls.as_ref(), timeout).await?;
            connection.greet(&access).await?;
            Ok(connection)
        };
        let opened = Self::unless_sasl(address, &access, opening).await;
        opened.map_err(ConnectError::into_not_sent)
    }

    /// Connects, logs in, and has the server prove that it answers. Also returns the text after
    /// `VERSION `.
    pub(super) async fn open_with_version(
        address: &Address,
        access: &ServerAccess,
    ) -> Result<(Self, String), ConnectError> {
        resolver::ready(address).await?;
        let mut connection = Self::connect(address, access.tls.as_ref(), VERSION_TIMEOUT).await?;
        let line = connection.greet(access).await?;
        // Bytes after the version would be lost when the socket is handed to a worker.
        let is_only_line = connection.socket.buffer().is_empty();
        match line.strip_prefix(b"VERSION ") {
            Some(version) if is_only_line => Ok((connection, printable(version))),
            _ => Err(ConnectError::Unexpected(UnexpectedReply::new(&line))),
        }
    }

    /// Runs `opening`, but fails if the server turns out to want SASL. Such a server says nothing
    /// to a short line of text, so one that is slow is asked in binary, on another connection.
    pub(super) async fn unless_sasl<T>(
        address: &Address,
        access: &ServerAccess,
        opening: impl Future<Output = Result<T, ConnectError>>,
    ) -> Result<T, ConnectError> {
        let wants_sasl = async {
            tokio::time::sleep(SASL_CHECK_DELAY).await;
            let mut connection =
                Self::connect(address, access.tls.as_ref(), VERSION_TIMEOUT).await?;
            let mut header = [0; BinaryHeader::SIZE];
            header[..2].copy_from_slice(&[MAGIC, BINARY_NOOP]);
            connection.write(&header).await?;
            connection.socket.read_exact(&mut header).await?;
            io::Result::Ok(header[..2] == [MAGIC + 1, BINARY_NOOP] && header[6..8] == AUTH_ERROR)
        };
        tokio::select! {
            biased;
            opened = opening => opened,
            Ok(true) = wants_sasl => Err(ConnectError::NeedsSasl),
        }
    }

    /// Returns the reply to `version`. The login is sent only if the server asks for one, so that
    /// servers can be given `-Y` one at a time.
    async fn greet(&mut self, access: &ServerAccess) -> Result<Vec<u8>, ConnectError> {
        self.write(VERSION_REQUEST).await?;
        let line = self.read_line().await?;
        if line == reply::TOO_MANY_CONNECTIONS {
            return Err(ConnectError::Full);
        }
        if !line.starts_with(UNAUTHENTICATED) {
            return Ok(line);
        }
        let login = access.login.as_ref().ok_or(ConnectError::NeedsLogin)?;
        self.write(&login.request()).await?;
        // No other reply is quoted, since it could repeat the password.
        if self.read_line().await? != b"STORED\r\n" {
            return Err(ConnectError::LoginRefused {
                user: login.user().to_owned(),
                password_file: login.password_file().to_owned(),
            });
        }
        self.write(VERSION_REQUEST).await?;
        Ok(self.read_line().await?)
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
