//! Worker threads, and tasks that end with their owner.

mod executor;
mod reactor;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use tokio::runtime::Builder;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::Stream;
use executor::{Executor, Job};
pub use reactor::Polled;

/// A running task, which is stopped when this is dropped.
#[must_use]
pub struct Task(Option<Owned>);

enum Owned {
    Tokio(AbortHandle),
    Worker(Arc<Job>),
}

impl Task {
    /// Lets it run until it finishes or its thread stops.
    pub fn detach(mut self) {
        self.0 = None;
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        match &self.0 {
            Some(Owned::Tokio(task)) => task.abort(),
            Some(Owned::Worker(job)) => job.cancel(),
            None => {}
        }
    }
}

/// Starts a task on the current thread, or from a worker on the thread that keeps its timers.
pub fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Task {
    #[cfg(test)]
    let task = crate::simulation::pausable(task);
    Task(Some(Owned::Tokio(tokio::spawn(task).abort_handle())))
}

/// The threads that carry items, as against consensus and HTTP, which stay on the thread that made these.
#[derive(Clone)]
pub struct Workers {
    threads: Arc<[Worker]>,
    turn: Arc<AtomicUsize>,
}

#[derive(Clone)]
enum Worker {
    Thread(Arc<Executor>),
    #[cfg(test)]
    Simulated,
}

/// Stops the threads when dropped, last first, and waits for them.
pub struct Threads(Vec<(Stop, JoinHandle<()>)>);

type Stop = Box<dyn FnOnce() + Send + Sync>;

impl Workers {
    /// One more thread runs tokio for the workers: it keeps their timers, and opens their connections.
    pub fn start(name: &str, count: usize) -> io::Result<(Self, Threads)> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (tokio, (stop, stopped)) = (runtime.handle().clone(), oneshot::channel::<()>());
        let timers = thread::Builder::new()
            .name("timers".to_owned())
            .spawn(move || {
                let _ = runtime.block_on(stopped);
                // A name lookup that hangs must not hold up the exit.
                runtime.shutdown_background();
            })?;
        let (mut executors, mut threads) =
            (Vec::new(), Threads(vec![(Box::new(|| drop(stop)), timers)]));
        for index in 0..count.max(1) {
            let ((executor, run), tokio) = (Executor::new()?, tokio.clone());
            let thread = thread::Builder::new()
                .name(format!("{name}-{index}"))
                .spawn(move || {
                    let _entered = tokio.enter();
                    run();
                })?;
            executors.push(Worker::Thread(executor.clone()));
            threads.0.push((Box::new(move || executor.stop()), thread));
        }
        Ok((
            Self {
                threads: executors.into(),
                turn: Arc::default(),
            },
            threads,
        ))
    }

    /// Workers that all share the current thread.
    #[cfg(test)]
    pub fn here(count: usize) -> Self {
        Self {
            threads: vec![Worker::Simulated; count].into(),
            turn: Arc::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.threads.len()
    }

    /// Nothing interrupts the task: it has its thread until it waits or yields.
    pub fn spawn_on(&self, index: usize, task: impl Future<Output = ()> + Send + 'static) -> Task {
        match &self.threads[index] {
            Worker::Thread(executor) => Task(executor.spawn(Box::pin(task)).map(Owned::Worker)),
            #[cfg(test)]
            Worker::Simulated => spawn(tokio::task::coop::unconstrained(task)),
        }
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
        while let Some((stop, thread)) = self.0.pop() {
            stop();
            let _ = thread.join();
        }
    }
}
