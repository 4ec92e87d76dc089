//! The ways in which a read from a backup could go wrong, each set up by hand.

use super::script::{
    ITEMS_ARE_STORED, SECOND, ask, ask_in_background, assert_catches, assert_passes,
    exchange_through, key_where, leader_first, store_items,
};
use crate::cluster::StateDir;
use crate::cluster::rpc::AdminCommand;
use crate::simulation::failure::{Checked, ensure, ensure_eq};
use crate::simulation::hooks::PlantedFault;
use crate::simulation::machine::{PROXIES, addr, host, machine_at};
use crate::simulation::world::{ClusterSpec, World};

const SMALL: ClusterSpec = ClusterSpec {
    buckets: 16,
    ..ClusterSpec::THREE_NODES
};

fn set(key: &str, value: &str) -> String {
    format!("set {key} 0 0 {}\r\n{value}", value.len())
}

/// Stores `old`, and reads it through both proxies, which so have their links.
fn store_old(world: &mut World, key: &str) -> Checked {
    world.run_for(SECOND / 2)?;
    ensure_eq(ask(world, [set(key, "old")])?, ["STORED"], "it is stored")?;
    world.run_for(SECOND / 10)?;
    for proxy in PROXIES {
        ensure_eq(
            get(world, proxy, key)?.as_deref(),
            Some("old"),
            "it is read",
        )?;
    }
    Ok(())
}

/// `None` for a miss or an error.
fn get(world: &mut World, proxy: usize, key: &str) -> Checked<Option<String>> {
    let lines = world.run_job(exchange_through(proxy, [format!("get {key}")]))??;
    Ok(lines.into_iter().nth(1))
}

#[test]
fn a_primary_waits_out_the_lease_of_a_backup_that_is_removed_unawares() {
    const IS_GONE: &str = "the old value is not read once the new one is acknowledged";
    let story = |seed| {
        let lease = Some(8000);
        let world = &mut World::start(seed, ClusterSpec { lease, ..SMALL })?;
        let [leader, backup, third] = leader_first(world)?;
        let key = key_where(world, |key| key.backup == backup)?.name;
        store_old(world, &key)?;
        // The backup and the first proxy hear nothing more of the rest.
        for node in [leader, third] {
            for cut_off in [backup, PROXIES[0]] {
                world.sim.partition(host(node), host(cut_off));
            }
        }
        let value = get(world, PROXIES[0], &key)?;
        ensure_eq(value.as_deref(), Some("old"), "the backup answers")?;
        world.members.retain(|member| *member != backup);
        world.start_change(AdminCommand::Drain(addr(backup)))?;
        let deadline = world.now() + 20 * SECOND;
        while world.run_job(exchange_through(PROXIES[1], [set(&key, "new")]))?? != ["STORED"] {
            ensure(world.now() < deadline, "writes go on", world.now())?;
        }
        let value = get(world, PROXIES[0], &key)?;
        ensure(value.as_deref() != Some("old"), IS_GONE, value)
    };
    assert_passes(story);
    assert_catches(PlantedFault::SkipFence, IS_GONE, story);
}

#[test]
fn neither_of_two_backups_shows_a_write_that_the_other_lacks() {
    const IS_GONE: &str = "the old value is not read after the new one";
    let story = |seed| {
        // Each proxy reads from the machine of its own number.
        let spec = ClusterSpec {
            backups: 2,
            zones: 3,
            ..SMALL
        };
        let world = &mut World::start(seed, spec)?;
        let key = key_where(world, |key| key.primary == 2)?.name;
        store_old(world, &key)?;
        world.sim.partition_oneway(host(2), host(1));
        ask_in_background(world, &set(&key, "new"));
        world.run_for(SECOND / 20)?;
        let values = [get(world, PROXIES[0], &key)?, get(world, PROXIES[1], &key)?];
        let goes_back = values.each_ref().map(Option::as_deref) == [Some("new"), Some("old")];
        ensure(!goes_back, IS_GONE, values)
    };
    assert_passes(story);
    assert_catches(PlantedFault::AnswerUnstableKey, IS_GONE, story);
}

#[test]
fn a_hedge_does_not_see_its_clients_later_write() {
    const IS_IN_ORDER: &str = "a read does not see the write that follows it";
    let story = |seed| {
        let world = &mut World::start(seed, SMALL)?;
        let key = key_where(world, |_| true)?;
        store_old(world, &key.name)?;
        let proxy = host(PROXIES[0]);
        world.sim.partition_oneway(host(key.primary), proxy);
        let replies = ask(world, [format!("get {}", key.name), set(&key.name, "new")])?;
        let value = get(world, PROXIES[1], &key.name)?;
        ensure_eq(value.as_deref(), Some("new"), "the write has run")?;
        let is_in_order = !replies.iter().any(|line| line == "new");
        ensure(is_in_order, IS_IN_ORDER, replies)
    };
    assert_passes(story);
    assert_catches(PlantedFault::HedgePastWrite, IS_IN_ORDER, story);
}

/// The crashed primary never told its backups that the replaced node reads no more.
#[test]
fn a_reader_that_has_left_the_cluster_does_not_prolong_a_failover() {
    let story = |seed| {
        let spec = ClusterSpec {
            nodes: 5,
            backups: 2,
            ..ClusterSpec::THREE_NODES
        };
        let world = &mut World::start(seed, spec)?;
        let mut followers = world.status()?.nodes;
        followers.retain(|node| !node.leader);
        let [replaced, crashed] = [0, 1].map(|place| machine_at(&followers[place].addr));
        world.run_for(SECOND / 2)?;
        world.crash(replaced);
        world.restart_on(replaced, StateDir::in_memory());
        world.run_for(SECOND / 2)?;
        world.crash(crashed);
        world.run_for(17 * SECOND / 10)?;
        store_items(world, 200)
    };
    assert_passes(story);
    assert_catches(PlantedFault::ForgetDeparted, ITEMS_ARE_STORED, story);
}
