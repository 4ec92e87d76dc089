//! Nodes that start on a copy of a state directory, which must not pass for the original.

use super::script::{
    SECOND, assert_catches, assert_passes, expect_items, leader_first, stop, store_items, weight,
};
use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::{ClusterStatus, PlannedStep};
use crate::simulation::failure::{Checked, ensure, ensure_eq};
use crate::simulation::hooks::PlantedFault;
use crate::simulation::machine::{addr, host};
use crate::simulation::pausing;
use crate::simulation::world::{ClusterSpec, World};

/// Restarts a node on a copy of its state from before a change of the map and `restarts` restarts.
fn restore_an_old_copy(seed: u64, place: usize, restarts: usize) -> Checked {
    let world = &mut World::start(seed, ClusterSpec::THREE_NODES)?;
    store_items(world, 100)?;
    let nodes = leader_first(world)?;
    let machine = nodes[place];
    let id = world.node_id(machine);
    let copy = world.copy_state(machine);
    world.start_change(weight(nodes[2], 2.0))?;
    for _ in 0..restarts {
        stop(world, machine)?;
        world.restart(machine);
        world.settle()?;
    }
    ensure_eq(world.node_id(machine), id, "a restart keeps the node's id")?;
    // Starts that reach nobody must not make the copy look recent.
    for peer in world.peers_of(machine) {
        world.sim.partition(host(machine), host(peer));
    }
    world.restart_on(machine, copy);
    for _ in 0..5 {
        world.run_for(SECOND / 10)?;
        world.restart(machine);
    }
    for peer in world.peers_of(machine) {
        world.sim.repair(host(machine), host(peer));
    }
    world.run_for(3 * SECOND)?;
    let nodes = world.settle()?.nodes;
    ensure(
        nodes.iter().all(|node| node.voter),
        "every node votes",
        nodes,
    )?;
    ensure(
        world.node_id(machine) != id,
        "the node gets a new id",
        (machine, restarts),
    )?;
    expect_items(world, 100)?;
    world.compare_copies()
}

#[test]
fn an_old_copy_of_a_state_directory_makes_a_new_member() {
    // The node in place 0 leads.
    for (place, restarts) in [(0, 0), (1, 0), (0, 1), (1, 1), (1, 3)] {
        assert_passes(|seed| restore_an_old_copy(seed, place, restarts));
    }
}

#[test]
fn a_copy_started_at_another_address_leaves_the_running_member_alone() {
    // The node in place 0 leads.
    for place in [0, 1] {
        assert_passes(|seed| {
            let world = &mut World::start(seed, ClusterSpec::THREE_NODES)?;
            store_items(world, 100)?;
            let original = leader_first(world)?[place];
            let id = world.node_id(original);
            // The copy is up to date, so only the running original tells it from a node that moved.
            let clone = world.add_node(world.copy_state(original));
            let status = world.settle()?;
            ensure_eq(world.node_id(original), id, "the original keeps its id")?;
            ensure(
                world.node_id(clone) != id,
                "the copy joins as a new member",
                id,
            )?;
            ensure_eq(status.totals.promotions, 0, "no bucket fails over")?;
            ensure_eq(
                world.node(original).lease_lapses(),
                0,
                "the original keeps its lease",
            )?;
            expect_items(world, 100)?;
            world.compare_copies()
        });
    }
}

/// A command is committed on the leader and one follower. That follower then forgets it, and could
/// win an election with the vote of the third node, which never had it.
#[test]
fn an_old_copy_gives_no_vote_before_it_is_found_out() {
    const COMMAND_IS_KEPT: &str = "a committed command is kept";
    let story = |seed| {
        let world = &mut World::start(seed, ClusterSpec::THREE_NODES)?;
        let [leader, forgetful, lagging] = leader_first(world)?;
        let leader_weight = |status: ClusterStatus| {
            let mut nodes = status.nodes.into_iter();
            nodes
                .find(|node| node.addr == addr(leader))
                .map(|node| node.weight)
        };
        let copy = world.copy_state(forgetful);
        world.sim.partition(host(leader), host(lagging));
        world.admin_through::<Vec<PlannedStep>>(leader, weight(leader, 2.0))?;
        world.restart_on(forgetful, copy);
        // The leader cannot send the follower the entry again.
        pausing::block_port(forgetful);
        world.run_for(SECOND / 4)?;
        world.sim.partition(host(leader), host(forgetful));
        world.run_for(3 * SECOND)?;
        pausing::resume(forgetful);
        world.run_for(3 * SECOND)?;
        let status: ClusterStatus = world.admin_through(lagging, AdminCommand::Status)?;
        if status.quorum {
            ensure_eq(leader_weight(status), Some(2.0), COMMAND_IS_KEPT)?;
        }
        world.sim.repair(host(leader), host(forgetful));
        world.sim.repair(host(leader), host(lagging));
        ensure_eq(leader_weight(world.settle()?), Some(2.0), COMMAND_IS_KEPT)
    };
    assert_passes(story);
    assert_catches(PlantedFault::TrustDirectory, COMMAND_IS_KEPT, story);
}
