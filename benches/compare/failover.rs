//! What clients see when a node is lost, and that saturating load loses no node.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::cluster::Cluster;
use crate::load::{self, Load};
use crate::outage::{self, Damage, Failures, UNNOTICED};
use crate::report::{self, median};
use crate::setup::Launcher;
use crate::timed::fill;
use crate::workload::{Items, Workload};
use crate::{Result, machine, seconds};

const KEYS: usize = 3000;
const MAX_OUTAGE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Options {
    /// Fresh clusters for each kind of failure
    #[arg(long, default_value = "10")]
    rounds: NonZeroUsize,
}

#[derive(clap::Args)]
pub struct SoakOptions {
    #[arg(long, default_value = "600", value_parser = seconds)]
    seconds: Duration,
}

pub fn measure(launcher: Launcher, options: &Options) -> Result<()> {
    let mut programs = launcher.programs.clone();
    programs.proxy_flags += " --on-read-error error";
    let launcher = Launcher {
        programs: &programs,
        ..launcher
    };
    println!(
        "Failures leave out the keys with a write in flight at the loss. In brackets are those \
         with a write in the {UNNOTICED:?} after it."
    );
    report::header(&[
        "failure",
        "reads",
        "failed",
        "slowest",
        "writes",
        "failed",
        "every key written again: median",
        "slowest",
        "backups rebuilt: median",
    ]);
    let count = |failures: &Failures| format!("{} ({})", failures.others, failures.unnoticed);
    for (name, signal) in [("kill -9", Signal::KILL), ("SIGSTOP", Signal::STOP)] {
        for (role, is_leader) in [("a follower", false), ("the leader", true)] {
            let mut damage = Damage::default();
            let times = (0..options.rounds.get())
                .map(|_| lose_node(launcher, signal, is_leader, &mut damage))
                .collect::<Result<Vec<_>>>()?;
            let (writes, rebuilds): (Vec<f64>, Vec<f64>) = times.into_iter().unzip();
            let slowest = writes.iter().copied().fold(0.0, f64::max);
            report::row(&[
                format!("{name} of {role}"),
                damage.reads.to_string(),
                count(&damage.failed_reads),
                report::millis(damage.slowest_read.as_micros() as u64),
                damage.writes.to_string(),
                count(&damage.failed_writes),
                format!("{:.2} s", median(writes)),
                format!("{slowest:.2} s"),
                format!("{:.2} s", median(rebuilds)),
            ]);
        }
    }
    Ok(())
}

/// Seconds until a pass that writes every key has ended without an error, and until the cluster has
/// settled.
fn lose_node(
    launcher: Launcher,
    signal: Signal,
    is_leader: bool,
    damage: &mut Damage,
) -> Result<(f64, f64)> {
    let mut cluster = Cluster::start(launcher, 3, "")?;
    let (_proxy, address) = cluster.proxy()?;
    let status = cluster.verb("status")?;
    fill(&address, KEYS, 100)?;
    let victim = status["nodes"]
        .as_array()
        .and_then(|nodes| nodes.iter().find(|node| node["leader"] == is_leader))
        .ok_or("no such node")?;
    let index = cluster
        .nodes
        .iter()
        .position(|(_, address)| victim["addr"] == address.to_string())
        .ok_or("no such node")?;
    let (process, _) = cluster.nodes.remove(index);
    let pid = Pid::from_raw(process.pid() as i32).ok_or("no process id")?;
    let ((lost, times), exchanges) = outage::watch(&address, || {
        // So that the failure falls anywhere between two renewals of a lease.
        std::thread::sleep(Duration::from_millis(fastrand::u64(200..600)));
        let before = Instant::now();
        kill_process(pid, signal)?;
        let lost = before..Instant::now();
        std::thread::sleep(UNNOTICED);
        while fill(&address, KEYS, 100).is_err() {
            if before.elapsed() > MAX_OUTAGE {
                return Err("the keys never became writable".into());
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let writable = before.elapsed().as_secs_f64();
        cluster.settle()?;
        Ok((lost, (writable, before.elapsed().as_secs_f64())))
    })?;
    damage.add(&exchanges, &lost);
    Ok(times)
}

/// Keeps both cores full with *pipelined* load, which checks every reply, and reports ten times on
/// the way.
pub fn soak(launcher: Launcher, options: &SoakOptions) -> Result<()> {
    let mut cluster = Cluster::start(launcher, 2, "")?;
    cluster.add(true, "")?;
    let before = cluster.settle()?;
    let (mut proxy, address) = cluster.proxy()?;
    let items = Items::new(Workload::Pipelined.shape());
    load::fill(&address, &items)?;
    let script = items.script();
    let stretch = options.seconds / 10;
    let mut load = Load::connect(&address, 4 * items.shape.connections, &items, &script)?;
    report::header(&[
        "seconds",
        "keys/s",
        "proxy resident",
        "nodes resident",
        "map changes",
        "reads hedged",
    ]);
    for number in 1..=10 {
        let keys = load.run(stretch)?;
        let nodes = cluster
            .nodes
            .iter()
            .map(|(node, _)| machine::resident_bytes(node.pid()))
            .sum::<Result<u64>>()?;
        let changes = cluster.verb("status")?["version"]
            .as_u64()
            .zip(before["version"].as_u64())
            .map(|(now, then)| now - then);
        report::row(&[
            (stretch * number).as_secs().to_string(),
            format!("{:.0}", keys as f64 / stretch.as_secs_f64()),
            report::mebibytes(machine::resident_bytes(proxy.pid())?),
            report::mebibytes(nodes),
            changes.ok_or("no map version")?.to_string(),
            proxy.metric(&["proxy_hedges_total"])?.to_string(),
        ]);
    }
    Ok(())
}
