//! A listing of keys, while the buckets that it is in the middle of split, move and fail over.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::script::{SECOND, ask, assert_catches, assert_passes};
use crate::cluster::StateDir;
use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::MapView;
use crate::net::Socket;
use crate::placement::KeyHash;
use crate::simulation::failure::{Checked, ensure, ensure_eq};
use crate::simulation::hooks::PlantedFault;
use crate::simulation::machine::{PROXIES, addr, machine_at};
use crate::simulation::pausing;
use crate::simulation::world::{ClusterSpec, World};

/// With these keys' length, enough for about a dozen pages.
const KEYS: usize = 7000;
/// It is paused while the cluster changes. Other requests go through the other proxy.
const LISTING_PROXY: usize = PROXIES[1];
const EACH_ONCE: &str = "no key is listed twice";

/// The bucket is split when more nodes join, and each child starts from its cursor.
const ONE_BUCKET: ClusterSpec = ClusterSpec {
    nodes: 1,
    buckets: 1,
    ..ClusterSpec::THREE_NODES
};

fn key(number: usize) -> String {
    format!("{number:0200}")
}

fn store(world: &mut World, numbers: impl Iterator<Item = usize>) -> Checked {
    let sets = numbers.map(|number| format!("ms {} 1 q\r\nv", key(number)));
    let failures = ask(world, sets)?;
    ensure(failures.is_empty(), "every item is stored", failures)
}

/// The lines that a client has been sent for `lru_crawler mgdump`.
#[derive(Clone, Default)]
struct ListedLines(Rc<RefCell<Vec<String>>>);

impl ListedLines {
    fn request(world: &World) -> Self {
        let listed = Self::default();
        let received = listed.clone();
        world.in_background(async move {
            let socket = Socket::connect(&addr(LISTING_PROXY)).await;
            let mut socket = socket.expect("the proxy is running");
            let request = socket.write_all(b"lru_crawler mgdump hash\r\n");
            request.await.expect("the proxy is running");
            let mut lines = BufReader::new(socket).lines();
            while let Ok(Some(line)) = lines.next_line().await {
                received.0.borrow_mut().push(line);
            }
        });
        listed
    }

    fn count(&self) -> usize {
        self.0.borrow().len()
    }

    fn has_key(&self, key: &str) -> bool {
        self.0.borrow().contains(&format!("mg {key}"))
    }

    fn ending(&self) -> Option<String> {
        let last = self.0.borrow().last().cloned();
        last.filter(|line| line != "OK" && !line.starts_with("mg "))
    }

    /// Lets the listing bring some more keys, and then stops its proxy.
    fn advance(&self, world: &mut World) -> Checked {
        let before = self.count();
        pausing::resume(LISTING_PROXY);
        // The first page may be one that was on its way before the last change.
        world.run_until("more keys", |_| {
            self.count() > before + KEYS / 10 || self.ending().is_some()
        })?;
        pausing::pause(LISTING_PROXY);
        world.run_for(SECOND / 10)?;
        ensure_eq(self.ending(), None, "the listing is still under way")
    }

    fn await_ending(&self, world: &mut World) -> Checked<String> {
        pausing::resume(LISTING_PROXY);
        world.run_until("the listing's end", |_| self.ending().is_some())?;
        Ok(self.ending().expect("it was just seen"))
    }
}

/// The primary of some key that has yet to be listed, other than this machine.
fn primary_of_unlisted_key(
    world: &mut World,
    listed: &ListedLines,
    other_than: usize,
) -> Checked<usize> {
    let map: MapView = world.admin(AdminCommand::Map)?;
    let primary_of = |key: String| {
        let hash = KeyHash::of(key.as_bytes());
        let view = map.buckets.iter().find(|view| view.bucket.holds(hash))?;
        Some(machine_at(view.primary.as_ref()?))
    };
    let unlisted = (0..KEYS).map(key).filter(|key| !listed.has_key(key));
    let mut primaries = unlisted.filter_map(primary_of);
    let found = primaries.find(|primary| *primary != other_than);
    ensure(found.is_some(), "another node has unlisted keys", &map)?;
    Ok(found.expect("it was just seen"))
}

fn count_buckets(world: &mut World) -> Checked<usize> {
    Ok(world.admin::<MapView>(AdminCommand::Map)?.buckets.len())
}

fn start_listing(seed: u64) -> Checked<(World, ListedLines)> {
    let mut world = World::start(seed, ONE_BUCKET)?;
    world.run_for(SECOND)?;
    store(&mut world, 0..KEYS)?;
    let listed = ListedLines::request(&world);
    listed.advance(&mut world)?;
    Ok((world, listed))
}

#[test]
fn a_listing_has_each_key_once_across_a_move_a_failover_and_a_split() {
    let story = |seed| {
        let (mut world, listed) = start_listing(seed)?;
        let world = &mut world;

        ensure_eq(count_buckets(world)?, 1, "the listing is within a bucket")?;
        for _ in 0..2 {
            world.add_node(StateDir::in_memory());
        }
        world.settle()?;
        // The indexes grow under the listing too.
        store(world, KEYS..KEYS + 700)?;
        listed.advance(world)?;

        let before = count_buckets(world)?;
        let joined = primary_of_unlisted_key(world, &listed, 0)?;
        world.start_change(AdminCommand::SplitNode(addr(joined)))?;
        world.settle()?;
        let after = count_buckets(world)?;
        ensure(after > before, "the node's buckets have split", after)?;
        listed.advance(world)?;

        // The listing meets the dead node, and has to wait for the failover.
        let lost = primary_of_unlisted_key(world, &listed, joined)?;
        world.crash(lost);
        ensure_eq(listed.await_ending(world)?, "EN", "the listing succeeds")?;
        let lines = listed.0.borrow();
        let distinct: BTreeSet<_> = lines.iter().collect();
        ensure_eq(distinct.len(), lines.len(), EACH_ONCE)?;
        let is_listed = |number: &usize| distinct.contains(&format!("mg {}", key(*number)));
        let found = (0..KEYS).filter(is_listed).count();
        ensure_eq(found, KEYS, "every key that stayed is listed")
    };
    assert_passes(story);
    assert_catches(PlantedFault::RestartListingElsewhere, EACH_ONCE, story);
}

#[test]
fn a_listing_that_cannot_reach_its_keys_ends_with_an_error() {
    assert_passes(|seed| {
        let (mut world, listed) = start_listing(seed)?;
        world.crash(0);
        let crashed = world.now();
        let ending = listed.await_ending(&mut world)?;
        let names_the_node = ending.starts_with("SERVER_ERROR") && ending.contains(&addr(0));
        ensure(names_the_node, "the error names the node", ending)?;
        let waited = world.now() - crashed;
        let is_in_time = (Duration::from_secs(25)..Duration::from_secs(30)).contains(&waited);
        ensure(is_in_time, "it waits for a failover, and no longer", waited)
    });
}
