//! A cluster of nodes that a measurement can grow, send commands to, and inspect.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::Result;
use crate::process::Process;
use crate::setup::Launcher;
use crate::socket::Address;

const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Cluster<'a> {
    launcher: Launcher<'a>,
    arguments: Vec<String>,
    pub nodes: Vec<(Process, SocketAddr)>,
}

impl<'a> Cluster<'a> {
    /// With no nodes yet. Every node is given `arguments`.
    pub fn new(launcher: Launcher<'a>, arguments: &str) -> Self {
        Self {
            launcher,
            arguments: arguments.split_whitespace().map(str::to_owned).collect(),
            nodes: Vec::new(),
        }
    }

    /// A settled cluster on the load core.
    pub fn start(launcher: Launcher<'a>, count: usize, arguments: &str) -> Result<Self> {
        let mut cluster = Self::new(launcher, arguments);
        (0..count).try_for_each(|_| cluster.add(false, ""))?;
        cluster.settle()?;
        Ok(cluster)
    }

    /// Starts a node, on the measured core or the other, and does not wait for it to be given
    /// buckets.
    pub fn add(&mut self, measured: bool, more: &str) -> Result<()> {
        let join = self
            .nodes
            .first()
            .map(|(_, address)| format!("--join={address}"));
        let zone = ["a", "b"][self.nodes.len() % 2];
        let flags = self.launcher.programs.node_flags.replace("{zone}", zone);
        let arguments: Vec<&str> = self
            .arguments
            .iter()
            .chain(&join)
            .map(String::as_str)
            .chain(more.split_whitespace())
            .chain(flags.split_whitespace())
            .collect();
        self.nodes.push(self.launcher.node(measured, &arguments)?);
        Ok(())
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.nodes.iter().map(|(_, address)| *address).collect()
    }

    pub fn proxy(&self) -> Result<(Process, Address)> {
        self.launcher.proxy("--cluster", &self.addresses()[..1])
    }

    pub fn verb(&self, words: &str) -> Result<Value> {
        let mut command = std::process::Command::new(&self.launcher.programs.hashmask);
        let output = command
            .arg("cluster")
            .args(words.split(' '))
            .args(["--json", &format!("--cluster={}", self.nodes[0].1)])
            .output()?;
        if output.status.success() {
            Ok(serde_json::from_slice(&output.stdout)?)
        } else {
            Err(String::from_utf8(output.stderr)?.into())
        }
    }

    pub fn settle(&self) -> Result<Value> {
        let started = Instant::now();
        while started.elapsed() < SETTLE_TIMEOUT {
            let status = self.verb("status").unwrap_or_default();
            let up = status["nodes"].as_array().map_or(0, |nodes| {
                nodes.iter().filter(|node| node["state"] == "up").count()
            });
            if status["settled"] == true && up == self.nodes.len() {
                return Ok(status);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Err("the cluster did not settle".into())
    }

    /// The sum over all nodes of the series whose text contains all of `parts`.
    pub fn metric(&mut self, parts: &[&str]) -> Result<f64> {
        let nodes = self.nodes.iter_mut();
        nodes.map(|(process, _)| process.metric(parts)).sum()
    }
}
