//! The primary's side of replication, as a new map version drives it: streams to open, and for each
//! bucket a task that runs its fills, resyncs and handover one after another.

use std::sync::Arc;

use tokio::time::sleep;

use super::copy::{Copier, CopyTarget, Interrupted, RETRY_INTERVAL};
use super::fill::fill;
use super::handover::HandoverTask;
use super::resync::resync;
use super::sender::StreamOpener;
use crate::cluster::{ClusterState, Progress};
use crate::node::background::BackgroundTasks;
use crate::node::bucket::{HeldBucket, ReplicationTask};
use crate::node::progress::ProgressReporter;
use crate::node::stream::{Outbox, Outboxes};
use crate::placement::{Incarnation, NodeId};

pub struct Replicator {
    outboxes: Arc<Outboxes>,
    opener: StreamOpener,
    copier: Copier,
    background: Arc<BackgroundTasks>,
    progress: ProgressReporter,
}

impl Replicator {
    pub fn new(
        outboxes: Arc<Outboxes>,
        opener: StreamOpener,
        copier: Copier,
        background: Arc<BackgroundTasks>,
        progress: ProgressReporter,
    ) -> Arc<Self> {
        Arc::new(Self {
            outboxes,
            opener,
            copier,
            background,
            progress,
        })
    }

    pub fn outboxes(&self) -> &Outboxes {
        &self.outboxes
    }

    pub fn background(&self) -> &BackgroundTasks {
        &self.background
    }

    pub fn open_stream(
        &self,
        state: &ClusterState,
        own_id: NodeId,
        incarnation: Incarnation,
        backup: NodeId,
    ) -> Arc<Outbox> {
        self.opener.open(state, own_id, incarnation, backup)
    }

    /// For a bucket whose `start_replicating` has just returned true.
    pub fn start_tasks(self: &Arc<Self>, held: Arc<HeldBucket>, incarnation: Incarnation) {
        self.background
            .spawn(self.clone().run_tasks(held, incarnation));
    }

    async fn run_tasks(self: Arc<Self>, held: Arc<HeldBucket>, incarnation: Incarnation) {
        loop {
            let Some(task) = held.lock().begin_next_task() else {
                return;
            };
            if self.run_task(&held, task, incarnation).await.is_err() {
                sleep(RETRY_INTERVAL).await;
            }
        }
    }

    async fn run_task(
        &self,
        held: &HeldBucket,
        task: ReplicationTask,
        incarnation: Incarnation,
    ) -> Result<(), Interrupted> {
        let bucket = held.id();
        match task {
            ReplicationTask::Fill(replica, outbox) => {
                fill(&self.copier, &CopyTarget::new(held, replica, &outbox)).await?;
                self.progress
                    .report(incarnation, Progress::Filled { bucket, replica });
            }
            // The map does not track resyncs, so there is nothing to report.
            ReplicationTask::Resync(replica, outbox) => {
                resync(&self.copier, &CopyTarget::new(held, replica, &outbox)).await?;
            }
            ReplicationTask::HandOver(handover) => {
                HandoverTask::new(held, handover)
                    .run(&self.background)
                    .await?;
                self.progress
                    .report(incarnation, Progress::ReadyForHandover { bucket, handover });
            }
        }
        Ok(())
    }
}
