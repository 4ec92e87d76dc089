//! The primary's side of replication, as a new map version drives it: streams to open, and for each
//! bucket a task that runs its fills, resyncs and handover one after another.

use std::sync::Arc;

use tokio::time::sleep;

use super::copy::{Copier, CopyTarget, Interrupted, RETRY_INTERVAL};
use super::fence::FenceLifter;
use super::fill::fill;
use super::handover::HandoverTask;
use super::resync::resync;
use super::sender::StreamOpener;
use super::update::StreamUpdate;
use crate::cluster::{ClusterState, Progress};
use crate::node::background::BackgroundTasks;
use crate::node::bucket::{HeldBucket, Layout, ReplicationTask};
use crate::node::progress::ProgressReporter;
use crate::node::stream::Outboxes;
use crate::placement::{Incarnation, NodeId};

pub struct Replicator {
    outboxes: Arc<Outboxes>,
    opener: Arc<StreamOpener>,
    lifter: Arc<FenceLifter>,
    copier: Copier,
    background: Arc<BackgroundTasks>,
    progress: ProgressReporter,
}

impl Replicator {
    pub fn new(
        outboxes: Arc<Outboxes>,
        opener: Arc<StreamOpener>,
        lifter: Arc<FenceLifter>,
        copier: Copier,
        background: Arc<BackgroundTasks>,
        progress: ProgressReporter,
    ) -> Arc<Self> {
        Arc::new(Self {
            outboxes,
            opener,
            lifter,
            copier,
            background,
            progress,
        })
    }

    pub fn background(&self) -> &BackgroundTasks {
        &self.background
    }

    /// For a node that goes from the layout `old` to `state`.
    pub fn begin_update<'a>(
        &'a self,
        old: &'a Layout,
        state: &'a ClusterState,
        own_id: NodeId,
        incarnation: Option<Incarnation>,
    ) -> StreamUpdate<'a> {
        if let Some(old) = old.state() {
            self.lifter.note_departures(old, state);
        }
        StreamUpdate {
            outboxes: self.outboxes.begin_update(),
            opener: &self.opener,
            lifter: &self.lifter,
            old,
            state,
            own_id,
            incarnation,
        }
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
