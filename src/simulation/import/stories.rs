//! Scripted imports, for what random episodes seldom reach. They run as the other stories do.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::memcached::Crawler;
use super::operator::{ImportOperator, ImportStep};
use super::resting::{RESTING_ITEMS_ARE_FLUSHED, RestingItems, Survivors};
use super::servers::StockServers;
use crate::cluster::ImportPhase;
use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::{ImportStatus, OldServerState};
use crate::net::Socket;
use crate::simulation::failure::{Checked, RunFailure, ensure, ensure_eq};
use crate::simulation::hooks::PlantedFault;
use crate::simulation::machine::{MAX_NODES, OLD_SERVERS, PROXIES, addr, host};
use crate::simulation::pausing;
use crate::simulation::stories::{
    PlacedKey, SECOND, STEP_TIMEOUT, ask, assert_catches, assert_passes, exchange, key_where,
    leader_first,
};
use crate::simulation::world::{ClusterSpec, World};

const FEW_BUCKETS: ClusterSpec = ClusterSpec {
    buckets: 16,
    ..ClusterSpec::THREE_NODES
};
/// The background copy then pulls hardly any key within a story.
const SLOWEST_COPY: ImportStep = ImportStep::Copy(Some(1));

/// A cluster that imports three old servers.
struct ImportStory {
    world: World,
    pool: Rc<StockServers>,
    resting: RestingItems,
}

/// The result of a job that runs in the background, once it has one.
type Awaited<T> = Rc<RefCell<Option<T>>>;

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl ImportStory {
    fn prepare(seed: u64, spec: ClusterSpec) -> Checked<Self> {
        let mut world = World::start(seed, spec)?;
        let crawler = Crawler {
            opens_with_ok: true,
            is_often_busy: false,
        };
        let pool = StockServers::start(&mut world, OLD_SERVERS.len(), crawler);
        let resting = RestingItems::store(&pool, world.now(), 0);
        Ok(Self {
            world,
            pool,
            resting,
        })
    }

    /// Ends in the relay phase. The items are stored after `start`, so they need not fit.
    fn begin(seed: u64, spec: ClusterSpec, items: usize) -> Checked<Self> {
        let mut story = Self::prepare(seed, spec)?;
        story.take(ImportStep::Start)?;
        story.resting = RestingItems::store(&story.pool, story.world.now(), items);
        Ok(story)
    }

    fn spawn<T: 'static>(&self, job: impl Future<Output = T> + 'static) -> Awaited<T> {
        let result = Awaited::default();
        let slot = result.clone();
        self.world.in_background(async move {
            slot.replace(Some(job.await));
        });
        result
    }

    fn join<T>(&mut self, result: Awaited<T>) -> Checked<T> {
        self.world
            .run_until("a job", |_| result.borrow().is_some())?;
        Ok(result.take().expect("it was just seen"))
    }

    fn spawn_step(&self, step: ImportStep) -> Awaited<Checked<Vec<String>>> {
        let mut operator = ImportOperator::new(&self.world.members, &self.pool);
        self.spawn(async move {
            let outcome = operator.attempt(step).await;
            outcome.map_err(|error| RunFailure::CallFailed(error.to_string()))
        })
    }

    /// The step must succeed at once, and with no warning.
    fn take(&mut self, step: ImportStep) -> Checked {
        let warnings = self.join(self.spawn_step(step))??;
        ensure(warnings.is_empty(), "a step gives no warning", warnings)
    }

    /// Takes the import to its end, and turns the old servers off.
    fn complete(&mut self) -> Checked {
        for step in [
            ImportStep::Copy(None),
            ImportStep::AwaitCopy,
            ImportStep::Finish,
        ] {
            self.take(step)?;
        }
        self.pool.turn_off();
        Ok(())
    }

    fn await_import(&mut self, what: &str, is_wanted: impl Fn(&ImportStatus) -> bool) -> Checked {
        let status = self.world.await_status(what, STEP_TIMEOUT, |status| {
            status.import.as_ref().is_some_and(&is_wanted)
        });
        status.map(drop)
    }

    fn expect_items(&mut self, survivors: Survivors) -> Checked {
        self.resting.check(&mut self.world, survivors)
    }

    fn ask(&mut self, request: &str) -> Checked<Vec<String>> {
        ask(&mut self.world, [request])
    }

    fn set(&mut self, key: &str, value: &str) -> Checked {
        let reply = self.ask(&format!("set {key} 0 0 {}\r\n{value}", value.len()))?;
        ensure_eq(reply, ["STORED"], "the item is stored")
    }

    fn get(&mut self, key: &str) -> Checked<Option<String>> {
        match &self.ask(&format!("gets {key}"))?[..] {
            [miss] if miss == "END" => Ok(None),
            [_, value, _] => Ok(Some(value.clone())),
            other => ensure(false, "a read is answered", other).map(|()| None),
        }
    }

    /// Faults between its holders then disturb no lease.
    fn followers_key(&mut self) -> Checked<PlacedKey> {
        let [leader, ..] = leader_first(&mut self.world)?;
        key_where(&mut self.world, |key| {
            key.primary != leader && key.backup != leader
        })
    }

    fn move_to_backup(&mut self, key: &PlacedKey) -> Checked {
        let (bucket, node) = (key.bucket, addr(key.backup));
        self.world.start_change(AdminCommand::Move { bucket, node })
    }

    fn crash_for_good(&mut self, machine: usize) {
        self.world.crash(machine);
        self.world.members.retain(|member| *member != machine);
    }
}

#[test]
fn a_silent_old_server_is_abandoned_and_never_read_again() {
    const ITEMS: usize = 60;
    assert_passes(|seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, ITEMS)?;
        let (lost, kept): (Vec<usize>, Vec<usize>) =
            (0..ITEMS).partition(|key| story.pool.server_of(&RestingItems::name(*key)) == 0);
        pausing::pause(OLD_SERVERS[0]);
        story.take(SLOWEST_COPY)?;
        story.await_import("the server to be abandoned", |import| {
            import.servers[0].state == OldServerState::Abandoned
        })?;
        // It first runs what it was sent while it was silent.
        pausing::resume(OLD_SERVERS[0]);
        story.world.run_for(SECOND)?;
        let bytes_read = story.pool.server(0).bytes_read();

        let written = RestingItems::name(lost[0]);
        for step in [SLOWEST_COPY, ImportStep::Rollback, ImportStep::Copy(None)] {
            story.take(step)?;
            story
                .resting
                .check_keys(&mut story.world, &lost[1..], Survivors::None)?;
            let value = format!("{step:?}");
            story.set(&written, &value)?;
            ensure_eq(story.get(&written)?, Some(value), "the server's keys work")?;
        }
        story.complete()?;
        let bytes_now = story.pool.server(0).bytes_read();
        ensure_eq(bytes_now, bytes_read, "an abandoned server is sent nothing")?;
        story
            .resting
            .check_keys(&mut story.world, &kept, Survivors::All)
    });
}

#[test]
fn one_node_that_is_cut_off_from_the_old_pool_abandons_nothing() {
    assert_passes(|seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, 60)?;
        story.take(SLOWEST_COPY)?;
        // The leader's own view must count for no more than another node's.
        let [leader, ..] = leader_first(&mut story.world)?;
        for server in OLD_SERVERS {
            story.world.sim.partition(host(leader), host(server));
        }
        let warning = format!("{} cannot reach the old server", addr(leader));
        story
            .world
            .await_status("a warning", STEP_TIMEOUT, |status| {
                status
                    .warnings
                    .iter()
                    .any(|text| text.starts_with(&warning))
            })?;
        story.world.run_for(3 * SECOND)?;
        for server in OLD_SERVERS {
            story.world.sim.repair(host(leader), host(server));
        }
        story.complete()?;
        story.expect_items(Survivors::All)
    });
}

#[test]
fn a_new_leader_goes_on_from_about_where_the_copy_was() {
    const ITEMS: usize = 300;
    const RATE: u32 = 50;
    assert_passes(|seed| {
        // The nodes evict most of what they pull, so a key that is sent twice is pulled twice.
        let spec = ClusterSpec {
            memory: [3000; MAX_NODES],
            ..FEW_BUCKETS
        };
        let story = &mut ImportStory::begin(seed, spec, ITEMS)?;
        story.take(ImportStep::Copy(Some(RATE)))?;
        story.await_import("most of the copy", |import| import.copied >= 220)?;
        let [leader, follower, _] = leader_first(&mut story.world)?;
        let held: usize = story
            .world
            .node(follower)
            .dump()
            .iter()
            .map(|(.., items)| items.len())
            .sum();
        ensure(held < 50, "a node holds few of the items", held)?;
        story.crash_for_good(leader);
        let pulled_before = story.pool.pulls().len();
        ensure(
            pulled_before < ITEMS,
            "the copy is under way",
            pulled_before,
        )?;
        story.take(ImportStep::AwaitCopy)?;

        let pulls = story.pool.pulls();
        let keys: BTreeSet<&String> = pulls.iter().map(|(_, key)| key).collect();
        ensure_eq(keys.len(), ITEMS, "every key is pulled")?;
        // Progress is committed each second, and only for whole parts.
        let repeated = pulls.len() - ITEMS;
        ensure(
            repeated <= RATE as usize * 3 / 2,
            "few keys are pulled twice",
            repeated,
        )
    });
}

#[test]
fn a_copy_keeps_to_its_rate() {
    // A batch has one key at the first rate, and several at the second.
    for rate in [30, 250] {
        assert_passes(|seed| {
            let items = 3 * rate as usize;
            let story = &mut ImportStory::begin(seed, FEW_BUCKETS, items)?;
            story.take(ImportStep::Copy(Some(rate)))?;
            story.take(ImportStep::AwaitCopy)?;
            let pulls = story.pool.pulls();
            ensure_eq(pulls.len(), items, "each key is pulled once")?;
            let took = pulls[items - 1].0 - pulls[0].0;
            let is_on_pace = took.abs_diff(3 * SECOND) < millis(300);
            ensure(is_on_pace, "the rate is kept to within 10%", (rate, took))
        });
    }
}

#[test]
fn a_bucket_that_loses_its_last_copy_is_copied_again() {
    assert_passes(|seed| {
        let spec = ClusterSpec {
            backups: 0,
            ..FEW_BUCKETS
        };
        let story = &mut ImportStory::begin(seed, spec, 60)?;
        story.take(ImportStep::Copy(None))?;
        story.await_import("the copy", |import| import.phase == ImportPhase::Copied)?;
        let [_, follower, _] = leader_first(&mut story.world)?;
        let buckets = story.world.node(follower).dump();
        let lost: usize = buckets.iter().map(|(.., items)| items.len()).sum();
        ensure(lost > 0, "the node has items", lost)?;
        story.crash_for_good(follower);
        story
            .world
            .await_status("buckets to be emptied", STEP_TIMEOUT, |status| {
                status.totals.emptied > 0
            })?;
        story.complete()?;
        ensure_eq(
            story.pool.pulls().len(),
            60 + lost,
            "only what was lost is pulled again",
        )?;
        story.expect_items(Survivors::All)
    });
}

/// Counts in one key until `is_stopping`, and always has requests in flight. Returns the replies to
/// each round of `add`, `incr` and `gets`, with the count alone for the last.
async fn count_without_pause(is_stopping: Rc<Cell<bool>>) -> io::Result<Vec<[String; 3]>> {
    const ROUND: &str = "add count 0 0 1\r\n0\r\nincr count 1\r\ngets count\r\n";
    const ROUNDS_IN_FLIGHT: usize = 6;
    let socket = Socket::connect(&addr(PROXIES[0])).await?;
    let mut lines = BufReader::new(socket).lines();
    let mut rounds = Vec::new();
    lines
        .get_mut()
        .write_all(ROUND.repeat(ROUNDS_IN_FLIGHT).as_bytes())
        .await?;
    while !is_stopping.get() {
        let mut line = async || lines.next_line().await.map(Option::unwrap_or_default);
        let mut round = [line().await?, line().await?, line().await?];
        if round[2].starts_with("VALUE") {
            round[2] = line().await?;
            line().await?;
        }
        rounds.push(round);
        lines.get_mut().write_all(ROUND.as_bytes()).await?;
    }
    Ok(rounds)
}

#[test]
fn pipelined_requests_keep_their_order_across_each_change_of_phase() {
    /// The replies of a round that show that there is no item.
    const MISSES: [&str; 3] = ["STORED", "NOT_FOUND", "END"];
    assert_passes(|seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, 0)?;
        let is_stopping = Rc::new(Cell::new(false));
        let counting = story.spawn(count_without_pause(is_stopping.clone()));
        for step in [ImportStep::Copy(None), ImportStep::Rollback] {
            story.world.run_for(millis(200))?;
            story.take(step)?;
        }
        story.complete()?;
        story.world.run_for(millis(200))?;
        is_stopping.set(true);

        let mut count: Option<u64> = None;
        let mut losses = 0;
        for round in story.join(counting)?? {
            for (request, reply) in round.iter().enumerate() {
                let is_miss = reply == MISSES[request];
                losses += usize::from(is_miss && count.take().is_some());
                let expected = match (request, &mut count) {
                    (0, None) => {
                        count = Some(0);
                        "STORED".to_owned()
                    }
                    (0, Some(_)) => "NOT_STORED".to_owned(),
                    (_, None) => MISSES[request].to_owned(),
                    (_, Some(count)) => {
                        *count += u64::from(request == 1);
                        count.to_string()
                    }
                };
                ensure_eq(reply, &expected, "each request sees the one before")?;
            }
        }
        ensure_eq(losses, 1, "only the rollback loses the count")
    });
}

#[test]
fn a_flush_reaches_the_items_that_are_not_copied_yet() {
    let script = |seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, 30)?;
        story.take(SLOWEST_COPY)?;
        ensure_eq(story.ask("flush_all")?, ["OK"], "the flush succeeds")?;
        story.expect_items(Survivors::None)
    };
    assert_passes(script);
    assert_catches(
        PlantedFault::SkipOldPoolFlush,
        RESTING_ITEMS_ARE_FLUSHED,
        script,
    );
}

#[test]
fn copied_items_go_with_a_delayed_flush_that_only_the_old_pool_was_sent() {
    let script = |seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, 30)?;
        story.pool.flush_after(story.world.now(), 8);
        story.complete()?;
        let copied = story.world.status()?.items;
        ensure(copied > 0, "items are copied before the flush", copied)?;
        story.world.run_for(8 * SECOND)?;
        story.expect_items(Survivors::None)
    };
    assert_passes(script);
    assert_catches(
        PlantedFault::IgnoreOldPoolFlush,
        RESTING_ITEMS_ARE_FLUSHED,
        script,
    );
}

#[test]
fn an_item_outlasts_a_crash_between_its_pull_and_a_write() {
    const IS_KEPT: &str = "the item is kept, with or without the write";
    let script = |seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, 0)?;
        let key = story.followers_key()?;
        story.take(ImportStep::Copy(None))?;
        story.take(ImportStep::AwaitCopy)?;
        // Stored after the listing, so that only the write can pull it.
        let server = story.pool.server_of(&key.name);
        let line = format!("set {} 0 0 1", key.name);
        story.pool.set(server, story.world.now(), &line, "a");

        story
            .world
            .sim
            .partition_oneway(host(key.primary), host(key.backup));
        story.spawn(exchange([format!("append {} 0 0 1\r\nb", key.name)]));
        story.world.run_for(millis(200))?;
        ensure_eq(story.pool.pulls().len(), 1, "the write pulls the item")?;
        story.crash_for_good(key.primary);
        story.world.run_for(5 * SECOND)?;
        let value = story.get(&key.name)?;
        ensure(matches!(value.as_deref(), Some("a" | "ab")), IS_KEPT, value)
    };
    assert_passes(script);
    assert_catches(PlantedFault::DeleteBeforeBackup, IS_KEPT, script);
}

#[test]
fn a_slow_relayed_write_is_not_overtaken_by_the_next_primarys_pull() {
    const IS_KEPT: &str = "the relayed write is kept";
    let script = |seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, 0)?;
        let key = story.followers_key()?;
        story.set(&key.name, "old")?;
        let server = host(OLD_SERVERS[story.pool.server_of(&key.name)]);
        // `copy` first watches the old servers for half a second.
        let copy = story.spawn_step(ImportStep::Copy(None));
        story.world.run_for(millis(400))?;
        story.world.sim.hold(host(key.primary), server.clone());
        let write = story.spawn(exchange([format!("set {} 0 0 3\r\nnew", key.name)]));
        story.world.run_for(millis(50))?;
        story.move_to_backup(&key)?;
        story.world.run_for(millis(400))?;
        let read = story.spawn(exchange([format!("gets {}", key.name)]));
        story.world.run_for(millis(150))?;
        story.world.sim.release(host(key.primary), server);

        ensure_eq(story.join(write)??, ["STORED"], "the write succeeds")?;
        ensure_eq(story.join(read)??.len(), 3, "the read is a hit")?;
        story.join(copy)??;
        ensure_eq(story.get(&key.name)?.as_deref(), Some("new"), IS_KEPT)
    };
    assert_passes(script);
    assert_catches(PlantedFault::HandOverDuringRelay, IS_KEPT, script);
}

#[test]
fn a_backup_drops_an_item_that_reaches_it_after_a_rollback() {
    const IS_NEW: &str = "the value from after the rollback is served";
    let script = |seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, 0)?;
        let key = story.followers_key()?;
        story.take(ImportStep::Copy(None))?;
        story.world.sim.hold(host(key.primary), host(key.backup));
        let write = story.spawn(exchange([format!("set {} 0 0 3\r\nold", key.name)]));
        story.world.run_for(millis(100))?;
        story.take(ImportStep::Rollback)?;
        story.world.sim.release(host(key.primary), host(key.backup));
        story.join(write)??;

        story.set(&key.name, "new")?;
        story.move_to_backup(&key)?;
        story.world.settle()?;
        story.complete()?;
        ensure_eq(story.get(&key.name)?.as_deref(), Some("new"), IS_NEW)
    };
    assert_passes(script);
    assert_catches(PlantedFault::KeepItemsAfterRollback, IS_NEW, script);
}

#[test]
fn a_slow_delete_of_an_old_copy_does_not_outlast_a_rollback() {
    const IS_KEPT: &str = "what is stored in the old pool after the rollback is kept";
    let script = |seed| {
        let story = &mut ImportStory::begin(seed, FEW_BUCKETS, 0)?;
        let key = story.followers_key()?;
        story.set(&key.name, "old")?;
        story.take(ImportStep::Copy(None))?;
        story.take(ImportStep::AwaitCopy)?;
        let server = story.pool.server_of(&key.name);
        let ends = [key.primary, OLD_SERVERS[server]].map(host);
        story.world.sim.hold(&*ends[0], &*ends[1]);
        let write = story.spawn(exchange([format!("add {} 0 0 5\r\nadded", key.name)]));
        story.world.run_for(millis(100))?;
        let rollback = story.spawn_step(ImportStep::Rollback);
        story.world.run_for(millis(400))?;
        // The delete arrives only once the rollback is seen to wait for it, or the item is stored.
        if rollback.borrow().is_none() {
            story.world.sim.release(&*ends[0], &*ends[1]);
        }
        story.join(rollback)??;
        let line = format!("set {} 0 0 3", key.name);
        story.pool.set(server, story.world.now(), &line, "new");
        story.world.sim.release(&*ends[0], &*ends[1]);
        story.join(write)??;
        ensure_eq(story.get(&key.name)?.as_deref(), Some("new"), IS_KEPT)
    };
    assert_passes(script);
    assert_catches(PlantedFault::RollBackDuringDelete, IS_KEPT, script);
}

#[test]
fn a_backup_that_has_not_heard_of_an_import_contradicts_no_relayed_write() {
    const IS_READ: &str = "a relayed write is read";
    let script = |seed| {
        // The proxy reads from machines 0 and 2 where it can.
        let spec = ClusterSpec {
            zones: 2,
            ..FEW_BUCKETS
        };
        let story = &mut ImportStory::prepare(seed, spec)?;
        let [leader, ..] = leader_first(&mut story.world)?;
        let (primary, backup) = (1, if leader == 0 { 2 } else { 0 });
        let key = key_where(&mut story.world, |key| {
            (key.primary, key.backup) == (primary, backup)
        })?;
        story.get(&key.name)?;
        let start = story.spawn_step(ImportStep::Start);
        let world = &mut story.world;
        let others = [primary, 2 - backup].map(host);
        world.run_until("the start", |world| world.node(leader).is_importing())?;
        for other in &others {
            world.sim.hold(&**other, host(backup));
        }
        world.run_until("the map", |world| world.node(primary).is_importing())?;
        let set = exchange([format!("set {} 0 0 1\r\nv", key.name)]);
        let get = exchange([format!("gets {}", key.name)]);
        let replies = story.spawn(async { io::Result::Ok([set.await?, get.await?].concat()) });
        story.world.run_for(millis(300))?;
        for other in &others {
            story.world.sim.release(&**other, host(backup));
        }
        story.join(start)??;
        let replies = story.join(replies)??;
        ensure(
            replies[0] == "STORED" && replies.contains(&"v".to_owned()),
            IS_READ,
            replies,
        )
    };
    assert_passes(script);
    assert_catches(PlantedFault::RelayBeforeReadersStop, IS_READ, script);
}
