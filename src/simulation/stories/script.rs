//! The steps that stories share, and the two ways to run a story.

use std::fmt::Display;
use std::io;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::cluster::rpc::AdminCommand;
use crate::cluster::status::MapView;
use crate::net::Socket;
use crate::placement::{Bucket, KeyHash};
use crate::simulation::failure::{Checked, RunFailure, ensure, ensure_eq};
use crate::simulation::hooks::PlantedFault;
use crate::simulation::machine::{PROXIES, addr, machine_at};
use crate::simulation::seeds::{assert_seeds_pass, chosen_seeds, find_catching_seed};
use crate::simulation::world::World;

pub const SECOND: Duration = Duration::from_secs(1);
/// For a step that should not have to wait out a probation or a stopped node.
pub const STEP_TIMEOUT: Duration = Duration::from_secs(30);
/// The expectation of [`expect_items`].
pub const ITEMS_ARE_SERVED: &str = "the stored items are served";
/// The expectation of [`store_items`].
pub const ITEMS_ARE_STORED: &str = "every item is stored";

const VALUE_LENGTH: usize = 1000;
/// Few enough to be answered within the proxy's timeout.
const MAX_PIPELINED: usize = 50;

#[track_caller]
pub fn assert_passes(story: impl Fn(u64) -> Checked) {
    assert_seeds_pass(chosen_seeds().unwrap_or(0..1), story);
}

/// With the fault planted, some seed of the story must break this expectation.
#[track_caller]
pub fn assert_catches(fault: PlantedFault, broken: &str, story: impl Fn(u64) -> Checked) {
    let is_expected = |failure: &RunFailure| matches!(failure, RunFailure::Unmet { expectation, .. } if *expectation == broken);
    find_catching_seed(fault, is_expected, story);
}

/// Sends requests through a proxy, and returns the lines of their replies.
pub fn ask(world: &mut World, requests: impl IntoIterator<Item: Display>) -> Checked<Vec<String>> {
    Ok(world.run_job(exchange(requests))??)
}

/// Sends one request through a proxy, and does not wait for the reply.
pub fn ask_in_background(world: &World, request: &str) {
    let job = exchange([request.to_owned()]);
    world.in_background(async {
        job.await.expect("the proxy is running");
    });
}

/// A job for the operator's host, which does as [`ask`].
pub fn exchange<R: IntoIterator<Item: Display>>(
    requests: R,
) -> LocalBoxFuture<'static, io::Result<Vec<String>>> {
    exchange_through(PROXIES[0], requests)
}

pub fn exchange_through<R: IntoIterator<Item: Display>>(
    proxy: usize,
    requests: R,
) -> LocalBoxFuture<'static, io::Result<Vec<String>>> {
    let requests: Vec<_> = requests
        .into_iter()
        .map(|request| format!("{request}\r\n"))
        .collect();
    Box::pin(async move {
        let socket = Socket::connect(&addr(proxy)).await?;
        let mut lines = BufReader::new(socket).lines();
        let mut replies = Vec::new();
        for batch in requests.chunks(MAX_PIPELINED) {
            let text = batch.concat() + "mn\r\n";
            lines.get_mut().write_all(text.as_bytes()).await?;
            while let Some(line) = lines.next_line().await?.filter(|line| line != "MN") {
                replies.push(line);
            }
        }
        Ok(replies)
    })
}

/// Stores the items that [`expect_items`] reads.
pub fn store_items(world: &mut World, count: usize) -> Checked {
    let value = "v".repeat(VALUE_LENGTH);
    let sets = (0..count).map(|key| format!("set k{key} 0 0 {VALUE_LENGTH}\r\n{value}"));
    let stored = ask(world, sets)?
        .into_iter()
        .filter(|reply| reply == "STORED");
    ensure_eq(stored.count(), count, ITEMS_ARE_STORED)
}

pub fn expect_items(world: &mut World, count: usize) -> Checked {
    let gets = (0..count).map(|key| format!("mg k{key}"));
    let hits = ask(world, gets)?.into_iter().filter(|reply| reply == "HD");
    ensure_eq(hits.count(), count, ITEMS_ARE_SERVED)
}

/// The members of a cluster of three, with the leader first. The founder does not always lead.
pub fn leader_first(world: &mut World) -> Checked<[usize; 3]> {
    let mut nodes = world.status()?.nodes;
    nodes.sort_by_key(|node| !node.leader);
    ensure(
        nodes.len() == 3 && nodes[0].leader,
        "one of three nodes leads",
        &nodes,
    )?;
    Ok([0, 1, 2].map(|place| machine_at(&nodes[place].addr)))
}

/// A key with no item, and the holders of its bucket.
pub struct PlacedKey {
    pub name: String,
    pub bucket: Bucket,
    pub primary: usize,
    pub backup: usize,
}

pub fn key_where(world: &mut World, is_wanted: impl Fn(&PlacedKey) -> bool) -> Checked<PlacedKey> {
    let map: MapView = world.admin(AdminCommand::Map)?;
    let found = (0..1000).find_map(|number| {
        let name = format!("key{number}");
        let hash = KeyHash::of(name.as_bytes());
        let view = map.buckets.iter().find(|view| view.bucket.holds(hash))?;
        let key = PlacedKey {
            name,
            bucket: view.bucket,
            primary: machine_at(view.primary.as_ref()?),
            backup: machine_at(view.backups.first()?),
        };
        is_wanted(&key).then_some(key)
    });
    Ok(found.expect("the two nodes share a bucket"))
}

/// Stops a node as SIGTERM does, and waits for it to exit.
pub fn stop(world: &mut World, machine: usize) -> Checked {
    world.terminate(machine);
    world.await_exit(machine)
}

pub fn weight(machine: usize, weight: f64) -> AdminCommand {
    let node = addr(machine);
    AdminCommand::Weight { node, weight }
}

/// Runs the simulation until its clock shows `time`.
pub fn run_to(world: &mut World, time: Duration) -> Checked {
    world.run_for(time - world.now())
}
