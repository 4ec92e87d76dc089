//! A simulated cluster with two proxies, and the controls over it: run it for a time, start and
//! stop its nodes, and send it an operator's commands.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use turmoil::Sim;

use super::checker::{self, BucketCopy, NodeSample, TimeRange, TransitionLog};
use super::failure::{Checked, RunFailure, ensure};
use super::hooks::{self, Clocks};
use super::machine::{
    MAX_NODES, MAX_USUAL_LATENCY, NodeFlags, NodeMachine, PROXIES, ProxyFlags, TICK, addr, host,
    run_node, run_proxy,
};
use super::{crashing, pausing};
use crate::cluster::rpc::{AdminCommand, Call};
use crate::cluster::status::{ClusterStatus, NodeState, PlannedStep};
use crate::cluster::{ControlClient, StateDir, StopReason};
use crate::net::peer::handshake::Hello;
use crate::node::Node;
use crate::placement::NodeId;

/// Longer than the longest probation that a run can earn.
const WAIT_TIMEOUT: Duration = Duration::from_secs(200);
const CALL_TIMEOUT: Duration = Duration::from_secs(20);
const STATUS_INTERVAL: Duration = Duration::from_millis(200);

/// The cluster that a world starts with.
#[derive(Clone, Debug)]
pub struct ClusterSpec {
    pub nodes: usize,
    pub backups: usize,
    pub buckets: u32,
    /// By machine.
    pub memory: [usize; MAX_NODES],
    /// Bytes a second for filling a backup, or 0 for no limit.
    pub move_rate: u64,
    /// In milliseconds, unless it is the default.
    pub lease: Option<u64>,
    /// With any, each proxy reads from the backups in its own.
    pub zones: usize,
    pub replay_deletes: Duration,
    pub clocks: Clocks,
    /// How long each piece of work on the map takes.
    pub offloaded_work: Duration,
}

impl ClusterSpec {
    pub const THREE_NODES: Self = Self {
        nodes: 3,
        backups: 1,
        buckets: 64,
        memory: [1 << 30; MAX_NODES],
        move_rate: 0,
        lease: None,
        zones: 0,
        replay_deletes: Duration::ZERO,
        clocks: Clocks::Differ,
        offloaded_work: Duration::ZERO,
    };
}

pub struct World {
    pub sim: Sim<'static>,
    /// The machines that should be members. Commands are sent through them.
    pub members: Vec<usize>,
    /// Whether a fault is keeping messages between nodes from arriving.
    pub has_network_fault: bool,
    /// Kept up to date while it is set.
    pub transitions: Option<TransitionLog>,
    /// The machines of an import's old pool.
    pub old_servers: &'static [usize],
    /// When faults held up messages or processes.
    pub stalls: Vec<TimeRange>,
    spec: ClusterSpec,
    machines: Vec<Rc<RefCell<NodeMachine>>>,
    /// Futures to run on the operator's host, which no fault reaches.
    jobs: mpsc::UnboundedSender<LocalBoxFuture<'static, ()>>,
}

impl World {
    /// Starts the cluster and waits for it to settle. Machine 0 founds it.
    pub fn start(seed: u64, spec: ClusterSpec) -> Checked<Self> {
        fastrand::seed(seed);
        hooks::reset(spec.clocks);
        hooks::set_offloaded_work(spec.offloaded_work);
        let mut sim = turmoil::Builder::new()
            .rng_seed(seed)
            .epoch(SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000))
            .simulation_duration(Duration::from_secs(3600))
            .tick_duration(TICK)
            .max_message_latency(MAX_USUAL_LATENCY)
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
        let flags = ProxyFlags {
            zones: spec.zones,
            replay_deletes: spec.replay_deletes,
        };
        for proxy in PROXIES {
            sim.host(host(proxy), move || {
                pausing::as_process(proxy, run_proxy(proxy, flags))
            });
        }
        let mut world = Self {
            sim,
            members: Vec::new(),
            has_network_fault: false,
            transitions: None,
            old_servers: &[],
            stalls: Vec::new(),
            spec,
            machines: Vec::new(),
            jobs,
        };
        for _ in 0..world.spec.nodes {
            world.add_node(StateDir::in_memory());
        }
        world.settle()?;
        Ok(world)
    }

    pub fn now(&self) -> Duration {
        self.sim.elapsed()
    }

    pub fn backups(&self) -> usize {
        self.spec.backups
    }

    pub fn clocks(&self) -> Clocks {
        self.spec.clocks
    }

    pub fn can_add_node(&self) -> bool {
        self.machines.len() < MAX_NODES
    }

    /// Starts a node on a new machine, and returns that machine. The node joins through the
    /// members, or founds the cluster if there are none.
    pub fn add_node(&mut self, disk: StateDir) -> usize {
        let number = self.machines.len();
        let machine = Rc::new(RefCell::new(NodeMachine {
            disk,
            join: self.peers_of(number).into_iter().map(addr).collect(),
            ..NodeMachine::default()
        }));
        self.machines.push(machine.clone());
        self.members.push(number);
        let flags = NodeFlags {
            backups: self.spec.backups,
            buckets: self.spec.buckets,
            memory: self.spec.memory[number],
            move_rate: self.spec.move_rate,
            lease: self.spec.lease,
            zones: self.spec.zones,
        };
        self.sim.host(host(number), move || {
            pausing::as_process(number, run_node(number, machine.clone(), flags))
        });
        number
    }

    /// The members other than this machine.
    pub fn peers_of(&self, machine: usize) -> Vec<usize> {
        let members = self.members.iter().copied();
        members.filter(|member| *member != machine).collect()
    }

    pub fn crash(&mut self, machine: usize) {
        crashing::in_order(|| self.sim.crash(host(machine)));
        self.machines[machine].borrow_mut().node = None;
    }

    /// Asks a node to stop as SIGTERM does, without waiting for it.
    pub fn terminate(&mut self, machine: usize) {
        self.machines[machine].borrow().sigterm.notify_one();
    }

    pub fn await_exit(&mut self, machine: usize) -> Checked {
        self.run_until("a node to exit", |world| !world.is_running(machine))
    }

    /// Crashes the node if it is running, and starts it again on its state directory.
    pub fn restart(&mut self, machine: usize) {
        let disk = self.machines[machine].borrow().disk.clone();
        self.restart_on(machine, disk);
    }

    /// Crashes the node if it is running, and starts it again on another state directory.
    pub fn restart_on(&mut self, machine: usize, disk: StateDir) {
        self.crash(machine);
        let restarts = self.machines[machine].borrow().restarts + 1;
        *self.machines[machine].borrow_mut() = NodeMachine {
            disk,
            join: self.peers_of(machine).into_iter().map(addr).collect(),
            restarts,
            ..NodeMachine::default()
        };
        self.sim.bounce(host(machine));
    }

    pub fn is_running(&self, machine: usize) -> bool {
        self.machines[machine].borrow().node.is_some()
    }

    pub fn node(&self, machine: usize) -> Rc<Node> {
        let node = self.machines[machine].borrow().node.clone();
        node.expect("the node is running")
    }

    pub fn node_id(&self, machine: usize) -> Option<NodeId> {
        let identity = self.machines[machine].borrow().disk.identity();
        identity.map(|identity| identity.node)
    }

    pub fn has_state(&self, machine: usize) -> bool {
        self.machines[machine].borrow().disk.has_log()
    }

    pub fn copy_state(&self, machine: usize) -> StateDir {
        self.machines[machine].borrow().disk.copy()
    }

    fn tick(&mut self) -> Checked {
        self.sim
            .step()
            .map_err(|error| RunFailure::Host(error.to_string()))?;
        for machine in 0..self.machines.len() {
            let Some(exit) = self.machines[machine].borrow_mut().exit.take() else {
                continue;
            };
            self.crash(machine);
            // A node that was drained while it was cut off rightly exits with an error.
            if let StopReason::Failed(reason) = exit
                && self.members.contains(&machine)
            {
                let reason = reason.to_string();
                return Err(RunFailure::NodeExited { machine, reason });
            }
        }
        let now = self.now();
        if let Some(transitions) = &mut self.transitions
            && transitions.is_sample_due(now)
        {
            transitions.add_sample(now, &sample(&self.machines), !self.has_network_fault);
        }
        Ok(())
    }

    pub fn run_for(&mut self, duration: Duration) -> Checked {
        for _ in 0..duration.as_millis() / TICK.as_millis() {
            self.tick()?;
        }
        Ok(())
    }

    pub fn run_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) -> Checked {
        let deadline = self.now() + WAIT_TIMEOUT;
        while !is_done(self) {
            if self.now() > deadline {
                return Err(RunFailure::TimedOut(what.to_owned()));
            }
            self.tick()?;
        }
        Ok(())
    }

    /// Starts a job on the operator's host.
    pub fn in_background(&self, job: impl Future<Output = ()> + 'static) {
        let sent = self.jobs.send(job.boxed_local());
        assert!(sent.is_ok(), "the operator's host has stopped");
    }

    /// Runs the simulation until a job on the operator's host is done.
    pub fn run_job<T: 'static>(&mut self, job: impl Future<Output = T> + 'static) -> Checked<T> {
        let answer = Rc::new(RefCell::new(None));
        let slot = answer.clone();
        self.in_background(job.map(move |done| *slot.borrow_mut() = Some(done)));
        self.run_until("an answer", |_| answer.borrow().is_some())?;
        Ok(answer.take().expect("it was just seen"))
    }

    /// Sends an operator's command through this machine, and returns the answer.
    pub fn admin_through<T>(&mut self, machine: usize, command: AdminCommand) -> Checked<T>
    where
        T: DeserializeOwned + Send + 'static,
    {
        self.run_job(call_admin(machine, command))?
    }

    /// Sends an operator's command through a random member that is running, if any is.
    pub fn admin<T: DeserializeOwned + Send + 'static>(
        &mut self,
        command: AdminCommand,
    ) -> Checked<T> {
        let mut members = self.members.clone();
        members.retain(|member| self.is_running(*member));
        let machine = fastrand::choice(members).unwrap_or(self.members[0]);
        self.admin_through(machine, command)
    }

    /// Starts a planned change, without waiting for it to finish.
    pub fn start_change(&mut self, command: AdminCommand) -> Checked {
        self.admin::<Vec<PlannedStep>>(command).map(drop)
    }

    pub fn status(&mut self) -> Checked<ClusterStatus> {
        self.admin(AdminCommand::Status)
    }

    pub fn await_status(
        &mut self,
        what: &str,
        timeout: Duration,
        is_wanted: impl Fn(&ClusterStatus) -> bool,
    ) -> Checked<ClusterStatus> {
        let deadline = self.now() + timeout;
        loop {
            match self.status() {
                Ok(status) if is_wanted(&status) => return Ok(status),
                last @ (Ok(_) | Err(RunFailure::CallFailed(_))) => {
                    if self.now() > deadline {
                        return Err(RunFailure::TimedOut(format!("{what}: {last:?}")));
                    }
                }
                Err(failure) => return Err(failure),
            }
            self.run_for(STATUS_INTERVAL)?;
        }
    }

    /// Waits until exactly the members are up, and the cluster is settled.
    pub fn settle(&mut self) -> Checked<ClusterStatus> {
        let members = self.members.len();
        self.await_status("the cluster to settle", WAIT_TIMEOUT, |status| {
            let are_all_up = status.nodes.iter().all(|node| node.state == NodeState::Up);
            status.settled && status.nodes.len() == members && are_all_up
        })
    }

    /// How many items this node has evicted from its backups by itself, since it started.
    pub fn backup_evictions(&mut self, machine: usize) -> Checked<u64> {
        let stats: BTreeMap<String, u64> =
            Vec::into_iter(self.run_job(call(machine, Call::Stats))??).collect();
        Ok(stats["hashmask_backup_evictions"])
    }

    /// With no write under way, every bucket must have one primary, and backups that follow it.
    pub fn compare_copies(&mut self) -> Checked {
        let mut backup_evictions = Vec::new();
        for member in self.members.clone() {
            backup_evictions.push((member, self.backup_evictions(member)?));
        }
        let mut copies = BTreeMap::<_, Vec<_>>::new();
        for (member, evictions) in backup_evictions {
            for (bucket, is_primary, items) in self.node(member).dump() {
                let may_lack_items = evictions > 0;
                copies.entry(bucket).or_default().push(BucketCopy {
                    is_primary,
                    may_lack_items,
                    items,
                });
            }
        }
        let held: f64 = copies.keys().map(|bucket| bucket.share()).sum();
        ensure(
            (held - 1.0).abs() < 1e-9,
            "the buckets cover every key once",
            held,
        )?;
        for (bucket, copies) in copies {
            checker::compare_copies(bucket, &copies, self.spec.backups)?;
        }
        Ok(())
    }
}

fn sample(machines: &[Rc<RefCell<NodeMachine>>]) -> Vec<NodeSample> {
    let mut samples = Vec::new();
    for (number, machine) in machines.iter().enumerate() {
        let machine = machine.borrow();
        let Some(node) = &machine.node else { continue };
        samples.push(NodeSample {
            process: (number, machine.restarts),
            is_paused: pausing::is_paused(number),
            primary_buckets: node.primary_buckets(),
        });
    }
    samples
}

/// A job for the operator's host, which sends a command through this machine.
pub async fn call_admin<T>(machine: usize, order: AdminCommand) -> Checked<T>
where
    T: DeserializeOwned + Send + 'static,
{
    let forwarded = false;
    call(machine, Call::Admin { order, forwarded }).await
}

async fn call<T: DeserializeOwned + Send + 'static>(machine: usize, call: Call) -> Checked<T> {
    ControlClient::default()
        .call(&addr(machine), Hello::to(None, None), &call, CALL_TIMEOUT)
        .await
        .map_err(|error| RunFailure::CallFailed(error.to_string()))
}
