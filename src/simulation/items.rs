//! Scripted scenarios for what must survive of an item when its bucket changes hands: its lifetime, its place in the
//! eviction order, and the uniqueness of its token. Each fails with its planted fault.

use std::time::Duration;

use tokio::io::AsyncWriteExt;

use super::hooks;
use super::hooks::PlantedFault;
use super::story::assert_caught;
use super::world::{Checked, MACHINES, World, addr};
use crate::cluster::call::AdminCommand;
use crate::cluster::status::{ClusterStatus, MapView, PlannedStep};
use crate::net::Socket;
use crate::placement::{Bucket, KeyHash};

const SECOND: Duration = Duration::from_secs(1);

fn three_nodes(buckets: u32, memory: usize) -> Checked<World> {
    fastrand::seed(1);
    let mut world = World::new(1, 1, buckets);
    world.memory = memory;
    (0..3).for_each(|_| world.add_node());
    world.settle()?;
    world.run_for(SECOND)?;
    Ok(world)
}

impl World {
    /// The key's bucket, and the machines of its primary and its backup.
    fn holders(&mut self, key: &str) -> Checked<(Bucket, usize, usize)> {
        let map: MapView = self.order(AdminCommand::Map)??;
        let view = map
            .buckets
            .iter()
            .find(|view| view.bucket.holds(KeyHash::of(key.as_bytes())))
            .unwrap();
        let machine = |wanted: &String| {
            (0..MACHINES)
                .find(|machine| addr(*machine) == *wanted)
                .unwrap()
        };
        Ok((
            view.bucket,
            machine(view.primary.as_ref().unwrap()),
            machine(&view.backups[0]),
        ))
    }

    fn lose(&mut self, machine: usize) -> Checked {
        self.crash(machine);
        self.members.retain(|member| *member != machine);
        self.run_for(5 * SECOND)
    }
}

#[test]
fn a_backups_pause_delays_neither_a_flush_nor_an_expiry() {
    let scenario = || {
        let mut world = three_nodes(4, 1 << 30)?;
        let (bucket, _, backup) = world.holders("key")?;
        let before = world.sim.elapsed();
        hooks::pause(backup);
        world.in_background(async {
            let mut stream = Socket::connect(&addr(MACHINES)).await.unwrap();
            stream.write_all(b"flush_all 3\r\n").await.unwrap();
            tokio::time::sleep(2 * SECOND).await;
        });
        world.run_for(Duration::from_millis(900))?;
        hooks::resume(backup);
        world.order::<Vec<PlannedStep>>(AdminCommand::Move {
            bucket,
            node: addr(backup),
        })??;
        world.run_for(before + Duration::from_millis(3300) - world.sim.elapsed())?;
        assert_eq!(world.holders("key")?.1, backup);
        assert_eq!(world.ask("ms key 1\r\nv")?, ["HD"]);
        world.run_for(2 * SECOND)?;
        if world.ask("mg key")? != ["HD"] {
            return Err("the flush came late".to_owned());
        }

        let (_, _, backup) = world.holders("key")?;
        hooks::pause(backup);
        world.in_background(async {
            let mut stream = Socket::connect(&addr(MACHINES)).await.unwrap();
            stream.write_all(b"ms key 1 T100\r\nv\r\n").await.unwrap();
            tokio::time::sleep(2 * SECOND).await;
        });
        let stored = world.sim.elapsed();
        world.run_for(Duration::from_millis(900))?;
        hooks::resume(backup);
        world.order::<Vec<PlannedStep>>(AdminCommand::Move {
            bucket,
            node: addr(backup),
        })??;
        // The two clocks' seconds begin at different moments, which rounding makes at most half a second.
        world.run_for(stored + Duration::from_millis(100_600) - world.sim.elapsed())?;
        if world.ask("mg key")? == ["EN"] {
            Ok(())
        } else {
            Err("the item expired late".to_owned())
        }
    };
    scenario().unwrap();
    assert_caught(PlantedFault::AddLagToLifetimes, "late", scenario);
}

#[test]
fn a_crash_leaves_all_of_a_request_or_none() {
    // Each with the replies to `mg key s t` that are right: from before it, and from after it, less the lifetime.
    let cases = [
        ("", "mg key N1000", "EN", "HD s0"),
        ("", "ma key N1000 J5", "EN", "HD s1"),
        ("ms key 1\r\n9", "ma key T1000", "HD s1 t-1", "HD s2"),
    ];
    for (setup, request, before, after) in cases {
        let scenario = || {
            let mut world = three_nodes(4, 1 << 30)?;
            if !setup.is_empty() {
                assert_eq!(world.ask(setup)?, ["HD"]);
            }
            let (_, primary, _) = world.holders("key")?;
            hooks::cut_streams_after(Some(1));
            // `u` keeps a record about the read from being the one that gets through.
            let reply = world.ask(&format!(
                "{request}{}",
                if request.starts_with("mg") { " u" } else { "" }
            ))?;
            assert_eq!(reply.len(), 1);
            world.crash(primary);
            hooks::cut_streams_after(None);
            world.lose(primary)?;
            let found = world.ask("mg key s t")?.concat();
            let is_whole = found
                .strip_prefix(after)
                .is_some_and(|rest| rest.starts_with(" t99"));
            if is_whole || found == before {
                Ok(())
            } else {
                Err(format!("half of {request}: {found}"))
            }
        };
        scenario().unwrap();
        assert_caught(PlantedFault::StreamEachStep, "half of", scenario);
    }
}

#[test]
fn items_that_are_read_outlast_a_failover_in_a_full_cluster() {
    let scenario = || {
        let mut world = three_nodes(24, 256 << 10)?;
        let store = |world: &mut World, name: &str, count: usize| {
            let value = "v".repeat(200);
            let sets = (0..count).map(|number| format!("ms {name}{number} 200 q\r\n{value}"));
            world
                .ask(&sets.collect::<Vec<_>>().join("\r\n"))
                .map(|errors| assert_eq!(errors, [""; 0]))
        };
        let hits = |world: &mut World| {
            let gets = (0..60).map(|number| format!("mg hot{number} q"));
            world
                .ask(&gets.collect::<Vec<_>>().join("\r\n"))
                .map(|replies| replies.len())
        };
        // The first few items of a bucket are spared once even if they are not read.
        store(&mut world, "first", 400)?;
        store(&mut world, "hot", 60)?;
        for round in 0..8 {
            assert_eq!(hits(&mut world)?, 60);
            store(&mut world, &format!("cold{round}:"), 300)?;
        }
        assert_eq!(hits(&mut world)?, 60);
        assert!(
            world
                .order::<ClusterStatus>(AdminCommand::Status)??
                .evictions
                > 200
        );
        world.run_for(SECOND)?;
        world.lose(1)?;
        while world
            .order::<ClusterStatus>(AdminCommand::Status)??
            .unprotected
            > 0
        {
            assert!(
                world.sim.elapsed() < 200 * SECOND,
                "the backups were not rebuilt"
            );
            world.run_for(SECOND)?;
        }
        store(&mut world, "after", 300)?;
        match hits(&mut world)? {
            57.. => Ok(()),
            kept => Err(format!("only {kept} of 60 hot keys were kept")),
        }
    };
    scenario().unwrap();
    assert_caught(PlantedFault::WithholdStanding, "hot keys", scenario);
}

#[test]
fn a_node_that_runs_out_of_tokens_gets_more_and_fails_no_write() {
    let mut world = three_nodes(4, 1 << 30).unwrap();
    let (_, primary, _) = world.holders("key").unwrap();
    let token = |world: &mut World| {
        let reply = world.ask("ms key 1 c\r\nv").unwrap().concat();
        reply
            .strip_prefix("HD c")
            .expect(&reply)
            .parse::<u64>()
            .unwrap()
    };
    let version = |world: &mut World| {
        world
            .order::<ClusterStatus>(AdminCommand::Status)
            .unwrap()
            .unwrap()
            .version
    };
    let (first, before) = (token(&mut world), version(&mut world));
    world.node(primary).use_up_tokens();
    assert!(token(&mut world) > first);
    assert!(version(&mut world) > before);
}
