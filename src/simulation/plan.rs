//! What a seed decides in advance: the cluster, the workload, and the kind of each episode.
//!
//! The plan has a random generator of its own, so a seed keeps its plan however the product's
//! timing changes. Victims and durations are drawn as the run goes.

use std::time::Duration;

use fastrand::Rng;

use super::fault::Fault;
use super::hooks::Clocks;
use super::machine::MAX_NODES;
use super::workload::{KEYS, LossCause, PADDED_KEY_LENGTH, Workload};
use super::world::ClusterSpec;

const EPISODES: usize = 3;
/// Bytes a second. Copies are slow enough for faults to land in the middle of them.
const MOVE_RATE: u64 = 4000;
/// About what an item with a padded key takes, with its share of its table.
const PADDED_ITEM_COST: usize = PADDED_KEY_LENGTH + 160;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PlannedChange {
    Join,
    Drain,
    Split,
    Move,
    Weight,
    Restart,
    /// To this many milliseconds.
    SetLease(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Episode {
    pub change: Option<PlannedChange>,
    /// Strikes while the change is under way.
    pub fault: Option<Fault>,
}

/// What a plan is drawn from. A choice that is listed twice is twice as likely.
#[derive(Clone, Copy)]
pub struct Odds {
    /// Seeds take these in turn, so that any few seeds in a row cover them all.
    pub workloads: &'static [Workload],
    /// Where items can be lost, the last episode is one of these. Each round of the workloads takes
    /// the next, so that the default seeds meet every cause of loss with each, whatever else they
    /// draw.
    pub required: &'static [Episode],
    /// Pairs of nodes and backups.
    pub sizes: &'static [(usize, usize)],
    /// In milliseconds.
    pub leases: &'static [u64],
    /// How many zones the nodes and the proxies are in.
    pub zones: &'static [usize],
    pub changes: &'static [Option<PlannedChange>],
    pub faults: &'static [Option<Fault>],
    /// The most requests that a client sends at once.
    pub max_batch: usize,
}

impl Odds {
    /// Nothing happens but requests. Each search adds the episodes in which its fault shows.
    pub const QUIET: Self = Self {
        workloads: &[Workload::LOSSLESS],
        required: &[],
        sizes: &[(3, 1)],
        leases: &[1500],
        zones: &[0],
        changes: &[None],
        faults: &[None],
        ..Self::USUAL
    };

    pub const USUAL: Self = {
        use Fault::*;
        use LossCause::*;
        use PlannedChange::*;
        Self {
            workloads: &[
                Workload::LOSSLESS,
                Workload(&[Eviction]),
                Workload(&[Expiry]),
                Workload(&[DelayedFlush]),
                Workload::LOSSLESS,
                Workload(&[Eviction, Expiry, DelayedFlush]),
                Workload::LOSSLESS,
                Workload(&[Expiry, DelayedFlush]),
            ],
            required: &[
                Episode {
                    change: None,
                    fault: Some(Crash),
                },
                Episode {
                    change: Some(Split),
                    fault: None,
                },
                Episode {
                    change: Some(Join),
                    fault: None,
                },
            ],
            sizes: &[(3, 1), (3, 1), (4, 1), (4, 2), (5, 2)],
            leases: &[300, 500, 1500, 1500, 1500, 1500, 1500, 3000],
            zones: &[0, 2, 3, 3],
            changes: &[
                None,
                None,
                Some(Join),
                Some(Drain),
                Some(Split),
                Some(Split),
                Some(Move),
                Some(Weight),
                Some(Restart),
                Some(SetLease(500)),
            ],
            faults: &[
                None,
                None,
                Some(Crash),
                Some(Crash),
                Some(Crash),
                Some(Pause),
                Some(Pause),
                Some(Isolate),
                Some(Isolate),
                Some(DropInbound),
                Some(DropOutbound),
                Some(BlockPort),
                Some(PartitionPair),
                Some(Delay),
                Some(PartitionAll),
                Some(SlowNetwork),
                Some(DropReplies),
                Some(PauseProxy),
            ],
            max_batch: 5,
        }
    };
}

#[derive(Debug)]
pub struct RunPlan {
    pub cluster: ClusterSpec,
    pub workload: Workload,
    pub episodes: [Episode; EPISODES],
}

impl RunPlan {
    pub fn draw(seed: u64, odds: Odds) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let workload = odds.workloads[seed as usize % odds.workloads.len()];
        let mut episodes: [Episode; EPISODES] = std::array::from_fn(|_| Episode {
            change: choose(rng, odds.changes),
            fault: choose(rng, odds.faults),
        });
        if !workload.is_lossless() && !odds.required.is_empty() {
            let round = seed as usize / odds.workloads.len();
            episodes[EPISODES - 1] = odds.required[round % odds.required.len()];
        }
        Self {
            cluster: draw_cluster(rng, odds, workload, &episodes),
            workload,
            episodes,
        }
    }
}

pub fn draw_cluster(
    rng: &mut Rng,
    odds: Odds,
    workload: Workload,
    episodes: &[Episode],
) -> ClusterSpec {
    let (nodes, backups) = choose(rng, odds.sizes);
    let map_work = Duration::from_millis(rng.u64(4..20));
    let mut cluster = ClusterSpec {
        nodes,
        backups,
        buckets: choose(rng, &[16, 24, 64]),
        move_rate: MOVE_RATE,
        clocks: draw_clocks(rng, workload, episodes),
        offloaded_work: choose(rng, &[Duration::ZERO, Duration::ZERO, map_work]),
        lease: Some(choose(rng, odds.leases)),
        zones: choose(rng, odds.zones),
        ..ClusterSpec::THREE_NODES
    };
    if workload.has(LossCause::Eviction) {
        cluster.memory = draw_scarce_memory(rng, nodes, backups);
        // Padded items are about this many times larger, and should take as long to copy.
        cluster.move_rate *= 6;
    }
    cluster
}

pub fn choose<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// A backup cannot tell how late the first clock reading from a primary is. If a stall delays that
/// reading and the clocks differ, deadlines can be off by the whole stall, and the checker could
/// demand little. Streams open during planned changes, so such runs get clocks that agree.
fn draw_clocks(rng: &mut Rng, workload: Workload, episodes: &[Episode]) -> Clocks {
    let has_deadlines = workload.has(LossCause::Expiry) || workload.has(LossCause::DelayedFlush);
    let may_stall_a_new_stream = episodes.iter().any(|episode| {
        episode.change.is_some() && episode.fault.is_some_and(Fault::stalls_messages)
    });
    if has_deadlines && (may_stall_a_new_stream || rng.u8(..8) == 0) {
        Clocks::Agree
    } else {
        Clocks::Differ
    }
}

/// Gives each node too little memory for its share of the keys. The nodes differ, so that the
/// smaller ones also evict from their backups.
fn draw_scarce_memory(rng: &mut Rng, nodes: usize, backups: usize) -> [usize; MAX_NODES] {
    let share = KEYS * PADDED_ITEM_COST * (1 + backups) / nodes;
    std::array::from_fn(|_| share * rng.usize(55..110) / 100)
}
