//! What ten times the items, connections, nodes or buckets cost.

use std::time::Duration;

use crate::cluster::Cluster;
use crate::setup::{Launcher, Running};
use crate::throughput::Meter;
use crate::workload::{Items, Shape, Workload};
use crate::{Result, load, report, seconds};

#[derive(clap::Args)]
pub struct Options {
    /// The length of one run
    #[arg(long, default_value = "3", value_parser = seconds)]
    seconds: Duration,
}

pub fn measure(launcher: Launcher, options: &Options) -> Result<()> {
    let usual = Workload::Pipelined.shape();
    report::header(&[
        "*pipelined*, one backup",
        "proxy ns a key",
        "ratio",
        "nodes ns a key",
        "ratio",
    ]);
    let mut base = None;
    for (name, shape, nodes, buckets) in [
        (
            "20,000 items, 32 connections, 3 nodes, 256 buckets",
            usual,
            3,
            256,
        ),
        (
            "200,000 items",
            Shape {
                keys: 10 * usual.keys,
                ..usual
            },
            3,
            256,
        ),
        (
            "320 connections",
            Shape {
                connections: 10 * usual.connections,
                ..usual
            },
            3,
            256,
        ),
        ("30 nodes", usual, 30, 360),
        ("2,560 buckets", usual, 3, 2560),
    ] {
        let cluster = Cluster::start(launcher, nodes, &format!("--buckets {buckets}"))?;
        let (measured, address) = cluster.proxy()?;
        let items = Items::new(shape);
        load::fill(&address, &items)?;
        let running = Running {
            address,
            measured,
            backends: cluster.nodes.into_iter().map(|(node, _)| node).collect(),
        };
        let sample = Meter::connect(&running, launcher.cores, &items, &items.script())?
            .sample(options.seconds)?;
        let costs = [
            1e9 / sample.keys_per_cpu_second,
            1e9 * sample.backends_share / sample.keys_per_second,
        ];
        let cells = costs
            .iter()
            .zip(*base.get_or_insert(costs))
            .flat_map(|(cost, base)| [format!("{cost:.0}"), format!("{:.2}", cost / base)]);
        report::row(
            &std::iter::once(name.to_owned())
                .chain(cells)
                .collect::<Vec<_>>(),
        );
    }
    Ok(())
}
