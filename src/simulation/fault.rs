//! The faults that an episode can cause: crashes, pauses and network trouble.

use std::ops::Range;
use std::time::Duration;

use super::checker::TimeRange;
use super::failure::Checked;
use super::machine::{MAX_SLOW_LATENCY, MAX_USUAL_LATENCY, PROXIES, host};
use super::pausing;
use super::world::World;
use crate::cluster::StateDir;

/// Each happens to one node, the victim, unless it says otherwise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The victim comes back with its state directory, without it, or with an old copy.
    Crash,
    Pause,
    /// The victim is cut off from every other node. One proxy reaches only the victim, and the
    /// other reaches only the rest.
    Isolate,
    /// Other nodes' messages to the victim are dropped.
    DropInbound,
    /// The victim's messages to other nodes are dropped.
    DropOutbound,
    /// No other node can connect to the victim, though it can connect to them.
    BlockPort,
    /// The victim is cut off from one other node, one way or both.
    PartitionPair,
    /// Messages to and from the victim arrive late, all at once.
    Delay,
    /// Every node is cut off from every other.
    PartitionAll,
    /// All messages take longer.
    SlowNetwork,
    /// The victim's messages to one proxy are dropped.
    DropReplies,
    PauseProxy,
    /// The victim is cut off from the old pool of an import, one way or both.
    CutFromOldPool,
    /// Messages between the victim and the old pool arrive late, all at once.
    DelayOldPool,
}

/// Whom a fault strikes.
pub struct Victims {
    pub first: usize,
    /// Another node that crashes or pauses too.
    pub second: Option<usize>,
    /// What the first victim finds in place of its state directory after a crash.
    pub old_state: Option<StateDir>,
}

pub fn draw_millis(range: Range<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

pub fn draw_one<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

impl Fault {
    /// Whether messages wait for the end of the fault, and then arrive.
    pub fn stalls_messages(self) -> bool {
        matches!(
            self,
            Self::Pause | Self::BlockPort | Self::Delay | Self::DelayOldPool
        )
    }

    fn draw_duration(self) -> Duration {
        // A third of the faults end before a lease runs out, or about then.
        let duration = match fastrand::u8(..3) {
            0 => draw_millis(0..1600),
            _ => draw_millis(1400..4500),
        };
        // A node with a blocked port is declared down later, and more so if it has a last copy.
        if self == Self::BlockPort {
            2 * duration
        } else {
            duration
        }
    }
}

/// Causes the fault, lets it last, and heals it.
pub fn inject(world: &mut World, fault: Fault, victims: Victims) -> Checked {
    let victim = victims.first;
    let peers = world.peers_of(victim);
    let mut proxies = PROXIES;
    fastrand::shuffle(&mut proxies);
    let [near_proxy, far_proxy] = proxies;
    let duration = fault.draw_duration();
    let both_ways = |left: usize, right: usize| [(left, right), (right, left)];
    let mut cuts = Vec::new();
    let mut delayed = Vec::new();
    match fault {
        Fault::Crash => return crash(world, victims, duration),
        Fault::Pause => {
            pausing::pause(victim);
            if let Some(second) = victims.second {
                pausing::pause(second);
            }
        }
        Fault::Isolate => {
            for &peer in &peers {
                cuts.extend(both_ways(victim, peer));
                cuts.extend(both_ways(near_proxy, peer));
            }
            cuts.extend(both_ways(far_proxy, victim));
        }
        Fault::DropInbound => cuts.extend(peers.iter().map(|peer| (*peer, victim))),
        Fault::DropOutbound => cuts.extend(peers.iter().map(|peer| (victim, *peer))),
        Fault::BlockPort => pausing::block_port(victim),
        Fault::PartitionPair => {
            let directions = fastrand::usize(1..=2);
            cuts.extend(&both_ways(victim, draw_one(&peers))[..directions]);
        }
        Fault::Delay => delayed = [&peers[..], &[near_proxy]].concat(),
        Fault::PartitionAll => {
            for &member in &world.members {
                cuts.extend(
                    world
                        .peers_of(member)
                        .into_iter()
                        .map(|peer| (member, peer)),
                );
            }
        }
        Fault::SlowNetwork => {
            let latency = draw_millis(30..MAX_SLOW_LATENCY.as_millis() as u64);
            world.sim.set_max_message_latency(latency);
        }
        Fault::DropReplies => cuts.push((victim, near_proxy)),
        Fault::PauseProxy => pausing::pause(near_proxy),
        Fault::CutFromOldPool => {
            let directions = draw_one(&[[0, 0], [1, 1], [0, 1]]);
            for &server in world.old_servers {
                cuts.extend(directions.map(|direction| both_ways(victim, server)[direction]));
            }
        }
        Fault::DelayOldPool => delayed = world.old_servers.to_vec(),
    }
    for &(from, to) in &cuts {
        world.sim.partition_oneway(host(from), host(to));
    }
    for &other in &delayed {
        world.sim.hold(host(victim), host(other));
    }
    world.has_network_fault = !cuts.is_empty() || fault.stalls_messages();

    let earliest = world.now();
    world.run_for(duration)?;
    if fault.stalls_messages() {
        let latest = world.now();
        world.stalls.push(TimeRange { earliest, latest });
    }

    world.has_network_fault = false;
    for &(from, to) in &cuts {
        world.sim.repair_oneway(host(from), host(to));
    }
    for &other in &delayed {
        world.sim.release(host(victim), host(other));
    }
    world.sim.set_max_message_latency(MAX_USUAL_LATENCY);
    for machine in [victim, near_proxy].into_iter().chain(victims.second) {
        pausing::resume(machine);
    }
    // turmoil never sends a dropped message again, so the node has to find its connections silent.
    if fault == Fault::CutFromOldPool {
        world.run_for(Duration::from_secs(1))?;
    }
    Ok(())
}

fn crash(world: &mut World, victims: Victims, duration: Duration) -> Checked {
    world.crash(victims.first);
    if let Some(second) = victims.second {
        // Together with the first, or while the first one's buckets are being resynced.
        world.run_for(draw_one(&[Duration::ZERO, draw_millis(1500..3000)]))?;
        world.crash(second);
    }
    world.run_for(duration)?;
    let keeps_state = fastrand::u8(..4) > 0;
    match victims.old_state {
        Some(disk) => world.restart_on(victims.first, disk),
        None => bring_back(world, victims.first, keeps_state),
    }
    if let Some(second) = victims.second {
        bring_back(world, second, keeps_state);
    }
    Ok(())
}

/// A node that was being drained stays down unless it has its state, since without that it would
/// come back as a new member.
fn bring_back(world: &mut World, machine: usize, keeps_state: bool) {
    let is_member = world.members.contains(&machine);
    if keeps_state && (is_member || world.has_state(machine)) {
        world.restart(machine);
    } else if is_member {
        world.restart_on(machine, StateDir::in_memory());
    }
}
