//! Tasks that end with their owner.

use tokio::runtime::Handle;
use tokio::task::AbortHandle;

/// A running task, which is cancelled when this is dropped.
#[must_use]
pub struct Task(Option<AbortHandle>);

impl Task {
    /// Lets the task run until it finishes or its thread stops.
    pub fn detach(mut self) {
        self.0 = None;
    }

    pub fn cancel(&self) {
        if let Some(task) = &self.0 {
            task.abort();
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.cancel();
    }
}

/// Starts a task on the current thread.
pub fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Task {
    spawn_in(&Handle::current(), task)
}

pub(super) fn spawn_in(runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) -> Task {
    #[cfg(test)]
    let task = crate::simulation::pausable(task);
    Task(Some(runtime.spawn(task).abort_handle()))
}
