//! Starts a node: builds its parts, gives each the others that it needs, and spawns their tasks.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::background::BackgroundTasks;
use super::bucket::{SharedLayout, Splitter, Storage};
use super::command::{CommandRunner, Flusher, KeyLister};
use super::connection::{Dispatcher, Notifier, WorkerQueues};
use super::counters::NodeCounters;
use super::import::{BackgroundPulls, Importer};
use super::local_node::NodeForAgent;
use super::maintenance::Maintenance;
use super::memory::{Evictor, MemorySweeper};
use super::metrics::NodeMetrics;
use super::progress::{ProgressQueue, ProgressReporter};
use super::reconcile::Reconciler;
use super::replication::{
    Copier, FenceLifter, IncomingStreams, RecordApplier, Replicator, StreamOpener,
};
use super::stats::NodeStats;
use super::stream::Outboxes;
use super::tokens::CasTokens;
use super::worker::{self, WorkerDependencies};
use crate::cluster::{self, Agent, AgentExit, Lease, StateDir, StopReason};
use crate::metrics::Measured;
use crate::net::accept::Admission;
use crate::net::buffer::Budget;
use crate::net::{Listener, Security};
use crate::placement::NodeId;
use crate::runtime::{self, Task, Workers};
use crate::store::Mixer;

#[derive(Clone, Debug)]
pub struct Settings {
    pub cluster: cluster::Settings,
    pub memory: usize,
    pub max_item: usize,
    pub max_connections: usize,
    /// Bytes a second for filling new backups, or 0 for no limit.
    pub move_rate: u64,
    pub security: Security,
}

/// A running node. Dropping it stops the node, as a crash would.
pub struct Node {
    parts: NodeParts,
    addr: String,
    /// The agent is replaced if the node has to join again under a new id.
    agent: Arc<ArcSwap<Agent>>,
    stop_reason: watch::Receiver<Option<StopReason>>,
    _tasks: Vec<Task>,
}

impl Node {
    /// The calling thread becomes the control thread, which runs consensus and accepts connections.
    /// `workers` carry the items.
    pub fn start(
        listener: Listener,
        mut settings: Settings,
        disk: StateDir,
        workers: Workers,
    ) -> Self {
        if let Ok(listening) = listener.address() {
            settings.cluster.profile.listen_on(&listening);
        }
        let id = Agent::node_id(&disk);
        let (progress, progress_queue) = ProgressReporter::channel();
        let parts = NodeParts::new(id, &settings, &workers, progress);
        let flusher = Arc::new(parts.flusher());
        let stats = Arc::new(parts.stats(&settings.security));
        let importer = Importer::new(parts.runner());

        let local_node = Arc::new(NodeForAgent {
            reconciler: parts.reconciler(&settings, &workers),
            notifier: parts.notifier.clone(),
            flusher: flusher.clone(),
            lister: KeyLister {
                layout: parts.layout.clone(),
                storage: parts.storage.clone(),
                lease: parts.lease.clone(),
            },
            importer: importer.clone(),
            pulls: BackgroundPulls::new(importer.clone(), workers.clone()),
            stats: stats.clone(),
            layout: parts.layout.clone(),
            storage: parts.storage.clone(),
            counters: parts.counters.clone(),
        });
        let agent = Agent::new(id, settings.cluster, disk, local_node, parts.lease.clone());
        let addr = agent.addr().to_owned();
        let agent = Arc::new(ArcSwap::new(agent));

        let mut tasks = vec![workers.spawn(parts.maintenance().run())];
        let dependencies = Arc::new(WorkerDependencies {
            runner: parts.runner(),
            importer,
            flusher,
            stats,
            layout: parts.layout.clone(),
            counters: parts.counters.clone(),
            notifier: parts.notifier.clone(),
            budget: parts.budget.clone(),
            timeouts: settings.security.timeouts,
        });
        let mut queues = WorkerQueues::default();
        for index in 0..workers.count() {
            let worker = worker::run(dependencies.clone(), index, queues.add_worker());
            tasks.push(workers.spawn_on(index, worker));
        }

        let dispatcher = Dispatcher::new(
            settings.security,
            parts.admission.clone(),
            settings.max_item,
            agent.clone(),
            workers,
            queues,
            parts.incoming_streams(),
        );
        let accepting = dispatcher.run(listener);
        #[cfg(test)]
        let accepting = crate::simulation::blockable(accepting);
        tasks.push(runtime::spawn(accepting));

        let (stopped, stop_reason) = watch::channel(None);
        tasks.push(runtime::spawn(run_agent(
            agent.clone(),
            progress_queue,
            stopped,
        )));
        Self {
            parts,
            addr,
            agent,
            stop_reason,
            _tasks: tasks,
        }
    }

    /// Waits until the node is drained or cannot go on.
    pub async fn ended(&self) -> StopReason {
        let mut stop_reason = self.stop_reason.clone();
        let reason = stop_reason.wait_for(Option::is_some).await;
        let reason = reason.ok().and_then(|reason| reason.clone());
        reason.unwrap_or_else(|| StopReason::Failed("the node's agent stopped".to_owned()))
    }

    /// Hands the node's buckets to their backups. The node can then be dropped without a client
    /// noticing.
    pub async fn shut_down(&self) {
        self.agent.load_full().shut_down().await;
    }

    pub fn metrics(&self) -> Arc<dyn Measured> {
        let parts = &self.parts;
        Arc::new(NodeMetrics {
            addr: self.addr.clone(),
            layout: parts.layout.clone(),
            storage: parts.storage.clone(),
            lease: parts.lease.clone(),
            outboxes: parts.outboxes.clone(),
            counters: parts.counters.clone(),
            admission: parts.admission.clone(),
            budget: parts.budget.clone(),
        })
    }
}

/// For the simulation.
#[cfg(test)]
impl Node {
    pub fn lease_lapses(&self) -> u64 {
        self.parts.lease.past_lapses()
    }

    pub fn is_importing(&self) -> bool {
        !self.parts.layout.load().import().is_off()
    }

    pub fn backup_reads(&self) -> u64 {
        let count = &self.parts.counters.backup_reads;
        count.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Skips ahead to the end of the node's range of CAS tokens.
    pub fn use_up_tokens(&self) {
        self.parts.tokens.use_up();
    }

    pub fn primary_buckets(&self) -> Vec<crate::placement::Bucket> {
        super::inspect::primary_buckets(&self.parts.layout.load())
    }

    /// Each bucket that the node holds, whether as its primary, and its items.
    pub fn dump(&self) -> Vec<(crate::placement::Bucket, bool, super::inspect::ItemDump)> {
        super::inspect::dump(&self.parts.layout.load())
    }
}

async fn run_agent(
    agent: Arc<ArcSwap<Agent>>,
    mut progress: ProgressQueue,
    stopped: watch::Sender<Option<StopReason>>,
) {
    let reason = loop {
        match agent.load_full().run(&mut progress).await {
            AgentExit::Ended(reason) => break reason,
            AgentExit::Replaced(next) => agent.store(next),
        }
    };
    stopped.send_replace(Some(reason));
}

/// The parts that several others use. Only this file sees them all.
struct NodeParts {
    layout: Arc<SharedLayout>,
    storage: Arc<Storage>,
    tokens: Arc<CasTokens>,
    evictor: Arc<Evictor>,
    outboxes: Arc<Outboxes>,
    background: Arc<BackgroundTasks>,
    lease: Arc<Lease>,
    progress: ProgressReporter,
    notifier: Arc<Notifier>,
    counters: Arc<NodeCounters>,
    admission: Arc<Admission>,
    budget: Arc<Budget>,
}

impl NodeParts {
    fn new(id: NodeId, settings: &Settings, workers: &Workers, progress: ProgressReporter) -> Self {
        let mixer = Mixer([runtime::random(), runtime::random()]);
        let storage = Arc::new(Storage::new(settings.memory, settings.max_item, mixer));
        let tokens = Arc::<CasTokens>::default();
        Self {
            layout: Arc::new(SharedLayout::new(id)),
            evictor: Arc::new(Evictor::new(storage.clone(), tokens.clone())),
            storage,
            tokens,
            outboxes: Arc::default(),
            background: Arc::new(BackgroundTasks::new(workers.clone())),
            lease: Arc::default(),
            progress,
            notifier: Arc::default(),
            counters: Arc::new(NodeCounters::new(workers.count())),
            admission: Admission::new(settings.max_connections, settings.security.timeouts),
            budget: Arc::default(),
        }
    }

    fn runner(&self) -> CommandRunner {
        CommandRunner {
            layout: self.layout.clone(),
            storage: self.storage.clone(),
            tokens: self.tokens.clone(),
            evictor: self.evictor.clone(),
            lease: self.lease.clone(),
            counters: self.counters.clone(),
        }
    }

    fn flusher(&self) -> Flusher {
        Flusher::new(
            self.layout.clone(),
            self.storage.clone(),
            self.lease.clone(),
            self.counters.clone(),
        )
    }

    fn stats(&self, security: &Security) -> NodeStats {
        NodeStats::new(
            self.layout.clone(),
            self.storage.clone(),
            self.counters.clone(),
            self.admission.clone(),
            security,
        )
    }

    fn maintenance(&self) -> Maintenance {
        Maintenance::new(
            self.layout.clone(),
            self.storage.clone(),
            MemorySweeper::new(self.storage.clone(), self.background.clone()),
            self.evictor.clone(),
            self.tokens.clone(),
            self.outboxes.clone(),
            self.progress.clone(),
        )
    }

    fn incoming_streams(&self) -> IncomingStreams {
        let applier = RecordApplier::new(self.storage.clone(), self.evictor.clone());
        IncomingStreams::new(self.layout.clone(), applier)
    }

    fn reconciler(&self, settings: &Settings, workers: &Workers) -> Reconciler {
        let credentials = &settings.security.credentials;
        let opener = Arc::new(StreamOpener {
            workers: workers.clone(),
            credentials: credentials.clone(),
            lease: self.lease.clone(),
            progress: self.progress.clone(),
            layout: self.layout.clone(),
            storage: self.storage.clone(),
            outboxes: self.outboxes.clone(),
        });
        let lifter = FenceLifter::new(
            self.layout.clone(),
            self.outboxes.clone(),
            workers.clone(),
            credentials.clone(),
        );
        let copier = Copier::new(
            self.background.clone(),
            self.counters.clone(),
            settings.move_rate,
        );
        let replicator = Replicator::new(
            self.outboxes.clone(),
            opener,
            lifter,
            copier,
            self.background.clone(),
            self.progress.clone(),
        );
        let splitter = Splitter::new(
            self.layout.clone(),
            self.storage.clone(),
            self.background.clone(),
        );
        Reconciler::new(
            self.layout.clone(),
            self.storage.clone(),
            self.tokens.clone(),
            self.evictor.clone(),
            replicator,
            splitter,
            self.counters.clone(),
        )
    }
}
