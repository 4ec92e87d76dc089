//! The replies of ElastiCache's auto discovery, for a cluster of one node.

/// Engines before 1.4.14 have no `config get cluster`, and keep the same text under this key.
pub const CLUSTER_KEY: &[u8] = b"AmazonElastiCache:cluster";

pub struct ClusterConfig {
    version: u64,
    text: String,
}

impl ClusterConfig {
    /// Clients act on a config only if its `version` is new to them. The format lets a node's IP
    /// address be left out, and clients then resolve `host`.
    pub fn new(version: u64, host: &str, port: u16) -> Self {
        let is_ip = host.parse::<std::net::IpAddr>().is_ok();
        let ip = if is_ip { host } else { "" };
        Self {
            version,
            text: format!("{version}\n{host}|{ip}|{port}\n"),
        }
    }

    /// The whole reply to `config get cluster`.
    pub fn reply(&self) -> Vec<u8> {
        let text = &self.text;
        format!("CONFIG cluster 0 {}\r\n{text}\r\nEND\r\n", text.len()).into_bytes()
    }

    /// The part of the reply to a `get` that is for [`CLUSTER_KEY`].
    pub fn value(&self, with_cas: bool) -> Vec<u8> {
        let Self { version, text } = self;
        let mut line = format!("VALUE {} 0 {}", CLUSTER_KEY.escape_ascii(), text.len());
        if with_cas {
            line += &format!(" {version}");
        }
        format!("{line}\r\n{text}\r\n").into_bytes()
    }
}
