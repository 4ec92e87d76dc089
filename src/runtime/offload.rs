//! Keeps long computations off the control thread, where they would delay heartbeats and lease
//! renewals.

use std::panic::resume_unwind;
use std::sync::{Arc, LazyLock, mpsc};
use std::thread;
use std::time::Duration;

/// How long after the last value was discarded the freed memory goes back to the kernel.
const TRIM_DELAY: Duration = Duration::from_secs(2);

/// Runs `work` on another thread. The work runs to its end even if the caller stops waiting.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    // Threads would make a seed's run unrepeatable.
    #[cfg(test)]
    if turmoil::in_simulation() {
        crate::simulation::await_offloaded_work().await;
        return work();
    }
    match tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| error.try_into_panic())
    {
        Ok(done) => done,
        Err(Ok(panic)) => resume_unwind(panic),
        // The runtime is shutting down.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// As [`run`] if `is_long`. Short work runs in place, since waking two threads would take longer.
pub async fn run_if<T: Send + 'static>(
    is_long: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if is_long { run(work).await } else { work() }
}

/// Runs one job at a time, so that callers who give up and ask again cannot fill the machine with
/// threads. A job whose caller stops waiting before it starts never runs.
#[derive(Default)]
pub struct SerialQueue(Arc<tokio::sync::Mutex<()>>);

impl SerialQueue {
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let guard = self.0.clone().lock_owned().await;
        run(move || {
            let _guard = guard;
            work()
        })
        .await
    }
}

/// Drops a value of many allocations on another thread, or here if no thread can be started.
pub fn discard(value: impl Send + 'static) {
    static QUEUE: LazyLock<mpsc::Sender<Box<dyn Send>>> = LazyLock::new(|| {
        let (queue, values) = mpsc::channel();
        let _ = thread::Builder::new()
            .name("discard".to_owned())
            .spawn(move || drop_all(&values));
        queue
    });
    let _ = QUEUE.send(Box::new(value));
}

/// Trims the heap after each burst of values. The allocator keeps freed memory for the thread that
/// allocated it, and after many large cluster states that adds up to many times the size of one
/// state.
fn drop_all(values: &mpsc::Receiver<Box<dyn Send>>) {
    while values.recv().is_ok() {
        while values.recv_timeout(TRIM_DELAY).is_ok() {}
        crate::store::trim_system_heap();
    }
}
