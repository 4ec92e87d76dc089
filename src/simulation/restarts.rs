//! Stories about stops, restarts and slow maps that random episodes do not reach. Each is a check that passes as
//! the product is, and that fails with the fault it is about planted.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::hooks;
use super::hooks::{OFFLOADED_WORK, PlantedFault};
use super::story::{assert_caught, ensure};
use super::tests::log;
use super::world::{Checked, MACHINES, World, addr, host};
use crate::cluster::ControlClient;
use crate::cluster::call::{AdminCommand, Call};
use crate::cluster::status::{ClusterStatus, NodeState, PlannedStep};
use crate::net::Socket;
use crate::net::peer::handshake::Hello;

const SECOND: Duration = Duration::from_secs(1);
const MEMORY: usize = 1 << 20;
const VALUE: usize = 1000;

fn cluster(seed: u64, nodes: usize, prepare: impl FnOnce(&mut World)) -> Checked<World> {
    fastrand::seed(seed);
    let mut world = World::new(seed, 1, 64);
    world.move_rate = 0;
    prepare(&mut world);
    (0..nodes).for_each(|_| world.add_node());
    world.settle()?;
    Ok(world)
}

impl World {
    /// Through a member that is running.
    fn status(&mut self) -> Checked<ClusterStatus> {
        // A node that was just restarted starts with the next tick.
        self.run_for(SECOND / 100)?;
        let running = self
            .members
            .iter()
            .copied()
            .filter(|member| self.is_running(*member))
            .collect();
        let members = std::mem::replace(&mut self.members, running);
        let status = self.order(AdminCommand::Status);
        self.members = members;
        status?
    }

    fn await_status(
        &mut self,
        what: &str,
        is_wanted: impl Fn(&ClusterStatus) -> bool,
    ) -> Checked<ClusterStatus> {
        for _ in 0..150 {
            match self.status() {
                Ok(status) if is_wanted(&status) => return Ok(status),
                _ => self.run_for(SECOND / 5)?,
            }
        }
        Err(format!("gave up waiting for {what}: {:?}", self.status()))
    }

    fn stop(&mut self, number: usize) -> Checked {
        self.terminate(number);
        self.run_until("the node to exit", |world| !world.is_running(number))
    }

    /// Sends each request through a proxy, and counts those whose reply starts with `good`.
    fn count_replies(&mut self, requests: Vec<String>, good: &'static str) -> Checked<usize> {
        let exchange = async move {
            let (mut stream, mut count) =
                (BufReader::new(Socket::connect(&addr(MACHINES)).await?), 0);
            for batch in requests.chunks(50) {
                stream.write_all(batch.concat().as_bytes()).await?;
                for _ in batch {
                    let mut line = String::new();
                    stream.read_line(&mut line).await?;
                    count += usize::from(line.starts_with(good));
                }
            }
            std::io::Result::Ok(count)
        };
        self.run_job(exchange)?.map_err(|error| error.to_string())
    }

    fn fill(&mut self, items: usize) -> Checked {
        let set = |key| format!("set k{key} 0 0 {VALUE}\r\n{}\r\n", "v".repeat(VALUE));
        let stored = self.count_replies((0..items).map(set).collect(), "STORED")?;
        ensure(stored == items, || {
            format!("only {stored} of {items} items were stored")
        })
    }

    fn expect_items(&mut self, items: usize) -> Checked {
        let hits = self.count_replies(
            (0..items).map(|key| format!("mg k{key}\r\n")).collect(),
            "HD",
        )?;
        ensure(hits == items, || {
            format!("only {hits} of {items} items are served")
        })
    }
}

/// A cluster whose nodes are about 80% full, and the number of its items.
fn full_cluster(seed: u64, nodes: usize) -> Checked<(World, usize)> {
    let mut world = cluster(seed, nodes, |world| world.memory = MEMORY)?;
    let items = nodes * 370;
    world.fill(items)?;
    let status = world.status()?;
    let fullness =
        status.nodes.iter().map(|node| node.bytes).sum::<u64>() as f64 / (nodes * MEMORY) as f64;
    ensure((0.75..0.85).contains(&fullness), || {
        format!("the nodes are {fullness} full")
    })?;
    Ok((world, items))
}

fn roll_a_full_cluster(nodes: usize) -> Checked {
    let (mut world, items) = full_cluster(1, nodes)?;
    for number in 0..nodes {
        world.stop(number)?;
        world.run_for(SECOND)?;
        // The last comes back as a new member.
        world.restart(number, number + 1 < nodes);
        world.settle()?;
        world.expect_items(items)?;
    }
    world.compare_copies()
}

#[test]
fn a_rolling_restart_of_a_full_cluster_evicts_nothing() {
    roll_a_full_cluster(3).unwrap();
    roll_a_full_cluster(5).unwrap();
    assert_caught(PlantedFault::RebuildAtOnce, "items are served", || {
        roll_a_full_cluster(3)
    });
}

#[test]
fn a_stopped_node_is_waited_for_two_minutes_whoever_leads() {
    let _log = log();
    let (mut world, _) = full_cluster(2, 4).unwrap();
    world.stop(3).unwrap();
    let stopped = world.sim.elapsed();
    // The nodes' clocks are seconds apart. In the end, no running process has itself seen the stop.
    for number in 0..3 {
        world.run_for(20 * SECOND).unwrap();
        world.stop(number).unwrap();
        world.restart(number, true);
        world.run_for(3 * SECOND).unwrap();
        let is_back = |status: &ClusterStatus| status.nodes[number].state == NodeState::Up;
        let status = world
            .await_status("the node to be back", |status| {
                status.idle && is_back(status)
            })
            .unwrap();
        let (deferred, left) = (
            status.deferred.unwrap(),
            120 - (world.sim.elapsed() - stopped).as_secs(),
        );
        assert!(
            !status.settled && deferred.seconds.abs_diff(left) <= 2,
            "{deferred:?} with {left} s left"
        );
        assert_eq!(
            (deferred.nodes, deferred.buckets),
            (vec![addr(3)], status.unprotected)
        );
    }
    let held = world.status().unwrap();
    world
        .run_for(stopped + 118 * SECOND - world.sim.elapsed())
        .unwrap();
    assert_eq!(world.status().unwrap().unprotected, held.unprotected);
    let status = world
        .await_status("the backups", |status| status.settled)
        .unwrap();
    assert!(status.unprotected == 0 && status.deferred.is_none());
    assert!(world.sim.elapsed() - stopped < 126 * SECOND);
}

#[test]
fn a_crash_is_repaired_at_once_while_a_stopped_node_is_waited_for() {
    let (mut world, _) = full_cluster(3, 5).unwrap();
    world.stop(4).unwrap();
    let before = world
        .await_status("the wait", |status| status.idle)
        .unwrap();
    world.crash(3);
    let is_repaired =
        |status: &ClusterStatus| status.idle && status.nodes[3].state == NodeState::Down;
    let status = world.await_status("the repair", is_repaired).unwrap();
    assert!(status.totals.copies > before.totals.copies && before.unprotected > 0);
    assert_eq!(
        [status.unprotected, status.deferred.unwrap().buckets],
        [before.unprotected; 2]
    );
}

/// Crashes as many nodes as the quorum can spare, and stops all but one of the rest. They come back in the order
/// that they left or in the other, and the last one restarts after `back_first` of them.
fn stop_all_but_one(seed: u64, nodes: usize, back_first: usize) -> Checked {
    let mut world = cluster(seed, nodes, |_| {})?;
    world.fill(100)?;
    let mut order: Vec<usize> = (0..nodes).collect();
    fastrand::shuffle(&mut order);
    let last = order.pop().unwrap_or_default();
    for (position, number) in order.iter().copied().enumerate() {
        if position < nodes / 2 {
            world.crash(number);
            let is_down = |status: &ClusterStatus| status.nodes[number].state == NodeState::Down;
            world.await_status("the failover", |status| status.settled && is_down(status))?;
        } else {
            world.stop(number)?;
            world.run_for(3 * SECOND)?;
        }
    }
    world.expect_items(100)?;
    if seed % 2 == 1 {
        order.reverse();
    }
    for (position, number) in order.into_iter().enumerate() {
        if position == back_first {
            world.stop(last)?;
            world.restart(last, true);
        }
        world.restart(number, true);
        let is_up = |status: &ClusterStatus| {
            [number, last]
                .iter()
                .all(|up| status.nodes[*up].state == NodeState::Up)
        };
        world.await_status("the return", |status| status.settled && is_up(status))?;
    }
    let voters = world
        .settle()?
        .nodes
        .iter()
        .filter(|node| node.voter)
        .count();
    ensure(voters == nodes, || {
        format!("{voters} of {nodes} nodes vote")
    })?;
    // Alone, the last one had nobody to hand its items to.
    world.expect_items(if back_first == 0 { 0 } else { 100 })
}

#[test]
fn the_last_node_serves_when_the_others_are_down_or_stopped() {
    for seed in 0..6 {
        stop_all_but_one(seed, 3, seed as usize / 2).unwrap();
    }
    for seed in 0..2 {
        stop_all_but_one(seed, 5, 1).unwrap();
    }
    assert_caught(PlantedFault::KeepVote, "items are served", || {
        stop_all_but_one(0, 3, 2)
    });
}

fn stop_the_rest_just_after_the_leader_crashes() -> Checked {
    let mut world = cluster(2, 3, |_| {})?;
    world.crash(0);
    world.run_for(SECOND)?;
    [1, 2]
        .into_iter()
        .for_each(|number| world.terminate(number));
    world.run_until("both to exit", |world| {
        !world.is_running(1) && !world.is_running(2)
    })?;
    [1, 2]
        .into_iter()
        .for_each(|number| world.restart(number, true));
    world.run_for(10 * SECOND)?;
    ensure(world.status().is_ok_and(|status| status.quorum), || {
        "two of three have no quorum".to_owned()
    })
}

#[test]
fn the_vote_is_never_left_with_a_node_that_has_just_crashed() {
    stop_the_rest_just_after_the_leader_crashes().unwrap();
    assert_caught(
        PlantedFault::ShrinkOntoTheDead,
        "no quorum",
        stop_the_rest_just_after_the_leader_crashes,
    );
}

#[test]
fn a_stop_just_after_a_crash_keeps_the_quorum() {
    for (crashed, stopped) in [(0, 1), (1, 0), (1, 2)] {
        let mut world = cluster(4, 3, |_| {}).unwrap();
        // With no buckets to hand over, nothing else makes it wait until the crash is noticed.
        world
            .order::<Vec<PlannedStep>>(AdminCommand::Weight {
                node: addr(stopped),
                weight: 0.0,
            })
            .unwrap()
            .unwrap();
        world.settle().unwrap();
        world.fill(100).unwrap();
        world.crash(crashed);
        world.stop(stopped).unwrap();
        world.run_for(3 * SECOND).unwrap();
        world.expect_items(100).unwrap();
    }
}

#[test]
fn an_old_copy_of_a_state_directory_makes_a_new_member() {
    // The founder leads. A copy taken while running is no starts old.
    for (number, starts) in [(0, 0), (1, 0), (0, 1), (1, 1), (1, 3)] {
        let mut world = cluster(5, 3, |_| {}).unwrap();
        world.fill(100).unwrap();
        let (id, copy) = (world.id(number), world.copy_state(number));
        world
            .order::<Vec<PlannedStep>>(AdminCommand::Weight {
                node: addr(2),
                weight: 2.0,
            })
            .unwrap()
            .unwrap();
        for _ in 0..starts {
            world.stop(number).unwrap();
            world.restart(number, true);
            world.settle().unwrap();
        }
        assert_eq!(world.id(number), id);
        // Starts that reach nobody must not make the copy look recent.
        let others = || (0..3).filter(|other| *other != number).map(host);
        others().for_each(|other| world.sim.partition(host(number), other));
        world.restore(number, copy);
        for _ in 0..5 {
            world.run_for(SECOND / 10).unwrap();
            world.restart(number, true);
        }
        others().for_each(|other| world.sim.repair(host(number), other));
        world.run_for(3 * SECOND).unwrap();
        assert!(world.settle().unwrap().nodes.iter().all(|node| node.voter));
        assert_ne!(world.id(number), id, "node {number}, {starts} starts old");
        world.expect_items(100).unwrap();
        world.compare_copies().unwrap();
    }
}

/// An order is committed on the leader and one follower, which then forgets it and could elect itself.
fn forget_an_acknowledgement() -> Checked {
    let mut world = cluster(6, 3, |_| {})?;
    let copy = world.copy_state(1);
    world.sim.partition(host(0), host(2));
    world.members = vec![0];
    world.order::<Vec<PlannedStep>>(AdminCommand::Weight {
        node: addr(0),
        weight: 2.0,
    })??;
    world.members = vec![0, 1, 2];
    world.restore(1, copy);
    // The leader cannot send it the entry again.
    hooks::bar(1);
    world.run_for(SECOND / 4)?;
    world.sim.partition(host(0), host(1));
    world.run_for(3 * SECOND)?;
    hooks::resume(1);
    world.run_for(3 * SECOND)?;
    world.members = vec![2];
    let status = world.status()?;
    ensure(!status.quorum || status.nodes[0].weight == 2.0, || {
        "a committed order was lost".to_owned()
    })?;
    world.members = vec![0, 1, 2];
    [1, 2]
        .into_iter()
        .for_each(|other| world.sim.repair(host(0), host(other)));
    ensure(world.settle()?.nodes[0].weight == 2.0, || {
        "a committed order was lost".to_owned()
    })
}

#[test]
fn an_old_copy_gives_no_vote_before_it_is_found_out() {
    forget_an_acknowledgement().unwrap();
    assert_caught(
        PlantedFault::TrustDirectory,
        "a committed order was lost",
        forget_an_acknowledgement,
    );
}

/// Restarts each of `restless` four times, one right after another.
fn restart_four_times(restless: &[usize]) -> Checked {
    let mut world = cluster(7, 3, |_| {})?;
    for number in restless.repeat(4) {
        world.restart(number, true);
        world.run_for(3 * SECOND / 2)?;
    }
    let status = world.await_status("the moves", |status| {
        status.quorum && status.moving.buckets == 0
    })?;
    let on_probation = status
        .warnings
        .iter()
        .filter(|warning| warning.contains("failed 4 times"))
        .count();
    ensure(on_probation == restless.len(), || {
        format!("{on_probation} nodes are on probation")
    })?;
    ensure(status.unprotected == 0, || {
        format!("{} buckets have no backup", status.unprotected)
    })?;
    let most = status.nodes.iter().map(|node| node.primaries).max();
    let expected = if restless.len() == 3 { 22 } else { 64 };
    ensure(most == Some(expected), || {
        format!("the busiest node has {most:?} primaries")
    })
}

#[test]
fn probation_costs_no_backups() {
    restart_four_times(&[0, 1, 2]).unwrap();
    restart_four_times(&[1, 2]).unwrap();
    assert_caught(PlantedFault::StrictProbation, "have no backup", || {
        restart_four_times(&[0, 1, 2])
    });
    assert_caught(PlantedFault::StrictProbation, "have no backup", || {
        restart_four_times(&[1, 2])
    });
}

fn grow_with_a_slow_map() -> Checked {
    let _log = log();
    let mut world = cluster(8, 1, |_| {})?;
    world.fill(100)?;
    OFFLOADED_WORK.set(Duration::from_millis(1700));
    (0..2).for_each(|_| world.add_node());
    world.run_for(90 * SECOND)?;
    OFFLOADED_WORK.take();
    let status = world.settle()?;
    let lapses: u64 = (0..3).map(|number| world.node(number).lease_lapses()).sum();
    ensure(lapses == 0, || format!("leases lapsed {lapses} times"))?;
    ensure(status.totals.promotions == 0, || {
        "a node was failed over".to_owned()
    })?;
    world.expect_items(100)
}

#[test]
fn no_lease_lapses_while_each_change_of_the_map_takes_longer_than_a_lease() {
    grow_with_a_slow_map().unwrap();
    assert_caught(
        PlantedFault::LeaseAwaitsMap,
        "leases lapsed",
        grow_with_a_slow_map,
    );
}

/// The removal is committed, and is still being applied when the node asks to come back.
fn restart_during_removal() -> Checked {
    let mut world = cluster(9, 4, |_| {})?;
    world.crash(3);
    world.members.pop();
    world.await_status("the failover", |status| {
        status.settled && status.nodes[3].state == NodeState::Down
    })?;
    OFFLOADED_WORK.set(SECOND);
    world.in_background(async {
        let call = Call::Admin {
            order: AdminCommand::Forget(addr(3)),
            forwarded: false,
        };
        let answer = ControlClient::default()
            .call(&addr(0), Hello::to(None, None), &call, 20 * SECOND)
            .await;
        let _: Vec<PlannedStep> = answer.expect("a node that is down can be forgotten");
    });
    world.run_for(SECOND / 10)?;
    world.restart(3, true);
    world.run_for(10 * SECOND)?;
    OFFLOADED_WORK.take();
    world.run_for(5 * SECOND)?;
    ensure(world.status()?.nodes.len() == 3, || {
        "the node is a member again".to_owned()
    })
}

#[test]
fn a_node_whose_restart_races_its_removal_stays_out() {
    restart_during_removal().unwrap();
    assert_caught(
        PlantedFault::ReadmitRemoved,
        "a member again",
        restart_during_removal,
    );
}
