//! State that a task on the control thread keeps current, and how that task reports a change.

use std::sync::Arc;

use crate::runtime::{self, Task};

/// Shared state with its task. The task runs until the last clone is dropped, so a reload keeps the
/// task running by cloning this into the new pool.
pub struct Monitored<T> {
    state: Arc<T>,
    task: Option<Arc<Task>>,
}

impl<T> Monitored<T> {
    pub fn spawn(state: Arc<T>, task: impl Future<Output = ()> + Send + 'static) -> Self {
        Self {
            state,
            task: Some(Arc::new(runtime::spawn(task))),
        }
    }

    pub fn without_task(state: Arc<T>) -> Self {
        Self { state, task: None }
    }

    /// Stops the task, although other clones are left.
    pub fn cancel(&self) {
        if let Some(task) = &self.task {
            task.cancel();
        }
    }

    pub fn state(&self) -> &Arc<T> {
        &self.state
    }
}

impl<T> Clone for Monitored<T> {
    fn clone(&self) -> Self {
        Self {
            state: self.state.clone(),
            task: self.task.clone(),
        }
    }
}

/// The proxy, as a pool's tasks see it.
pub trait PoolObserver: Send + Sync {
    /// A cluster has a new routing table, or a stock server's health has changed.
    fn routes_changed(&self);

    /// The configured limit on an item. `None` once the proxy has stopped.
    fn max_item_size(&self) -> Option<usize>;
}
