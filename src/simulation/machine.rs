//! The simulated machines, and the node or proxy process that each runs. Machines are numbered from
//! 0: nodes first, then proxies, and then the old servers of an import.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;

use crate::cluster::{self, NodeProfile, StateDir, StopReason};
use crate::config::{Backend, Config};
use crate::net::{Listener, Security};
use crate::node::{self, Node};
use crate::proxy::{OnReadError, Proxy};
use crate::runtime::Workers;

pub const MAX_NODES: usize = 7;
pub const PROXIES: [usize; 2] = [MAX_NODES, MAX_NODES + 1];
pub const OLD_SERVERS: [usize; 3] = [MAX_NODES + 2, MAX_NODES + 3, MAX_NODES + 4];
/// The simulated time that each host runs for before the next has its turn.
pub const TICK: Duration = Duration::from_millis(4);
/// The longest that a message takes, usually and in a slow network.
pub const MAX_USUAL_LATENCY: Duration = Duration::from_millis(6);
pub const MAX_SLOW_LATENCY: Duration = Duration::from_millis(150);

const MAX_ITEM: usize = 1 << 20;
const MAX_CONNECTIONS: usize = 100;

/// The flags that a node is started with.
#[derive(Clone, Copy)]
pub struct NodeFlags {
    pub backups: usize,
    pub buckets: u32,
    pub memory: usize,
    pub move_rate: u64,
    pub lease: Option<u64>,
    pub zones: usize,
}

/// The flags that a proxy is started with.
#[derive(Clone, Copy)]
pub struct ProxyFlags {
    pub zones: usize,
    pub replay_deletes: Duration,
}

/// Nodes take the zones in turn, and so do proxies.
fn zone(turn: usize, zones: usize) -> Option<String> {
    Some(format!("zone{}", turn.checked_rem(zones)?))
}

/// What a node's process and the world that controls it both reach.
#[derive(Default)]
pub struct NodeMachine {
    pub disk: StateDir,
    pub join: Vec<String>,
    pub restarts: u32,
    /// Set while the process runs.
    pub node: Option<Rc<Node>>,
    pub sigterm: Rc<Notify>,
    /// Set when the process has ended by itself.
    pub exit: Option<StopReason>,
}

pub fn host(machine: usize) -> String {
    if let Some(server) = machine.checked_sub(OLD_SERVERS[0]) {
        return format!("old{server}");
    }
    match machine.checked_sub(MAX_NODES) {
        None => format!("node{machine}"),
        Some(proxy) => format!("proxy{proxy}"),
    }
}

pub fn addr(machine: usize) -> String {
    format!("{}:11311", host(machine))
}

/// The node machine that has this address.
pub fn machine_at(address: &str) -> usize {
    let found = (0..MAX_NODES).find(|machine| addr(*machine) == address);
    found.expect("the address is a node's")
}

async fn listen(machine: usize) -> turmoil::Result<Listener> {
    Ok(Listener::bind(&addr(machine).parse()?).await?)
}

pub async fn run_node(
    number: usize,
    machine: Rc<RefCell<NodeMachine>>,
    flags: NodeFlags,
) -> turmoil::Result {
    let listener = listen(number).await?;
    let profile = NodeProfile {
        addr: addr(number),
        zone: zone(number, flags.zones),
        weight: 1.0,
        socket: None,
    };
    let cluster = cluster::Settings {
        credentials: Default::default(),
        profile,
        join: machine.borrow().join.clone(),
        min_founders: 1,
        backups: Some(flags.backups),
        buckets: Some(flags.buckets),
        lease: flags.lease,
        take: Vec::new(),
    };
    let settings = node::Settings {
        security: Default::default(),
        cluster,
        memory: flags.memory,
        max_item: MAX_ITEM,
        max_connections: MAX_CONNECTIONS,
        move_rate: flags.move_rate,
    };
    let disk = machine.borrow().disk.clone();
    let sigterm = machine.borrow().sigterm.clone();
    let node = Rc::new(Node::start(listener, settings, disk, Workers::here(2)));
    machine.borrow_mut().node = Some(node.clone());
    let exit = tokio::select! {
        biased;
        reason = node.ended() => reason,
        () = sigterm.notified() => {
            node.shut_down().await;
            StopReason::Drained
        }
    };
    machine.borrow_mut().exit = Some(exit);
    // The world sees the exit after this tick, and ends the process's other tasks.
    std::future::pending().await
}

pub async fn run_proxy(number: usize, flags: ProxyFlags) -> turmoil::Result {
    let mut config = Config::single(addr(number).parse()?, Backend::cluster(&[addr(0)])?);
    config.pools[0].on_read_error = OnReadError::Error;
    config.max_item_size = MAX_ITEM;
    config.max_connections = MAX_CONNECTIONS;
    // Simulated time stands still while a task spins.
    config.busy_poll = Duration::ZERO;
    config.zone = zone(number - PROXIES[0], flags.zones);
    config.replay_deletes = flags.replay_deletes;
    let listeners = vec![listen(number).await?];
    let _proxy = Proxy::serve(config, listeners, &Security::default(), &Workers::here(1));
    std::future::pending().await
}
