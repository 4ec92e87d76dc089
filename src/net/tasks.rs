//! Worker threads, each with its own single-threaded runtime, and tasks that end with their owner.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::Stream;

/// A running task, which is stopped when this is dropped.
#[must_use]
pub struct Task(Option<AbortHandle>);

impl Task {
    /// Lets it run until it finishes or its runtime stops.
    pub fn detach(mut self) {
        self.0 = None;
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        if let Some(task) = &self.0 {
            task.abort();
        }
    }
}

/// Starts a task on the current thread.
pub fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Task {
    spawn_on(&Handle::current(), task)
}

fn spawn_on(runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) -> Task {
    #[cfg(test)]
    let task = crate::simulation::pausable(task);
    Task(Some(runtime.spawn(task).abort_handle()))
}

/// The runtimes that carry items, as against consensus and HTTP, which stay on the thread that made these.
#[derive(Clone)]
pub struct Workers {
    runtimes: Arc<[Handle]>,
    turn: Arc<AtomicUsize>,
}

/// Stops the worker threads when dropped, and waits for them.
pub struct Threads(Vec<(oneshot::Sender<()>, std::thread::JoinHandle<()>)>);

impl Workers {
    pub fn start(name: &str, count: usize) -> io::Result<(Self, Threads)> {
        let (mut runtimes, mut threads) = (Vec::new(), Threads(Vec::new()));
        for index in 0..count.max(1) {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            runtimes.push(runtime.handle().clone());
            let (stop, stopped) = oneshot::channel();
            let thread = std::thread::Builder::new().name(format!("{name}-{index}")).spawn(move || {
                let _ = runtime.block_on(stopped);
                // A name lookup that hangs must not hold up the exit.
                runtime.shutdown_background();
            })?;
            threads.0.push((stop, thread));
        }
        Ok((Self { runtimes: runtimes.into(), turn: Arc::default() }, threads))
    }

    /// Workers that all share the current thread.
    #[cfg(test)]
    pub fn here(count: usize) -> Self {
        Self { runtimes: vec![Handle::current(); count].into(), turn: Arc::default() }
    }

    pub fn count(&self) -> usize {
        self.runtimes.len()
    }

    pub fn spawn_on(&self, index: usize, task: impl Future<Output = ()> + Send + 'static) -> Task {
        spawn_on(&self.runtimes[index], task)
    }

    /// Starts a task on each worker in turn.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> Task {
        self.spawn_on(self.turn.fetch_add(1, Relaxed) % self.count(), task)
    }

    /// Lends a stream to a worker for work that would hold up the calling thread, such as a TLS handshake.
    pub async fn lend<F>(
        &self,
        stream: Stream,
        work: impl FnOnce(Stream) -> F + Send + 'static,
    ) -> Option<Stream>
    where
        F: Future<Output = Option<Stream>> + Send,
    {
        let (stream, (give_back, given_back)) = (stream.detach().ok()?, oneshot::channel());
        let work = async move { work(stream.attach().ok()?).await?.detach().ok() };
        let _task = self.spawn(async move { drop(give_back.send(work.await)) });
        given_back.await.ok()??.attach().ok()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        for (stop, thread) in self.0.drain(..) {
            drop(stop);
            let _ = thread.join();
        }
    }
}
