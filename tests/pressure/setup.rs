//! The three ways to reach items, and what tests measure of the process that a client talks to.

use std::io::{Read, Write};

use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::process::Process;

pub const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessPath {
    /// A proxy that has links to a node.
    Cluster,
    /// A proxy that takes a node's plain port for a stock server.
    Stock,
    /// A node's plain port.
    Node,
}

impl AccessPath {
    pub const ALL: [Self; 3] = [Self::Cluster, Self::Stock, Self::Node];
    pub const PROXIED: [Self; 2] = [Self::Cluster, Self::Stock];
}

/// A node, and a proxy if the access path has one.
pub struct Setup {
    proxy: Option<Process>,
    cluster: Cluster,
    pub address: String,
}

/// A read that fails is an error, so that it cannot pass for a miss.
pub fn start_proxy(path: AccessPath, node: &str, options: &str) -> Option<Process> {
    let flag = match path {
        AccessPath::Cluster => "--cluster",
        AccessPath::Stock => "--servers",
        AccessPath::Node => return None,
    };
    let timeout = if options.contains("--timeout") {
        ""
    } else {
        "--timeout 60s"
    };
    Some(Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --on-read-error error {timeout} {flag} {node} {options}"
    )))
}

impl Setup {
    /// Both processes get `options`.
    pub fn start(path: AccessPath, options: &str) -> Self {
        Self::with_memory(path, options, "256M")
    }

    pub fn with_memory(path: AccessPath, options: &str, memory: &str) -> Self {
        println!("through {path:?}");
        let cluster = Cluster::start(1, &format!("--buckets 16 --memory {memory} {options}"));
        let proxy = start_proxy(path, &cluster.running(), options);
        let address = proxy
            .as_ref()
            .map_or_else(|| cluster.running(), |proxy| proxy.address("proxy"));
        Self {
            proxy,
            cluster,
            address,
        }
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.address)
    }

    pub fn node(&self) -> &Process {
        self.cluster.members[0].process.as_ref().unwrap()
    }

    /// The process that clients talk to.
    pub fn front(&self) -> &Process {
        self.proxy.as_ref().unwrap_or_else(|| self.node())
    }

    pub fn buffered(&self) -> u64 {
        self.front().metric(&["_buffer_bytes", "used"]) as u64
    }

    pub fn shed(&self) -> u64 {
        self.front().metric(&["shed_connections_total"]) as u64
    }

    /// The most that the front process has had resident, where the system records that, and
    /// otherwise what it has now.
    pub fn peak_resident(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.client().stat("pid")));
        let peak = status.ok().and_then(|status| {
            let line = status
                .lines()
                .find_map(|line| line.strip_prefix("VmHWM:"))?;
            line.trim_end_matches("kB").trim().parse::<u64>().ok()
        });
        let peak = peak.map_or_else(
            || self.front().resident_bytes(),
            |kibibytes| kibibytes << 10,
        );
        println!("{} MiB resident at most", peak / MIB);
        peak
    }
}

/// A set of `size` bytes that are all `byte`.
pub fn filled_set(key: &str, byte: u8, size: usize) -> Vec<u8> {
    [
        format!("set {key} 0 0 {size}\r\n").as_bytes(),
        &vec![byte; size],
        b"\r\n",
    ]
    .concat()
}

#[track_caller]
pub fn store(client: &mut Client, key: &str, byte: u8, size: usize) {
    client
        .0
        .get_mut()
        .write_all(&filled_set(key, byte, size))
        .unwrap();
    assert_eq!(client.line(), "STORED");
}

/// Reads the next value of a `get`'s reply, which must be one byte over and over. Returns its key,
/// that byte and its size, or `None` at the end of the reply.
#[track_caller]
pub fn next_value(client: &mut Client) -> Option<(String, u8, usize)> {
    let line = client.line();
    let ["VALUE", key, _, size] = line.split(' ').collect::<Vec<_>>()[..] else {
        assert_eq!(line, "END");
        return None;
    };
    let size: usize = size.parse().unwrap();
    let mut block = vec![0; size + 2];
    client.0.read_exact(&mut block).unwrap();
    assert!(
        block[1..size] == block[..size - 1] && block.ends_with(b"\r\n"),
        "{key} is damaged"
    );
    Some((key.to_owned(), block[0], size))
}

/// Reads the reply to a `get`, and returns its values' sizes.
#[track_caller]
pub fn sizes(client: &mut Client) -> Vec<usize> {
    std::iter::from_fn(|| next_value(client))
        .map(|(_, _, size)| size)
        .collect()
}
