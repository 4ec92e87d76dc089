//! Runs long jobs, such as fills and splits, on the worker threads without holding up requests.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Semaphore;
use tokio::task::yield_now;

use crate::runtime::Workers;

pub struct BackgroundTasks {
    workers: Workers,
    running: AtomicUsize,
    /// One permit for each worker.
    turns: Semaphore,
}

impl BackgroundTasks {
    pub fn new(workers: Workers) -> Self {
        Self {
            turns: Semaphore::new(workers.count()),
            running: AtomicUsize::new(0),
            workers,
        }
    }

    pub fn workers(&self) -> &Workers {
        &self.workers
    }

    pub fn worker_count(&self) -> usize {
        self.workers.count()
    }

    /// How many of the tasks from [`Self::spawn`] have not finished.
    pub fn running(&self) -> usize {
        self.running.load(Relaxed)
    }

    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let background = self.clone();
        self.running.fetch_add(1, Relaxed);
        let counted = async move {
            task.await;
            background.running.fetch_sub(1, Relaxed);
        };
        self.workers.spawn(counted).detach();
    }

    /// Waits until one slice of background work may run. However many tasks there are, a worker
    /// looks for requests between one slice and the next.
    pub async fn wait_for_turn(&self) {
        let _permit = self.turns.acquire().await;
        yield_now().await;
    }
}
