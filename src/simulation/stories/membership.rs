//! Which nodes count as up, and who hears of it: blocked ports, a frozen node, probation, slow maps,
//! and a restart during a removal.

use std::time::Duration;

use super::script::{
    ITEMS_ARE_STORED, SECOND, STEP_TIMEOUT, ask, assert_catches, assert_passes, expect_items,
    leader_first, store_items,
};
use crate::cluster::StateDir;
use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::{ClusterStatus, NodeState, PlannedStep};
use crate::simulation::failure::{ensure, ensure_eq};
use crate::simulation::hooks::{self, PlantedFault};
use crate::simulation::machine::{addr, host, machine_at};
use crate::simulation::pausing;
use crate::simulation::world::{ClusterSpec, World, call_admin};

#[test]
fn a_node_that_cannot_be_connected_to_is_the_one_declared_down_even_if_it_leads() {
    for place in [0, 1] {
        assert_passes(|seed| {
            let spec = ClusterSpec {
                buckets: 16,
                ..ClusterSpec::THREE_NODES
            };
            let world = &mut World::start(seed, spec)?;
            let victim = leader_first(world)?[place];
            pausing::block_port(victim);
            world.members.retain(|member| *member != victim);
            world.run_for(8 * SECOND)?;
            let status = world.status()?;
            let down = status
                .nodes
                .iter()
                .filter(|node| node.state == NodeState::Down);
            let down: Vec<_> = down.map(|node| machine_at(&node.addr)).collect();
            ensure_eq(down, [victim], "only the blocked node is down")?;
            ensure_eq(status.totals.emptied, 0, "no bucket is emptied")?;
            ensure_eq(status.unprotected, 0, "every bucket has a backup")
        });
    }
}

#[test]
fn a_proxy_hears_of_a_failover_though_its_maps_came_from_the_frozen_node() {
    const ITEMS: usize = 40;
    let story = |seed| {
        // The proxy takes its maps from one of the three, which only some seeds make a follower.
        for place in [1, 2] {
            let world = &mut World::start(seed, ClusterSpec::THREE_NODES)?;
            store_items(world, ITEMS)?;
            let nodes = leader_first(world)?;
            pausing::pause(nodes[place]);
            world.run_for(SECOND * 17 / 10)?;
            store_items(world, ITEMS)?;
            let status: ClusterStatus = world.admin_through(nodes[0], AdminCommand::Status)?;
            ensure(status.totals.promotions > 0, "buckets failed over", &status)?;
        }
        Ok(())
    };
    assert_passes(story);
    assert_catches(PlantedFault::WithholdNotices, ITEMS_ARE_STORED, story);
}

#[test]
fn a_stream_that_a_partition_broke_while_it_was_idle_delays_no_write() {
    const NO_DELAY: &str = "no write waits for a stream to reconnect";
    let story = |seed| {
        let world = &mut World::start(seed, ClusterSpec::THREE_NODES)?;
        let [_, one, other] = leader_first(world)?.map(host);
        world.sim.partition(&*one, &*other);
        world.run_for(3 * SECOND / 2)?;
        world.sim.repair(&*one, &*other);
        world.run_for(2 * SECOND)?;
        let began = world.now();
        let replies = ask(world, (0..40).map(|key| format!("ms k{key} 1\r\nv")))?;
        let took = world.now() - began;
        let is_prompt = took < SECOND / 2 && replies == ["HD"; 40];
        ensure(is_prompt, NO_DELAY, (took, replies))
    };
    assert_passes(story);
    assert_catches(PlantedFault::TrustIdleStream, NO_DELAY, story);
}

#[test]
fn probation_costs_no_backups() {
    const ALL_BACKED_UP: &str = "every bucket has a backup";
    // The nodes that keep restarting, and how many of the 64 primaries the busiest node ends with.
    for (unstable, most_primaries) in [(&[0, 1, 2][..], 22), (&[1, 2], 64)] {
        let story = |seed| {
            let world = &mut World::start(seed, ClusterSpec::THREE_NODES)?;
            for machine in unstable.repeat(4) {
                world.restart(machine);
                world.run_for(3 * SECOND / 2)?;
            }
            let status = world.await_status("the moves", STEP_TIMEOUT, |status| {
                status.quorum && status.moving.buckets == 0
            })?;
            let warnings = status.warnings.iter();
            let on_probation = warnings.filter(|warning| warning.contains("failed 4 times"));
            ensure_eq(
                on_probation.count(),
                unstable.len(),
                "the nodes are on probation",
            )?;
            ensure_eq(status.unprotected, 0, ALL_BACKED_UP)?;
            let busiest = status.nodes.iter().map(|node| node.primaries).max();
            ensure_eq(
                busiest,
                Some(most_primaries),
                "a stable node gets all primaries, if there is one",
            )
        };
        assert_passes(story);
        assert_catches(PlantedFault::StrictProbation, ALL_BACKED_UP, story);
    }
}

#[test]
fn no_lease_lapses_while_each_change_of_the_map_takes_longer_than_a_lease() {
    const NO_LAPSE: &str = "no lease lapses";
    let story = |seed| {
        let spec = ClusterSpec {
            nodes: 1,
            ..ClusterSpec::THREE_NODES
        };
        let world = &mut World::start(seed, spec)?;
        store_items(world, 100)?;
        hooks::set_offloaded_work(Duration::from_millis(1700));
        world.add_node(StateDir::in_memory());
        world.add_node(StateDir::in_memory());
        world.run_for(90 * SECOND)?;
        hooks::set_offloaded_work(Duration::ZERO);
        let status = world.settle()?;
        let lapses: u64 = (0..3)
            .map(|machine| world.node(machine).lease_lapses())
            .sum();
        ensure_eq(lapses, 0, NO_LAPSE)?;
        ensure_eq(status.totals.promotions, 0, "no bucket fails over")?;
        expect_items(world, 100)
    };
    assert_passes(story);
    assert_catches(PlantedFault::LeaseAwaitsMap, NO_LAPSE, story);
}

/// The removal is committed, and is still being applied when the node asks to come back.
#[test]
fn a_node_whose_restart_races_its_removal_stays_out() {
    const STAYS_OUT: &str = "the removed node is no member";
    let story = |seed| {
        let spec = ClusterSpec {
            nodes: 4,
            ..ClusterSpec::THREE_NODES
        };
        let world = &mut World::start(seed, spec)?;
        world.crash(3);
        world.members.pop();
        world.await_status("the failover", STEP_TIMEOUT, |status| {
            status.settled
                && status
                    .nodes
                    .iter()
                    .any(|node| node.state == NodeState::Down)
        })?;
        let forget = AdminCommand::Forget(addr(3));
        hooks::set_offloaded_work(SECOND);
        world.in_background(async {
            // The leader may give up waiting for so slow a change, so only the outcome is checked.
            let _ = call_admin::<Vec<PlannedStep>>(0, forget).await;
        });
        world.run_for(SECOND / 10)?;
        world.restart(3);
        world.run_for(10 * SECOND)?;
        hooks::set_offloaded_work(Duration::ZERO);
        world.run_for(5 * SECOND)?;
        let members = world.status()?.nodes.len();
        ensure(members == 3, STAYS_OUT, members)
    };
    assert_passes(story);
    assert_catches(PlantedFault::ReadmitRemoved, STAYS_OUT, story);
}
