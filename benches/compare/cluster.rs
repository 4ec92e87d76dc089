//! A cluster of nodes that a measurement can grow, order about and look into.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde_json::Value;

use crate::Result;
use crate::client::Client;
use crate::process::Process;
use crate::setup::Launcher;
use crate::socket::Address;
use crate::workload::{KEY_BYTES, key};

const SETTLE_TIME: Duration = Duration::from_secs(120);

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

    /// Starts a node, on the measured core or the other, and does not wait for it to be given buckets.
    pub fn add(&mut self, measured: bool, more: &str) -> Result<()> {
        let join = self.nodes.first().map(|(_, address)| format!("--join={address}"));
        let arguments: Vec<&str> =
            self.arguments.iter().chain(&join).map(String::as_str).chain(more.split_whitespace()).collect();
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
        while started.elapsed() < SETTLE_TIME {
            let status = self.verb("status").unwrap_or_default();
            let up = status["nodes"]
                .as_array()
                .map_or(0, |nodes| nodes.iter().filter(|node| node["state"] == "up").count());
            if status["settled"] == true && up == self.nodes.len() {
                return Ok(status);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Err("the cluster did not settle".into())
    }

    /// The sum over all nodes of the series whose text contains all of `parts`.
    pub fn metric(&mut self, parts: &[&str]) -> Result<f64> {
        let mut sum = 0.0;
        for (process, _) in &mut self.nodes {
            let page = process.scrape()?;
            let series = page
                .lines()
                .filter(|line| line.starts_with("hashmask_") && parts.iter().all(|part| line.contains(part)));
            sum += series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum::<f64>();
        }
        Ok(sum)
    }
}

/// Stores items `0..count` a hundred at a time, and returns each batch's microseconds.
pub fn fill(address: &Address, count: usize, value_bytes: usize) -> Result<Histogram<u64>> {
    let (mut client, mut times) = (Client::connect(address)?, Histogram::new(3)?);
    for start in (0..count).step_by(100) {
        let batch = start..count.min(start + 100);
        batch.clone().for_each(|number| client.queue_set(&key(number, KEY_BYTES), value_bytes));
        let sent = Instant::now();
        batch.into_iter().try_for_each(|_| {
            if client.stored()? { Result::Ok(()) } else { Err("a set was refused".into()) }
        })?;
        times.record(sent.elapsed().as_micros() as u64)?;
    }
    Ok(times)
}

/// Runs `change` while a client sends batches of 15 gets and a set of the items that `fill` stored, and
/// returns each batch's microseconds. An error or a wrong value ends it, as does a miss unless `may_miss`.
pub fn under_load<T>(
    address: &Address,
    (count, value_bytes): (usize, usize),
    may_miss: bool,
    change: impl FnOnce() -> Result<T>,
) -> Result<(T, Histogram<u64>)> {
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    let load = move || -> Result<Histogram<u64>> {
        let (mut client, mut times, mut random) =
            (Client::connect(address)?, Histogram::new(3)?, fastrand::Rng::with_seed(1));
        while stopped.try_recv() != Err(std::sync::mpsc::TryRecvError::Disconnected) {
            let keys: Vec<String> = (0..16).map(|_| key(random.usize(..count), KEY_BYTES)).collect();
            client.queue_set(&keys[0], value_bytes);
            keys[1..].iter().for_each(|key| client.queue("get", key));
            let sent = Instant::now();
            client.stored()?;
            keys[1..].iter().try_for_each(|key| {
                if client.hit(key, value_bytes)? || may_miss {
                    Result::Ok(())
                } else {
                    Err(format!("{key} missed").into())
                }
            })?;
            times.record(sent.elapsed().as_micros() as u64)?;
        }
        Ok(times)
    };
    std::thread::scope(|scope| {
        let client = scope.spawn(move || load().map_err(|error| error.to_string()));
        let outcome = change();
        drop(stop);
        Ok((outcome?, client.join().map_err(|_| "the client panicked")??))
    })
}

pub fn millis(micros: u64) -> String {
    format!("{:.1} ms", micros as f64 / 1000.0)
}
