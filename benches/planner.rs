//! Planning time and map size at 10, 100 and 1,000 nodes.

use std::collections::BTreeMap;
use std::time::Instant;

use hashmask::internals::cluster::planner::{Holding, Load, PlanStep, PlannerNode, plan};
use hashmask::internals::placement::{Bucket, ClusterId, Map, Owners};

const BACKUPS: usize = 1;
const RUNS: usize = 5;

/// Carries out a plan. Returns its median time in milliseconds, and the copies that it made.
fn plan_and_apply(nodes: &[PlannerNode], holdings: &mut [Holding]) -> (f64, usize) {
    let mut steps = Vec::new();
    let mut times = [0.0; RUNS].map(|_| {
        let start = Instant::now();
        steps = plan(nodes, holdings, BACKUPS);
        start.elapsed().as_secs_f64() * 1e3
    });
    times.sort_by(f64::total_cmp);

    let mut by_bucket: BTreeMap<_, _> = holdings
        .iter_mut()
        .map(|holding| (holding.bucket, holding))
        .collect();
    let mut copies = 0;
    for step in steps {
        let PlanStep::Place {
            bucket,
            primary,
            backups,
        } = step
        else {
            panic!("these sizes need no split")
        };
        let holding = by_bucket.get_mut(&bucket).expect("a step names a bucket");
        let new = |node: &&usize| **node != holding.primary && !holding.backups.contains(node);
        copies += backups.iter().chain([&primary]).filter(new).count();
        holding.primary = primary;
        holding.backups = backups;
    }
    (times[RUNS / 2], copies)
}

fn map_bytes(nodes: usize, holdings: &[Holding]) -> usize {
    let owners = |holding: &Holding| Owners {
        bucket: holding.bucket,
        primary: Some(holding.primary as u32),
        backups: holding.backups.iter().map(|&node| node as u32).collect(),
    };
    let map = Map {
        sockets: Default::default(),
        zones: Default::default(),
        cluster: ClusterId(u64::MAX),
        version: 1,
        nodes: (0..nodes)
            .map(|node| format!("10.0.{}.{}:11311", node / 250, node % 250 + 1))
            .collect(),
        buckets: holdings.iter().map(owners).collect(),
    };
    serde_json::to_vec(&map).expect("a map serializes").len()
}

fn main() {
    println!(
        "Median milliseconds of {RUNS} plans; in brackets, copies made over the fewest possible."
    );
    println!(
        "nodes  buckets  zones  map bytes  spread  settled           join          drain    pack"
    );
    for (count, buckets, zones) in [
        (10, 256, 1),
        (100, 4096, 1),
        (1000, 65_536, 1),
        (1000, 65_536, 3),
    ] {
        let node = |index: usize| PlannerNode {
            weight: 1.0,
            zone: Some((index % zones).to_string()),
            cordoned: false,
        };
        let founded = |bucket| Holding {
            bucket,
            primary: 0,
            backups: Vec::new(),
            pinned: false,
            busy: false,
            load: None,
        };
        let mut nodes: Vec<PlannerNode> = (0..count).map(node).collect();
        let mut holdings: Vec<Holding> = Bucket::all(buckets).map(founded).collect();
        let (spread, _) = plan_and_apply(&nodes, &mut holdings);
        let (settled, _) = plan_and_apply(&nodes, &mut holdings);
        let bytes = map_bytes(count, &holdings);

        nodes.push(node(count));
        let (join, copies) = plan_and_apply(&nodes, &mut holdings);
        let join_ratio = copies as f64 / (holdings.len() * (BACKUPS + 1) / nodes.len()) as f64;

        nodes[0].weight = 0.0;
        let held = holdings
            .iter()
            .filter(|holding| holding.primary == 0 || holding.backups.contains(&0))
            .count();
        let (drain, copies) = plan_and_apply(&nodes, &mut holdings);
        let drain_ratio = copies as f64 / held as f64;

        let mut rng = fastrand::Rng::with_seed(1);
        for holding in &mut holdings {
            holding.load = Some(Load {
                bytes: (1 << 30) / rng.u64(1..100),
                traffic: 10_000 / rng.u64(1..100),
            });
        }
        let (pack, _) = plan_and_apply(&nodes, &mut holdings);
        println!(
            "{count:5} {buckets:8} {zones:6} {bytes:10} {spread:7.1} {settled:8.2} {join:7.1} ({join_ratio:.2}) \
             {drain:7.1} ({drain_ratio:.2}) {pack:7.1}"
        );
    }
}
