//! The simulated machines, and the levers on them: start, crash, pause, cut off, and give orders.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::sync::{Notify, mpsc};
use turmoil::Sim;

use super::clients::{self, Audience};
use super::history::CLIENTS;
use super::hooks;
use crate::cluster;
use crate::cluster::call::{AdminCommand, Call};
use crate::cluster::status::{ClusterStatus, NodeState};
use crate::cluster::{ControlClient, NodeProfile, StateDir, StopReason};
use crate::net::Listener;
use crate::net::peer::handshake::Hello;
use crate::node::{self, Node};
use crate::placement::NodeId;
use crate::proxy::{self, OnReadError, Proxy};
use crate::runtime::Workers;

pub const MACHINES: usize = 7;
pub const PROXIES: usize = 2;
pub const USUAL_LATENCY: Duration = Duration::from_millis(6);
const TICK: Duration = Duration::from_millis(4);
/// Longer than the longest probation that a run can earn.
const SETTLE_LIMIT: Duration = Duration::from_secs(200);

pub type Checked<T = ()> = Result<T, String>;

#[derive(Default)]
struct Machine {
    disk: StateDir,
    join: Vec<String>,
    node: Option<Rc<Node>>,
    terminate: Rc<Notify>,
    /// How its process ended by itself.
    exit: Option<StopReason>,
}

pub struct World {
    pub sim: Sim<'static>,
    pub audience: Rc<Audience>,
    pub backups: usize,
    /// These two are for the nodes that are added next.
    pub memory: usize,
    pub move_rate: u64,
    /// The machines that are members, or are joining.
    pub members: Vec<usize>,
    buckets: u32,
    machines: BTreeMap<usize, Rc<RefCell<Machine>>>,
    /// Futures for the operator's host to run.
    jobs: mpsc::UnboundedSender<LocalBoxFuture<'static, ()>>,
}

/// Machines are numbered nodes first, then proxies.
pub fn host(machine: usize) -> String {
    if machine < MACHINES {
        format!("node{machine}")
    } else {
        format!("proxy{}", machine - MACHINES)
    }
}

pub fn addr(machine: usize) -> String {
    format!("{}:11311", host(machine))
}

async fn listen(machine: usize) -> turmoil::Result<Listener> {
    Ok(Listener::bind(&addr(machine).parse()?).await?)
}

async fn run_node(
    number: usize,
    machine: Rc<RefCell<Machine>>,
    backups: usize,
    buckets: u32,
    (memory, move_rate): (usize, u64),
) -> turmoil::Result {
    let listener = listen(number).await?;
    let (disk, join, terminate) = {
        let machine = machine.borrow();
        (
            machine.disk.clone(),
            machine.join.clone(),
            machine.terminate.clone(),
        )
    };
    let profile = NodeProfile {
        addr: addr(number),
        zone: None,
        weight: 1.0,
        socket: None,
    };
    let cluster = cluster::Settings {
        credentials: Default::default(),
        profile,
        join,
        backups: Some(backups),
        buckets: Some(buckets),
        take: Vec::new(),
    };
    let settings = node::Settings {
        security: Default::default(),
        cluster,
        memory,
        max_item: 1 << 20,
        max_connections: 100,
        move_rate,
    };
    let node = Rc::new(Node::start(listener, settings, disk, Workers::here(2)));
    machine.borrow_mut().node = Some(node.clone());
    let exit = tokio::select! {
        biased;
        ending = node.ended() => ending,
        () = terminate.notified() => node.step_aside().map(|()| StopReason::Drained).await,
    };
    machine.borrow_mut().exit = Some(exit);
    std::future::pending().await
}

async fn run_proxy(number: usize, seeds: Vec<String>) -> turmoil::Result {
    let settings = proxy::Settings {
        cluster: seeds,
        timeout: Duration::from_secs(1),
        on_read_error: OnReadError::Error,
        max_item: 1 << 20,
        max_connections: 100,
        // Simulated time stands still while a task spins.
        busy_poll: Duration::ZERO,
    };
    let _proxy = Proxy::start(listen(number).await?, settings, &Workers::here(1));
    std::future::pending().await
}

impl World {
    pub fn new(seed: u64, backups: usize, buckets: u32) -> Self {
        hooks::reset();
        let mut sim = turmoil::Builder::new()
            .rng_seed(seed)
            .epoch(SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000))
            .simulation_duration(Duration::from_secs(3600))
            .tick_duration(TICK)
            .max_message_latency(USUAL_LATENCY)
            .tcp_capacity(4096)
            .enable_random_order()
            .build();
        let (jobs, mut queue) = mpsc::unbounded_channel();
        sim.client("operator", async move {
            while let Some(job) = queue.recv().await {
                tokio::task::spawn_local(job);
            }
            Ok(())
        });
        for proxy in MACHINES..MACHINES + PROXIES {
            sim.host(host(proxy), move || {
                hooks::as_process(Some(proxy), run_proxy(proxy, vec![addr(0)]))
            });
        }
        Self {
            sim,
            audience: Rc::default(),
            backups,
            memory: 1 << 30,
            // Copies are slow enough for faults to land in the middle of them.
            move_rate: 4000,
            members: Vec::new(),
            buckets,
            machines: BTreeMap::new(),
            jobs,
        }
    }

    /// Starts a new machine, which joins through the members, or founds the cluster if there are none.
    pub fn add_node(&mut self) {
        let (number, backups, buckets) = (self.machines.len(), self.backups, self.buckets);
        let machine = Rc::new(RefCell::new(Machine {
            join: self.members.iter().copied().map(addr).collect(),
            ..Machine::default()
        }));
        self.machines.insert(number, machine.clone());
        self.members.push(number);
        let limits = (self.memory, self.move_rate);
        self.sim.host(host(number), move || {
            hooks::as_process(
                Some(number),
                run_node(number, machine.clone(), backups, buckets, limits),
            )
        });
    }

    pub fn can_add_node(&self) -> bool {
        self.machines.len() < MACHINES
    }

    pub fn start_clients(&mut self) {
        for number in 0..CLIENTS {
            let running = clients::run(
                number,
                addr(MACHINES + number % PROXIES),
                self.audience.clone(),
            );
            self.in_background(
                running.map(|outcome| outcome.expect("a client's connection broke")),
            );
        }
    }

    pub fn crash(&mut self, number: usize) {
        self.sim.crash(host(number));
        self.machines[&number].borrow_mut().node = None;
    }

    pub fn terminate(&mut self, number: usize) {
        self.machines[&number].borrow().terminate.notify_one();
    }

    pub fn is_running(&self, number: usize) -> bool {
        self.machines[&number].borrow().node.is_some()
    }

    pub fn has_state(&self, number: usize) -> bool {
        self.machines[&number].borrow().disk.has_log()
    }

    pub fn id(&self, number: usize) -> Option<NodeId> {
        self.machines[&number]
            .borrow()
            .disk
            .identity()
            .map(|identity| identity.node)
    }

    pub fn copy_state(&self, number: usize) -> StateDir {
        self.machines[&number].borrow().disk.copy()
    }

    pub fn restart(&mut self, number: usize, keeps_state: bool) {
        let disk = if keeps_state {
            self.machines[&number].borrow().disk.clone()
        } else {
            StateDir::in_memory()
        };
        self.restore(number, disk);
    }

    /// Restarts a node on this state directory.
    pub fn restore(&mut self, number: usize, disk: StateDir) {
        self.crash(number);
        let join = self
            .members
            .iter()
            .copied()
            .filter(|member| *member != number)
            .map(addr)
            .collect();
        *self.machines[&number].borrow_mut() = Machine {
            disk,
            join,
            ..Machine::default()
        };
        self.sim.bounce(host(number));
    }

    fn step(&mut self) -> Checked {
        self.sim.step().map_err(|error| error.to_string())?;
        let exits: Vec<_> = self
            .machines
            .iter()
            .filter_map(|(number, machine)| Some((*number, machine.borrow_mut().exit.take()?)))
            .collect();
        for (number, exit) in exits {
            self.crash(number);
            // One that was drained while it was cut off learns only that it is out.
            if let StopReason::Failed(reason) = exit
                && self.members.contains(&number)
            {
                return Err(format!("{} exited: {reason}", host(number)));
            }
        }
        Ok(())
    }

    pub fn run_for(&mut self, duration: Duration) -> Checked {
        (0..duration.as_millis() / TICK.as_millis()).try_for_each(|_| self.step())
    }

    pub fn run_until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) -> Checked {
        let limit = self.sim.elapsed() + SETTLE_LIMIT;
        while !is_done(self) {
            if self.sim.elapsed() > limit {
                return Err(format!("gave up waiting for {what}"));
            }
            self.step()?;
        }
        Ok(())
    }

    /// Gives an order through any member, without waiting for its effect.
    pub fn order<T: serde::de::DeserializeOwned + Send + 'static>(
        &mut self,
        order: AdminCommand,
    ) -> Checked<Result<T, String>> {
        let through = addr(self.members[fastrand::usize(..self.members.len())]);
        self.run_job(async move {
            let call = Call::Admin {
                order,
                forwarded: false,
            };
            let answer = ControlClient::default()
                .call(
                    &through,
                    Hello::to(None, None),
                    &call,
                    Duration::from_secs(20),
                )
                .await;
            answer.map_err(|error| error.to_string())
        })
    }

    /// Starts a job on the operator's host.
    pub fn in_background(&self, job: impl Future<Output = ()> + 'static) {
        let _ = self.jobs.send(job.boxed_local());
    }

    /// Runs the simulation until a job on the operator's host is done.
    pub fn run_job<T: 'static>(&mut self, job: impl Future<Output = T> + 'static) -> Checked<T> {
        let answer = Rc::new(RefCell::new(None));
        let slot = answer.clone();
        self.in_background(job.map(move |done| *slot.borrow_mut() = Some(done)));
        self.run_until("an answer", |_| answer.borrow().is_some())?;
        Ok(answer.take().expect("it was just seen"))
    }

    pub fn node(&self, number: usize) -> Rc<Node> {
        self.machines[&number]
            .borrow()
            .node
            .clone()
            .expect("the node is running")
    }

    /// Waits until exactly the members are up, and settled.
    pub fn settle(&mut self) -> Checked<ClusterStatus> {
        let limit = self.sim.elapsed() + SETTLE_LIMIT;
        loop {
            let is_whole = |status: &ClusterStatus, members: usize| {
                status.nodes.len() == members
                    && status.nodes.iter().all(|node| node.state == NodeState::Up)
            };
            match self.order::<ClusterStatus>(AdminCommand::Status)? {
                Ok(status) if status.settled && is_whole(&status, self.members.len()) => {
                    return Ok(status);
                }
                last if self.sim.elapsed() > limit => {
                    return Err(format!("the cluster did not settle: {last:?}"));
                }
                _ => self.run_for(Duration::from_millis(200))?,
            }
        }
    }

    /// With no requests under way, every bucket must have one primary, and backups that equal it.
    pub fn compare_copies(&self) -> Checked {
        let mut copies = BTreeMap::<_, Vec<_>>::new();
        for (bucket, is_primary, items) in self
            .members
            .iter()
            .filter_map(|number| self.machines[number].borrow().node.clone())
            .flat_map(|node| node.dump())
        {
            copies.entry(bucket).or_default().push((is_primary, items));
        }
        if copies.len() < self.buckets as usize {
            return Err(format!("only {} buckets are held", copies.len()));
        }
        let is_wrong = |copies: &Vec<(bool, _)>| {
            copies.len() != 1 + self.backups
                || copies.iter().filter(|copy| copy.0).count() != 1
                || copies.iter().any(|copy| copy.1 != copies[0].1)
        };
        copies
            .iter()
            .find(|(_, copies)| is_wrong(copies))
            .map_or(Ok(()), |(bucket, copies)| {
                Err(format!("the copies of {bucket} differ: {copies:?}"))
            })
    }
}
