//! Nodes that are stopped on purpose: the cluster must keep its items and its quorum.

use super::script::{
    ITEMS_ARE_SERVED, SECOND, STEP_TIMEOUT, assert_catches, assert_passes, expect_items,
    leader_first, run_to, stop, store_items, weight,
};
use crate::cluster::StateDir;
use crate::cluster::status::{ClusterStatus, NodeState};
use crate::simulation::failure::{Checked, ensure, ensure_eq};
use crate::simulation::hooks::PlantedFault;
use crate::simulation::machine::{MAX_NODES, addr};
use crate::simulation::world::{ClusterSpec, World};

const MEMORY: usize = 1 << 20;
const ITEMS_PER_NODE: usize = 370;

/// A cluster whose nodes are about 80% full.
fn full_cluster(seed: u64, nodes: usize) -> Checked<World> {
    let spec = ClusterSpec {
        nodes,
        memory: [MEMORY; MAX_NODES],
        ..ClusterSpec::THREE_NODES
    };
    let mut world = World::start(seed, spec)?;
    store_items(&mut world, nodes * ITEMS_PER_NODE)?;
    let bytes: u64 = world.status()?.nodes.iter().map(|node| node.bytes).sum();
    let fullness = bytes as f64 / (nodes * MEMORY) as f64;
    ensure(
        (0.75..0.85).contains(&fullness),
        "the nodes are about 80% full",
        fullness,
    )?;
    Ok(world)
}

fn is_in_state(status: &ClusterStatus, machine: usize, state: NodeState) -> bool {
    let mut nodes = status.nodes.iter();
    nodes.any(|node| node.addr == addr(machine) && node.state == state)
}

#[test]
fn a_rolling_restart_of_a_full_cluster_evicts_nothing() {
    let story = |seed, nodes| {
        let world = &mut full_cluster(seed, nodes)?;
        for machine in 0..nodes {
            stop(world, machine)?;
            world.run_for(SECOND)?;
            if machine + 1 < nodes {
                world.restart(machine);
            } else {
                // The last node comes back as a new member.
                world.restart_on(machine, StateDir::in_memory());
            }
            world.settle()?;
            expect_items(world, nodes * ITEMS_PER_NODE)?;
        }
        world.compare_copies()
    };
    assert_passes(|seed| story(seed, 3));
    assert_passes(|seed| story(seed, 5));
    assert_catches(PlantedFault::RebuildAtOnce, ITEMS_ARE_SERVED, |seed| {
        story(seed, 3)
    });
}

#[test]
fn a_stopped_node_is_waited_for_two_minutes_whoever_leads() {
    assert_passes(|seed| {
        let world = &mut full_cluster(seed, 4)?;
        stop(world, 3)?;
        let stopped = world.now();
        // The nodes' clocks are seconds apart. In the end, no running process has seen the stop.
        for machine in 0..3 {
            world.run_for(20 * SECOND)?;
            stop(world, machine)?;
            world.restart(machine);
            world.run_for(3 * SECOND)?;
            let status = world.await_status("the node to be back", STEP_TIMEOUT, |status| {
                status.idle && is_in_state(status, machine, NodeState::Up)
            })?;
            let seconds_left = 120 - (world.now() - stopped).as_secs();
            let is_waiting = status.deferred.as_ref().is_some_and(|deferred| {
                deferred.seconds.abs_diff(seconds_left) <= 2
                    && deferred.nodes == [addr(3)]
                    && deferred.buckets == status.unprotected
            });
            ensure(
                is_waiting && !status.settled,
                "the wait goes on",
                (seconds_left, status),
            )?;
        }
        let unprotected = world.status()?.unprotected;
        run_to(world, stopped + 118 * SECOND)?;
        ensure_eq(
            world.status()?.unprotected,
            unprotected,
            "no backup is rebuilt early",
        )?;
        let status = world.await_status("the backups", STEP_TIMEOUT, |status| status.settled)?;
        let is_rebuilt = status.unprotected == 0 && status.deferred.is_none();
        ensure(is_rebuilt, "the backups are rebuilt", status)?;
        let waited = world.now() - stopped;
        ensure(waited < 126 * SECOND, "the wait ends on time", waited)
    });
}

#[test]
fn a_crash_is_repaired_at_once_while_a_stopped_node_is_waited_for() {
    assert_passes(|seed| {
        let world = &mut full_cluster(seed, 5)?;
        stop(world, 4)?;
        let before = world.await_status("the wait", STEP_TIMEOUT, |status| status.idle)?;
        ensure(
            before.unprotected > 0,
            "some backups wait for the stopped node",
            &before,
        )?;
        world.crash(3);
        let after = world.await_status("the repair", STEP_TIMEOUT, |status| {
            status.idle && is_in_state(status, 3, NodeState::Down)
        })?;
        ensure(
            after.totals.copies > before.totals.copies,
            "backups are rebuilt",
            after.totals,
        )?;
        ensure_eq(
            (
                after.unprotected,
                after.deferred.map(|deferred| deferred.buckets),
            ),
            (before.unprotected, Some(before.unprotected)),
            "only the stopped node's backups are missing",
        )
    });
}

#[derive(Clone, Copy, PartialEq)]
enum ReturnOrder {
    AsTheyLeft,
    Reversed,
}

/// Crashes as many nodes as the quorum can spare, and stops all but one of the rest. They then come
/// back, and the last node restarts once `back_first` of them have.
fn stop_all_but_one(seed: u64, nodes: usize, back_first: usize, order: ReturnOrder) -> Checked {
    let spec = ClusterSpec {
        nodes,
        ..ClusterSpec::THREE_NODES
    };
    let world = &mut World::start(seed, spec)?;
    store_items(world, 100)?;
    let mut leavers: Vec<usize> = (0..nodes).collect();
    fastrand::shuffle(&mut leavers);
    let last = leavers.remove(0);
    for (position, &machine) in leavers.iter().enumerate() {
        if position < nodes / 2 {
            world.crash(machine);
            world.await_status("the failover", STEP_TIMEOUT, |status| {
                status.settled && is_in_state(status, machine, NodeState::Down)
            })?;
        } else {
            stop(world, machine)?;
            world.run_for(3 * SECOND)?;
        }
    }
    expect_items(world, 100)?;
    if order == ReturnOrder::Reversed {
        leavers.reverse();
    }
    for (position, machine) in leavers.into_iter().enumerate() {
        if position == back_first {
            stop(world, last)?;
            world.restart(last);
        }
        world.restart(machine);
        world.await_status("the return", STEP_TIMEOUT, |status| {
            let is_up = |machine| is_in_state(status, machine, NodeState::Up);
            status.settled && is_up(machine) && is_up(last)
        })?;
    }
    let status = world.settle()?;
    let voters = status.nodes.iter().filter(|node| node.voter).count();
    ensure_eq(voters, nodes, "every node votes again")?;
    // If the last node restarted while it was alone, it had nobody to hand its items to.
    expect_items(world, if back_first == 0 { 0 } else { 100 })
}

#[test]
fn the_last_node_serves_when_the_others_are_down_or_stopped() {
    // Each case has its own seed, so that the cases differ in which nodes leave.
    let cases = [(3, 0), (3, 1), (3, 2), (5, 1)];
    let orders = [ReturnOrder::AsTheyLeft, ReturnOrder::Reversed];
    assert_passes(|seed| {
        let mut seeds = fastrand::Rng::with_seed(seed);
        for (nodes, back_first) in cases {
            for order in orders {
                stop_all_but_one(seeds.u64(..), nodes, back_first, order)?;
            }
        }
        Ok(())
    });
    assert_catches(PlantedFault::KeepVote, ITEMS_ARE_SERVED, |seed| {
        stop_all_but_one(seed, 3, 2, ReturnOrder::AsTheyLeft)
    });
}

#[test]
fn the_vote_is_never_left_with_a_node_that_has_just_crashed() {
    const HAVE_QUORUM: &str = "two of three nodes have a quorum";
    let story = |seed| {
        let world = &mut World::start(seed, ClusterSpec::THREE_NODES)?;
        let [leader, followers @ ..] = leader_first(world)?;
        world.crash(leader);
        world.run_for(SECOND)?;
        for follower in followers {
            world.terminate(follower);
        }
        for follower in followers {
            world.await_exit(follower)?;
        }
        for follower in followers {
            world.restart(follower);
        }
        world.run_for(10 * SECOND)?;
        let quorum = world.status().map(|status| status.quorum);
        ensure(matches!(quorum, Ok(true)), HAVE_QUORUM, quorum)
    };
    assert_passes(story);
    assert_catches(PlantedFault::LeaveVoteWithCrashedNode, HAVE_QUORUM, story);
}

#[test]
fn a_stop_just_after_a_crash_keeps_the_quorum() {
    // Places in a list that has the leader first.
    for places in [[0, 1], [1, 0], [1, 2]] {
        assert_passes(|seed| {
            let world = &mut World::start(seed, ClusterSpec::THREE_NODES)?;
            let nodes = leader_first(world)?;
            let [crashed, stopped] = places.map(|place| nodes[place]);
            // With no buckets to hand over, only the quorum makes the stopping node wait.
            world.start_change(weight(stopped, 0.0))?;
            world.settle()?;
            store_items(world, 100)?;
            world.crash(crashed);
            stop(world, stopped)?;
            world.run_for(3 * SECOND)?;
            expect_items(world, 100)
        });
    }
}
