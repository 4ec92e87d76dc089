//! What must survive when a bucket gets a new primary: an item's lifetime, its eviction state and
//! the uniqueness of its CAS token, and a pending flush.

use std::time::Duration;

use super::script::{
    ITEMS_ARE_SERVED, SECOND, ask, ask_in_background, assert_catches, assert_passes, expect_items,
    run_to, store_items,
};
use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::MapView;
use crate::placement::{Bucket, KeyHash};
use crate::simulation::failure::{Checked, ensure, ensure_eq};
use crate::simulation::hooks::{self, PlantedFault};
use crate::simulation::machine::{MAX_NODES, addr, host, machine_at};
use crate::simulation::pausing;
use crate::simulation::world::{ClusterSpec, World};

const FEW_BUCKETS: ClusterSpec = ClusterSpec {
    buckets: 4,
    move_rate: 4000,
    ..ClusterSpec::THREE_NODES
};

/// Where the item named `key` is held.
struct Holders {
    bucket: Bucket,
    primary: usize,
    backup: usize,
}

fn holders(world: &mut World) -> Checked<Holders> {
    let map: MapView = world.admin(AdminCommand::Map)?;
    let hash = KeyHash::of(b"key");
    let view = map.buckets.iter().find(|view| view.bucket.holds(hash));
    let view = view.expect("the map covers every key");
    Ok(Holders {
        bucket: view.bucket,
        primary: machine_at(view.primary.as_ref().expect("the cluster has settled")),
        backup: machine_at(&view.backups[0]),
    })
}

/// Starts a cluster, and gives the proxies time to learn its map.
fn start(seed: u64, spec: ClusterSpec) -> Checked<World> {
    let mut world = World::start(seed, spec)?;
    world.run_for(SECOND)?;
    Ok(world)
}

/// Crashes a node for good, and waits out the failover.
fn lose_node(world: &mut World, machine: usize) -> Checked {
    world.crash(machine);
    world.members.retain(|member| *member != machine);
    world.run_for(5 * SECOND)
}

/// Has the key's backup apply a request 900 ms late, and then makes that backup the primary.
/// Returns when the request was sent.
fn move_to_a_lagging_backup(world: &mut World, request: &str) -> Checked<Duration> {
    let Holders { bucket, backup, .. } = holders(world)?;
    let sent = world.now();
    pausing::pause(backup);
    ask_in_background(world, request);
    world.run_for(Duration::from_millis(900))?;
    pausing::resume(backup);
    let node = addr(backup);
    world.start_change(AdminCommand::Move { bucket, node })?;
    world.run_for(SECOND)?;
    ensure_eq(
        holders(world)?.primary,
        backup,
        "the backup becomes the primary",
    )?;
    Ok(sent)
}

#[test]
fn a_backups_pause_does_not_delay_a_flush() {
    const ON_TIME: &str = "an item stored after the flush's time is kept";
    let story = |seed| {
        let world = &mut start(seed, FEW_BUCKETS)?;
        let sent = move_to_a_lagging_backup(world, "flush_all 3")?;
        run_to(world, sent + Duration::from_millis(3300))?;
        ensure_eq(ask(world, ["ms key 1\r\nv"])?, ["HD"], "the item is stored")?;
        world.run_for(2 * SECOND)?;
        ensure_eq(ask(world, ["mg key"])?, ["HD"], ON_TIME)
    };
    assert_passes(story);
    assert_catches(PlantedFault::AddLagToLifetimes, ON_TIME, story);
}

#[test]
fn a_backups_pause_does_not_delay_an_expiry() {
    const ON_TIME: &str = "the item has expired";
    let story = |seed| {
        let world = &mut start(seed, FEW_BUCKETS)?;
        // Deadlines are whole seconds, so the outcome depends on when in a second the item is
        // stored.
        world.run_for(SECOND.mul_f64(fastrand::f64()))?;
        let sent = move_to_a_lagging_backup(world, "ms key 1 T5\r\nv")?;
        ensure_eq(ask(world, ["mg key"])?, ["HD"], "the item has moved")?;
        // The two clocks' seconds begin at different moments, which adds up to half a second.
        run_to(world, sent + Duration::from_millis(5600))?;
        ensure_eq(ask(world, ["mg key"])?, ["EN"], ON_TIME)
    };
    assert_passes(story);
    assert_catches(PlantedFault::AddLagToLifetimes, ON_TIME, story);
}

#[test]
fn a_crash_leaves_all_of_a_request_or_none() {
    const ALL_OR_NONE: &str = "the item is as before the request, or as after it";
    // The setup, the request, and the replies to `mg key s t` before and after it, the latter less
    // its lifetime. `u` keeps a record about the read from being the one that gets through.
    let cases = [
        (None, "mg key N1000 u", "EN", "HD s0"),
        (None, "ma key N1000 J5", "EN", "HD s1"),
        (Some("ms key 1\r\n9"), "ma key T1000", "HD s1 t-1", "HD s2"),
    ];
    for (setup, request, before, after) in cases {
        let story = |seed| {
            let world = &mut start(seed, FEW_BUCKETS)?;
            if let Some(setup) = setup {
                ensure_eq(ask(world, [setup])?, ["HD"], "the item is stored")?;
            }
            let primary = holders(world)?.primary;
            hooks::cut_streams_after(Some(1));
            ensure_eq(
                ask(world, [request])?.len(),
                1,
                "the request gets one reply",
            )?;
            world.crash(primary);
            hooks::cut_streams_after(None);
            lose_node(world, primary)?;
            let found = ask(world, ["mg key s t"])?.concat();
            let is_whole = found.starts_with(&format!("{after} t99"));
            ensure(is_whole || found == before, ALL_OR_NONE, (request, found))
        };
        assert_passes(story);
        assert_catches(PlantedFault::StreamEachStep, ALL_OR_NONE, story);
    }
}

#[test]
fn items_that_are_read_outlast_a_failover_in_a_full_cluster() {
    const HOT_KEYS: usize = 60;
    const HOT_KEYS_KEPT: &str = "nearly all hot keys are kept";
    fn store(world: &mut World, prefix: &str, count: usize) -> Checked {
        let value = "v".repeat(200);
        let sets = (0..count).map(|number| format!("ms {prefix}{number} 200 q\r\n{value}"));
        ensure_eq(ask(world, sets)?, [""; 0], "no write fails")
    }
    fn read_hot_keys(world: &mut World) -> Checked<usize> {
        let gets = (0..HOT_KEYS).map(|number| format!("mg hot{number} q"));
        Ok(ask(world, gets)?.len())
    }
    let story = |seed| {
        let spec = ClusterSpec {
            buckets: 24,
            memory: [256 << 10; MAX_NODES],
            ..FEW_BUCKETS
        };
        let world = &mut start(seed, spec)?;
        // The first few items of a bucket are spared once even if they are not read.
        store(world, "first", 400)?;
        store(world, "hot", HOT_KEYS)?;
        read_hot_keys(world)?;
        for round in 0..8 {
            store(world, &format!("cold{round}:"), 300)?;
            ensure_eq(
                read_hot_keys(world)?,
                HOT_KEYS,
                "no hot key is evicted at first",
            )?;
        }
        let evictions = world.status()?.evictions;
        ensure(evictions > 200, "the cluster is full", evictions)?;
        world.run_for(SECOND)?;
        lose_node(world, 1)?;
        world.await_status("the backups", 200 * SECOND, |status| {
            status.unprotected == 0
        })?;
        store(world, "after", 300)?;
        let kept = read_hot_keys(world)?;
        ensure(kept >= HOT_KEYS - 3, HOT_KEYS_KEPT, kept)
    };
    assert_passes(story);
    assert_catches(PlantedFault::WithholdEvictionState, HOT_KEYS_KEPT, story);
}

#[test]
fn a_node_that_runs_out_of_tokens_gets_more_and_fails_no_write() {
    fn write(world: &mut World) -> Checked<u64> {
        let reply = ask(world, ["ms key 1 c\r\nv"])?.concat();
        let token = reply
            .strip_prefix("HD c")
            .and_then(|token| token.parse().ok());
        Ok(token.expect(&reply))
    }
    assert_passes(|seed| {
        let world = &mut start(seed, FEW_BUCKETS)?;
        let primary = holders(world)?.primary;
        let old_token = write(world)?;
        let old_version = world.status()?.version;
        world.node(primary).use_up_tokens();
        let token = write(world)?;
        ensure(token > old_token, "tokens rise", token)?;
        let version = world.status()?.version;
        ensure(version > old_version, "the map gets a new version", version)
    });
}

/// The last record of a crashed primary reached only one of its two backups. The backup that takes
/// over then crashes too, before it has resynced the other.
#[test]
fn a_replaced_flush_does_not_come_back_with_the_second_backup() {
    const ITEMS: usize = 600;
    let story = |seed| {
        let spec = ClusterSpec {
            nodes: 5,
            backups: 2,
            buckets: 128,
            move_rate: 4000,
            ..ClusterSpec::THREE_NODES
        };
        let world = &mut start(seed, spec)?;
        store_items(world, ITEMS)?;
        ensure_eq(ask(world, ["flush_all 2"])?, ["OK"], "the flush is pending")?;
        let map: MapView = world.admin(AdminCommand::Map)?;
        let view = &map.buckets[seed as usize % map.buckets.len()];
        let holders = view.primary.iter().chain(&view.backups);
        let holders = Vec::from_iter(holders.map(|holder| machine_at(holder)));
        let [primary, first, second] = holders[..] else {
            panic!("a bucket has two backups");
        };
        world.sim.partition_oneway(host(primary), host(second));
        ask_in_background(world, "flush_all 1000");
        world.run_for(SECOND / 5)?;
        lose_node(world, primary)?;
        // The first flush's time has passed, so these items must be kept.
        store_items(world, ITEMS)?;
        lose_node(world, first)?;
        expect_items(world, ITEMS)
    };
    assert_passes(story);
    assert_catches(PlantedFault::KeepStaleFlush, ITEMS_ARE_SERVED, story);
}
