//! What clients see of a crash: reads from backups, how soon writes go on, and replayed deletes.

use std::time::Duration;

use super::script::{
    SECOND, ask, ask_in_background, assert_catches, assert_passes, expect_items, leader_first,
    store_items,
};
use crate::simulation::failure::{Checked, ensure, ensure_eq};
use crate::simulation::hooks::PlantedFault;
use crate::simulation::machine::{PROXIES, host};
use crate::simulation::pausing;
use crate::simulation::world::{ClusterSpec, World};

const ITEMS: usize = 24;
const SMALL: ClusterSpec = ClusterSpec {
    buckets: 16,
    ..ClusterSpec::THREE_NODES
};

/// Runs `story` after the crash or the freeze of the leader or a follower.
fn after_each_loss(lease: u64, story: impl Fn(&mut World) -> Checked) {
    for (place, freezes) in [(0, false), (0, true), (1, false), (1, true)] {
        assert_passes(|seed| {
            let lease = Some(lease);
            let world = &mut World::start(seed, ClusterSpec { lease, ..SMALL })?;
            store_items(world, ITEMS)?;
            world.run_for(SECOND / 2)?;
            let nodes = leader_first(world)?;
            if freezes {
                pausing::pause(nodes[place]);
            } else {
                world.crash(nodes[place]);
            }
            world.members.retain(|member| *member != nodes[place]);
            story(world)?;
            let status = world.status()?;
            ensure(status.totals.promotions > 0, "buckets failed over", &status)
        });
    }
}

#[test]
fn a_crash_fails_no_read_and_lapses_no_other_lease() {
    after_each_loss(1500, |world| {
        let lost_at = world.now();
        while world.now() - lost_at < 2 * SECOND {
            let asked = world.now();
            expect_items(world, ITEMS)?;
            let took = world.now() - asked;
            ensure(took < SECOND / 6, "no read waits for the failover", took)?;
        }
        let lapses = world
            .members
            .iter()
            .map(|node| world.node(*node).lease_lapses());
        ensure_eq(lapses.sum::<u64>(), 0, "the other nodes keep their leases")
    });
}

#[test]
fn with_a_short_lease_a_failover_fails_no_later_write() {
    after_each_loss(500, |world| {
        let lost_at = world.now();
        // These show the proxy that a node is silent. Writes in their place would be in doubt.
        expect_items(world, ITEMS)?;
        store_items(world, ITEMS)?;
        let took = world.now() - lost_at;
        ensure(took < 9 * SECOND / 10, "writes go on after the lease", took)
    });
}

/// Has every message between nodes take `millis`.
fn delay_nodes(world: &mut World, millis: u64) {
    for &one in &world.members {
        for &other in world.members.iter().filter(|other| **other > one) {
            let latency = Duration::from_millis(millis);
            world.sim.set_link_latency(host(one), host(other), latency);
        }
    }
}

#[test]
fn nodes_that_are_far_apart_elect_a_leader() {
    const IS_ELECTED: &str = "the writes go on under a new leader";
    let story = |seed| {
        let world = &mut World::start(seed, SMALL)?;
        let [leader, ..] = leader_first(world)?;
        delay_nodes(world, 40);
        world.run_for(SECOND)?;
        world.crash(leader);
        world.run_for(4 * SECOND)?;
        let replies = ask(world, ["set k 0 0 1\r\nv"])?;
        ensure_eq(replies, ["STORED"], IS_ELECTED)
    };
    assert_passes(story);
    assert_catches(PlantedFault::DropSlowVotes, IS_ELECTED, story);
}

#[test]
fn a_short_lease_outlasts_a_stall_and_a_slow_round_trip() {
    for (stall, delay) in [(300, 1), (0, 25)] {
        assert_passes(|seed| {
            let lease = Some(500);
            let world = &mut World::start(seed, ClusterSpec { lease, ..SMALL })?;
            let [_, follower, _] = leader_first(world)?;
            let promotions = world.status()?.totals.promotions;
            delay_nodes(world, delay);
            pausing::pause(follower);
            world.run_for(Duration::from_millis(stall))?;
            pausing::resume(follower);
            world.run_for(3 * SECOND)?;
            store_items(world, ITEMS)?;
            let since = world.status()?.totals.promotions - promotions;
            ensure_eq(since, 0, "no bucket fails over")
        });
    }
}

#[test]
fn a_flush_during_a_failover_holds_up_no_read() {
    after_each_loss(1500, |world| {
        // A primary finds that a backup has frozen only when it has something to send it.
        for key in 0..ITEMS {
            ask_in_background(world, &format!("set other{key} 0 0 1\r\nv"));
        }
        world.run_for(SECOND / 4)?;
        ask_in_background(world, "flush_all 60");
        world.run_for(SECOND / 10)?;
        let asked = world.now();
        expect_items(world, ITEMS)?;
        let took = world.now() - asked;
        ensure(took < SECOND / 6, "no read waits for the failover", took)?;
        world.run_for(2 * SECOND)
    });
}

#[test]
fn a_key_whose_delete_failed_is_never_read_with_its_old_value() {
    const NO_OLD_VALUE: &str = "the old values are gone";
    let story = |seed| {
        let replay_deletes = Duration::from_secs(60);
        let spec = ClusterSpec {
            replay_deletes,
            ..SMALL
        };
        let world = &mut World::start(seed, spec)?;
        store_items(world, ITEMS)?;
        let proxy = host(PROXIES[0]);
        for node in world.members.clone() {
            world.sim.partition(&*proxy, host(node));
        }
        let deleted = ITEMS / 2;
        let replies = ask(world, (0..deleted).map(|key| format!("md k{key}")))?;
        let failures = replies.iter().filter(|it| it.starts_with("SERVER_ERROR"));
        ensure_eq(failures.count(), deleted, "the deletes fail")?;
        for node in world.members.clone() {
            world.sim.repair(&*proxy, host(node));
        }
        // A write must not build on the old value either.
        let first = ask(world, ["mg k0", "append k1 0 0 1\r\n!"])?;
        ensure(
            first[0] == "EN" && first[1] != "STORED",
            NO_OLD_VALUE,
            &first,
        )?;
        // The simulation never sends a dropped message again, so connecting has to time out first.
        world.run_for(2 * SECOND)?;
        let items = world.status()?.items;
        ensure_eq(items as usize, ITEMS - deleted, NO_OLD_VALUE)?;
        store_items(world, ITEMS)?;
        world.run_for(SECOND)?;
        expect_items(world, ITEMS)
    };
    assert_passes(story);
    assert_catches(PlantedFault::IgnorePendingDelete, NO_OLD_VALUE, story);
}
