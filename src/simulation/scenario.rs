//! One seed's story: a few episodes, each a planned change, a fault, or a fault in the middle of a change.
//! The cluster settles between them, so no episode may cost more copies than there are backups, and
//! nothing at all may be lost.

use std::collections::BTreeMap;
use std::time::Duration;

use super::history::CLIENTS;
use super::hooks;
use super::world::{Checked, MACHINES, PROXIES, USUAL_LATENCY, World, addr, host};
use crate::cluster::StateDir;
use crate::cluster::call::AdminCommand;
use crate::cluster::status::{ClusterStatus, MapView, PlannedStep};

const EPISODES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    None,
    Join,
    Drain,
    Split,
    Move,
    Weight,
    Restart,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    None,
    Crash {
        keeps_state: bool,
    },
    Pause,
    /// From every other node. One proxy is left with only the victim, and the other without it.
    Isolate,
    Deafen,
    Mute,
    /// No other node can connect to it, though it can connect to them.
    Bar,
    /// From one other node, both ways or one.
    Estrange {
        both_ways: bool,
    },
    /// The victim's traffic arrives late, all at once.
    Delay,
    /// Every node from every other.
    Scatter,
    Slow,
    LoseReplies,
    PauseProxy,
}

fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

fn millis(range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

/// What a run did, which is the same for every run of a seed.
#[derive(Debug, PartialEq)]
pub struct Summary {
    pub answers: usize,
    pub errors: usize,
    pub promotions: u64,
    pub simulated: Duration,
}

pub fn run(seed: u64) -> Checked<Summary> {
    fastrand::seed(seed);
    let (nodes, backups) = pick(&[(3, 1), (3, 1), (4, 1), (4, 2), (5, 2)]);
    let mut world = World::new(seed, backups, pick(&[16, 24, 64]));
    // In one seed of three, work on the map takes time, as it does on another thread.
    hooks::OFFLOADED_WORK.set(pick(&[Duration::ZERO, Duration::ZERO, millis(4..20)]));
    (0..nodes).for_each(|_| world.add_node());
    let mut status = world.settle()?;
    world.start_clients();
    for _ in 0..EPISODES {
        world.run_for(millis(200..800))?;
        status = episode(&mut world, &status)?;
    }
    let errors = world.audience.history.borrow().errors;
    world.audience.is_over.set(true);
    world.run_until("the clients to finish", |world| {
        world.audience.finished.get() == CLIENTS
    })?;
    world.run_for(Duration::from_millis(200))?;
    let history = world.audience.history.borrow();
    history.check()?;
    world.compare_copies()?;
    if history.errors > errors || status.totals.emptied > 0 {
        return Err(format!(
            "{} errors after healing, and {} buckets emptied",
            history.errors - errors,
            status.totals.emptied
        ));
    }
    Ok(Summary {
        answers: history.answers,
        errors,
        promotions: status.totals.promotions,
        simulated: world.sim.elapsed(),
    })
}

fn episode(world: &mut World, status: &ClusterStatus) -> Checked<ClusterStatus> {
    use Trouble::*;
    let change = match pick(&[
        Change::None,
        Change::None,
        Change::Join,
        Change::Drain,
        Change::Split,
        Change::Move,
        Change::Weight,
        Change::Restart,
    ]) {
        Change::Join if !world.can_add_node() => Change::Move,
        Change::Drain | Change::Restart if world.members.len() <= 2 + world.backups => {
            if fastrand::bool() && world.backups == 1 {
                Change::Restart
            } else {
                Change::Weight
            }
        }
        change => change,
    };
    let (keeps_state, both_ways) = (fastrand::u8(..4) > 0, fastrand::bool());
    let crash = Crash { keeps_state };
    let trouble = pick(&[
        None,
        None,
        crash,
        crash,
        crash,
        Pause,
        Pause,
        Isolate,
        Isolate,
        Deafen,
        Mute,
        Bar,
        Estrange { both_ways },
        Delay,
        Scatter,
        Slow,
        LoseReplies,
        PauseProxy,
    ]);
    let leader = world.members.iter().copied().find(|member| {
        status
            .nodes
            .iter()
            .any(|node| node.leader && node.addr == addr(*member))
    });
    let choose = |world: &World| {
        leader
            .filter(|_| fastrand::u8(..3) == 0)
            .unwrap_or_else(|| pick(&world.members))
    };
    let (errors, mut subject, mut victim) = (
        world.audience.history.borrow().errors,
        choose(world),
        choose(world),
    );
    let can_lose_two = world.backups == 2 && world.members.len() >= 5;
    tracing::info!(?change, subject, ?trouble, victim, ?leader, "episode");
    let copies: BTreeMap<usize, StateDir> = world
        .members
        .iter()
        .map(|member| (*member, world.copy_state(*member)))
        .collect();
    begin(world, change, &mut subject)?;
    // A restart already takes one node away, so its fault must fall on the same one.
    if change == Change::Restart || (change != Change::None && fastrand::u8(..3) == 0) {
        victim = subject;
    }
    world.run_for(if fastrand::bool() {
        millis(0..150)
    } else {
        millis(0..900)
    })?;
    // A node that crashes may come back on a copy of its state from before the episode.
    let copy = copies
        .get(&victim)
        .filter(|_| world.members.contains(&victim) && fastrand::u8(..3) == 0);
    afflict(
        world,
        trouble,
        victim,
        copy.cloned(),
        can_lose_two && !matches!(change, Change::Drain | Change::Restart),
    )?;
    if change == Change::Restart && !matches!(trouble, Crash { .. }) {
        world.run_until("the node to exit", |world| !world.is_running(subject))?;
        world.run_for(millis(0..1000))?;
        world.restart(subject, true);
    }
    if trouble != None {
        // Time for requests that the fault doomed to reach their deadlines, and for proxies to reconnect.
        world.run_for(Duration::from_millis(2500))?;
    }
    let status = world.settle()?;
    match world.audience.history.borrow().errors - errors {
        count if count > 0 && trouble == None => Err(format!(
            "clients saw {count} errors during a planned change, {change:?}"
        )),
        _ => Ok(status),
    }
}

fn begin(world: &mut World, change: Change, subject: &mut usize) -> Checked {
    let bucket = |world: &mut World| {
        let map: MapView = world.order(AdminCommand::Map)??;
        Checked::Ok(pick(
            &map.buckets
                .iter()
                .map(|view| view.bucket)
                .filter(|bucket| bucket.children().is_some())
                .collect::<Vec<_>>(),
        ))
    };
    let order = match change {
        Change::None => return Ok(()),
        Change::Join => {
            world.add_node();
            *subject = world.members[world.members.len() - 1];
            return Ok(());
        }
        Change::Restart => {
            world.terminate(*subject);
            return Ok(());
        }
        Change::Drain => AdminCommand::Drain(addr(*subject)),
        Change::Split => AdminCommand::Split(bucket(world)?),
        Change::Move => AdminCommand::Move {
            bucket: bucket(world)?,
            node: addr(*subject),
        },
        Change::Weight => AdminCommand::Weight {
            node: addr(*subject),
            weight: pick(&[0.5, 1.0, 2.0]),
        },
    };
    world.order::<Vec<PlannedStep>>(order)??;
    world
        .members
        .retain(|member| change != Change::Drain || member != subject);
    Ok(())
}

/// Causes the trouble, lets it last, and heals it.
fn afflict(
    world: &mut World,
    trouble: Trouble,
    victim: usize,
    mut copy: Option<StateDir>,
    can_lose_two: bool,
) -> Checked {
    let duration = if fastrand::u8(..3) == 0 {
        millis(0..1600)
    } else {
        millis(1400..4500)
    };
    // Long enough to outlast the grace that a last copy is given.
    let duration = if trouble == Trouble::Bar {
        2 * duration
    } else {
        duration
    };
    let others: Vec<usize> = world
        .members
        .iter()
        .copied()
        .filter(|member| *member != victim)
        .collect();
    let (near, far) = pick(&[
        (MACHINES, MACHINES + PROXIES - 1),
        (MACHINES + PROXIES - 1, MACHINES),
    ]);
    let both = |left: usize, right: usize| [(left, right), (right, left)];
    let other = pick(&others);
    let second = (can_lose_two && fastrand::bool()).then_some(other);
    let victims: Vec<usize> = std::iter::once(victim).chain(second).collect();
    let cuts: Vec<(usize, usize)> = match trouble {
        Trouble::Isolate => others
            .iter()
            .flat_map(|other| [both(victim, *other), both(near, *other)])
            .flatten()
            .chain(both(far, victim))
            .collect(),
        Trouble::Deafen => others.iter().map(|other| (*other, victim)).collect(),
        Trouble::Mute => others.iter().map(|other| (victim, *other)).collect(),
        Trouble::Estrange { both_ways } => {
            both(victim, other)[..1 + usize::from(both_ways)].to_vec()
        }
        Trouble::Scatter => world
            .members
            .iter()
            .flat_map(|left| {
                others
                    .iter()
                    .filter(move |right| *right != left)
                    .flat_map(|right| both(*left, *right))
            })
            .collect(),
        Trouble::LoseReplies => vec![(victim, near)],
        _ => Vec::new(),
    };
    let held: Vec<usize> = if trouble == Trouble::Delay {
        others.iter().copied().chain([near]).collect()
    } else {
        Vec::new()
    };
    cuts.iter()
        .for_each(|(from, to)| world.sim.partition_oneway(host(*from), host(*to)));
    held.iter()
        .for_each(|other| world.sim.hold(host(victim), host(*other)));
    match trouble {
        Trouble::None => return Ok(()),
        Trouble::Crash { .. } => {
            world.crash(victim);
            if let Some(second) = second {
                // With the first, or while its buckets' other copies are being made equal.
                world.run_for(pick(&[Duration::ZERO, millis(1500..3000)]))?;
                world.crash(second);
            }
        }
        Trouble::Bar => hooks::bar(victim),
        Trouble::Pause => victims.iter().for_each(|victim| hooks::pause(*victim)),
        Trouble::PauseProxy => hooks::pause(near),
        Trouble::Slow => world.sim.set_max_message_latency(millis(30..150)),
        _ => {}
    }
    world.run_for(duration)?;
    cuts.iter()
        .for_each(|(from, to)| world.sim.repair_oneway(host(*from), host(*to)));
    held.iter()
        .for_each(|other| world.sim.release(host(victim), host(*other)));
    world.sim.set_max_message_latency(USUAL_LATENCY);
    victims
        .iter()
        .chain([&near])
        .for_each(|process| hooks::resume(*process));
    if let Trouble::Crash { keeps_state } = trouble {
        for victim in victims {
            // One that was being drained, and has lost or erased its state, would come back as a new member.
            if let Some(copy) = copy.take() {
                world.restore(victim, copy);
            } else if world.members.contains(&victim) || (keeps_state && world.has_state(victim)) {
                world.restart(victim, keeps_state);
            }
        }
    }
    Ok(())
}
