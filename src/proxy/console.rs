//! A connection to a stock server for work off the data path: probes, `flush_all`, `stats` and scrubs.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::health::Server;
use crate::net::tls::Connector;
use crate::net::{Address, Stream};
use crate::protocol::{MAX_LINE, reply, stock};

const GREETING_LIMIT: Duration = Duration::from_secs(1);
const MAX_STATS: usize = 1 << 20;

pub struct Console {
    stream: BufReader<Stream>,
    /// For each step.
    limit: Duration,
}

async fn within<T>(limit: Duration, step: impl Future<Output = io::Result<T>>) -> Result<T, String> {
    timeout(limit, step).await.map_err(|_| "no answer in time")?.map_err(|error| error.to_string())
}

/// What to say of a line that is not the expected one.
pub fn unexpected(line: &[u8]) -> String {
    format!("it answered \"{}\"", line[..line.len().min(200)].trim_ascii_end().escape_ascii())
}

impl Console {
    pub async fn open(address: &Address, tls: Option<&Connector>, limit: Duration) -> Result<Self, String> {
        let stream = match tls {
            Some(tls) => within(limit, tls.connect(&address.to_string())).await,
            None => within(limit, Stream::connect(&address.to_string())).await,
        };
        Ok(Self { stream: BufReader::new(stream?), limit })
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), String> {
        within(self.limit, self.stream.write_all(bytes)).await
    }

    /// With its ending.
    pub async fn line(&mut self) -> Result<Vec<u8>, String> {
        let mut line = Vec::new();
        within(self.limit, (&mut self.stream).take(MAX_LINE as u64).read_until(b'\n', &mut line)).await?;
        match line.len() {
            _ if line.ends_with(b"\n") => Ok(line),
            MAX_LINE => Err("it sent a line that is too long".to_owned()),
            _ => Err("it closed the connection".to_owned()),
        }
    }

    pub async fn ask(&mut self, request: &[u8]) -> Result<Vec<u8>, String> {
        self.send(request).await?;
        self.line().await
    }

    /// The lines of a group's statistics, without the `END`.
    pub async fn stats(&mut self, group: &str) -> Result<Vec<u8>, String> {
        self.send(format!("{}\r\n", format!("stats {group}").trim_end()).as_bytes()).await?;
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

/// Connects, and has the server prove that it answers. Also says whether it speaks the meta protocol.
pub async fn greet(server: &Server) -> Result<(Stream, bool), String> {
    let mut console = server.console(GREETING_LIMIT).await?;
    let line = console.ask(b"version\r\n").await?;
    match line.strip_prefix(b"VERSION ") {
        Some(version) if console.stream.buffer().is_empty() => {
            Ok((console.stream.into_inner(), stock::speaks_meta(version)))
        }
        _ => Err(unexpected(&line)),
    }
}

/// Empty for a Unix socket, or a name that does not resolve.
pub async fn resolve(address: &Address) -> BTreeSet<IpAddr> {
    let Address::Tcp { host, port } = address else { return BTreeSet::new() };
    let found = tokio::net::lookup_host((host.as_str(), *port)).await;
    found.into_iter().flatten().map(|address| address.ip()).collect()
}
