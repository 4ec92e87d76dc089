//! Carries out one seed's plan, and checks the outcome.
//!
//! The cluster settles between episodes, and no episode takes away more copies than there are
//! backups. So no item may be lost, except by the causes that the workload brings about.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::checker::{Conditions, ImportTimeline, ObservedLoss, TransitionKind, TransitionLog};
use super::clients::ClientGroup;
use super::failure::{Checked, RunFailure, ensure_eq};
use super::fault::{self, Fault, Victims, draw_millis, draw_one};
use super::machine::{MAX_NODES, addr, machine_at};
use super::plan::{Episode, Odds, PlannedChange, RunPlan};
use super::workload::{KEYS, LossCause, Workload};
use super::world::World;
use crate::cluster::StateDir;
use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::MapView;
use crate::placement::Bucket;

/// Time for the requests that a fault held up to reach their deadlines, and for proxies to
/// reconnect.
const RECOVERY_TIME: Duration = Duration::from_millis(2500);

/// What one or more runs did. Every run of a seed gives the same.
#[derive(Debug, Default, PartialEq)]
pub struct RunSummary {
    pub answers: usize,
    pub errors: usize,
    pub promotions: u64,
    pub simulated: Duration,
    pub backup_evictions: u64,
    /// By the nodes that were running at the end.
    pub backup_reads: u64,
    /// How many items clients saw lost to each cause.
    pub losses: BTreeMap<LossCause, usize>,
    /// How many of those losses spanned each kind of transition.
    pub losses_across: BTreeMap<(LossCause, TransitionKind), usize>,
}

impl RunSummary {
    pub fn add(&mut self, other: Self) {
        self.answers += other.answers;
        self.errors += other.errors;
        self.promotions += other.promotions;
        self.simulated += other.simulated;
        self.backup_evictions += other.backup_evictions;
        self.backup_reads += other.backup_reads;
        for (cause, count) in other.losses {
            *self.losses.entry(cause).or_default() += count;
        }
        for (case, count) in other.losses_across {
            *self.losses_across.entry(case).or_default() += count;
        }
    }

    fn count_loss(&mut self, loss: ObservedLoss) {
        *self.losses.entry(loss.cause).or_default() += 1;
        for kind in BTreeSet::from_iter(loss.across) {
            *self.losses_across.entry((loss.cause, kind)).or_default() += 1;
        }
    }
}

pub fn run(seed: u64, odds: Odds) -> Checked<RunSummary> {
    let plan = RunPlan::draw(seed, odds);
    tracing::info!("{plan:?}");
    let workload = plan.workload;
    let mut world = World::start(seed, plan.cluster)?;
    // Following the transitions is slow, and matters only to items that can be lost.
    if !workload.is_lossless() {
        world.transitions = Some(TransitionLog::new(workload));
    }
    let clients = ClientGroup::new(workload, odds.max_batch);
    clients.run(&world);
    for episode in plan.episodes {
        // A flush replaces the pending one, whose effect would then go unchecked.
        if workload.has(LossCause::DelayedFlush) && world.now() > clients.last_flush_due() {
            clients.send_delayed_flush();
        }
        world.run_for(draw_millis(200..800))?;
        let errors_before = clients.errors();
        run_episode(&mut world, episode, workload)?;
        if episode.fault.is_none() {
            let errors = clients.errors() - errors_before;
            ensure_eq(errors, 0, "a planned change causes no error")?;
        }
    }
    finish(&mut world, &clients, workload, None)
}

/// Stops the clients, and checks their history and the cluster.
pub fn finish(
    world: &mut World,
    clients: &ClientGroup,
    workload: Workload,
    import: Option<&ImportTimeline>,
) -> Checked<RunSummary> {
    let errors = clients.errors();
    // The last reads should show what the pending flush did.
    if let Some(wait) = clients.last_flush_due().checked_sub(world.now()) {
        world.run_for(wait + Duration::from_millis(500))?;
    }
    clients.stop();
    world.run_until("the clients to stop", |_| clients.have_stopped())?;
    world.run_for(Duration::from_millis(200))?;

    let transitions = world.transitions.take();
    let losses = clients.history().check(&Conditions {
        allows_eviction: workload.has(LossCause::Eviction),
        clocks: world.clocks(),
        transitions: &transitions.unwrap_or_else(|| TransitionLog::new(workload)),
        import,
    })?;
    compare_copies(world, workload)?;
    let totals = world.status()?.totals;
    ensure_eq(
        clients.errors() - errors,
        0,
        "a healed cluster gives no error",
    )?;
    ensure_eq(totals.emptied, 0, "no bucket loses its last copy")?;

    let mut summary = RunSummary {
        answers: clients.answers(),
        errors,
        promotions: totals.promotions,
        simulated: world.now(),
        ..RunSummary::default()
    };
    for member in world.members.clone() {
        summary.backup_evictions += world.backup_evictions(member)?;
        summary.backup_reads += world.node(member).backup_reads();
    }
    for loss in losses {
        summary.count_loss(loss);
    }
    Ok(summary)
}

/// Once a second each primary sweeps out what has fallen due, and its backups are briefly behind.
/// With more tries than nodes, one try falls between the sweeps.
fn compare_copies(world: &mut World, workload: Workload) -> Checked {
    if workload.has(LossCause::Expiry) || workload.has(LossCause::DelayedFlush) {
        for _ in 0..MAX_NODES {
            match world.compare_copies() {
                Err(RunFailure::CopiesDiffer { .. }) => world.run_for(Duration::from_millis(20))?,
                outcome => return outcome,
            }
        }
    }
    world.compare_copies()
}

/// Ends with a settled cluster.
pub fn run_episode(world: &mut World, episode: Episode, workload: Workload) -> Checked {
    let change = episode.change.map(|change| feasible_change(world, change));
    let status = world.status()?;
    let leader = status.nodes.iter().find(|node| node.leader);
    let leader = leader.map(|node| machine_at(&node.addr));
    let mut subject = draw_member(world, leader);
    let mut victim = draw_member(world, leader);
    // A drain or a restart already takes one node away.
    let can_lose_two = world.backups() == 2
        && world.members.len() >= 5
        && !matches!(change, Some(PlannedChange::Drain | PlannedChange::Restart));
    let mut old_states: BTreeMap<usize, StateDir> = world
        .members
        .iter()
        .map(|member| (*member, world.copy_state(*member)))
        .collect();

    if let Some(change) = change {
        subject = begin(world, change, subject, workload)?;
        // A fault in another node during a restart would take away two.
        if change == PlannedChange::Restart || fastrand::u8(..3) == 0 {
            victim = subject;
        }
    }
    tracing::info!(?change, subject, ?episode.fault, victim, ?leader, "episode");
    world.run_for(draw_millis(0..draw_one(&[150, 900])))?;

    if let Some(fault) = episode.fault {
        let mut victims = Victims {
            first: victim,
            second: None,
            old_state: None,
        };
        if can_lose_two && fastrand::bool() {
            victims.second = Some(draw_one(&world.peers_of(victim)));
        }
        if world.members.contains(&victim) && fastrand::u8(..3) == 0 {
            victims.old_state = old_states.remove(&victim);
        }
        fault::inject(world, fault, victims)?;
    }
    if change == Some(PlannedChange::Restart) && episode.fault != Some(Fault::Crash) {
        world.await_exit(subject)?;
        world.run_for(draw_millis(0..1000))?;
        world.restart(subject);
    }
    if episode.fault.is_some() {
        world.run_for(RECOVERY_TIME)?;
    }
    world.settle().map(drop)
}

/// The change itself, or a substitute if the cluster has too many nodes for it or too few.
fn feasible_change(world: &World, change: PlannedChange) -> PlannedChange {
    use PlannedChange::*;
    match change {
        Join if !world.can_add_node() => Move,
        Drain | Restart if world.members.len() <= 2 + world.backups() => {
            if world.backups() == 1 && fastrand::bool() {
                Restart
            } else {
                Weight
            }
        }
        _ => change,
    }
}

/// The leader is drawn more often than the others.
fn draw_member(world: &World, leader: Option<usize>) -> usize {
    match leader {
        Some(leader) if fastrand::u8(..3) == 0 => leader,
        _ => draw_one(&world.members),
    }
}

/// Starts the change. Returns the node that it is about, which is `subject` unless a node joins.
fn begin(
    world: &mut World,
    change: PlannedChange,
    subject: usize,
    workload: Workload,
) -> Checked<usize> {
    let node = addr(subject);
    match change {
        PlannedChange::Join => return Ok(world.add_node(StateDir::in_memory())),
        PlannedChange::Restart => world.terminate(subject),
        PlannedChange::Drain => {
            world.start_change(AdminCommand::Drain(node))?;
            world.members.retain(|member| *member != subject);
        }
        PlannedChange::Split => {
            // Only some items are lost in any one second, so more must be split to see that.
            let count = if workload.is_lossless() { 1 } else { 4 };
            for bucket in draw_buckets(world, workload, count)? {
                if bucket.children().is_some() {
                    world.start_change(AdminCommand::Split(bucket))?;
                }
            }
        }
        PlannedChange::Move => {
            for bucket in draw_buckets(world, workload, 1)? {
                let node = node.clone();
                world.start_change(AdminCommand::Move { bucket, node })?;
            }
        }
        PlannedChange::SetLease(millis) => world.start_change(AdminCommand::SetLease { millis })?,
        PlannedChange::Weight => {
            let weight = draw_one(&[0.5, 1.0, 2.0]);
            world.start_change(AdminCommand::Weight { node, weight })?;
        }
    }
    Ok(subject)
}

/// The buckets of `count` random keys.
fn draw_buckets(world: &mut World, workload: Workload, count: usize) -> Checked<Vec<Bucket>> {
    let map: MapView = world.admin(AdminCommand::Map)?;
    let hashes: Vec<_> = (0..count)
        .map(|_| workload.key_hash(fastrand::usize(..KEYS)))
        .collect();
    let buckets = map.buckets.iter().map(|view| view.bucket);
    Ok(buckets
        .filter(|bucket| hashes.iter().any(|hash| bucket.holds(*hash)))
        .collect())
}
