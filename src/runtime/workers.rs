//! The worker threads, which serve requests. Each runs a single-threaded tokio runtime of its own,
//! so a task and its sockets stay on one thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::coop::unconstrained;

use super::task::{Task, spawn_in};

/// Starts tasks on the worker threads. Consensus and HTTP stay on the control thread.
#[derive(Clone)]
pub struct Workers {
    runtimes: Arc<[Handle]>,
    next: Arc<AtomicUsize>,
}

/// Stops the worker threads when dropped, and waits for them.
pub struct Threads(Vec<RunningThread>);

struct RunningThread {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Workers {
    pub fn start(name: &str, count: usize) -> io::Result<(Self, Threads)> {
        let mut runtimes = Vec::new();
        let mut threads = Threads(Vec::new());
        for index in 0..count.max(1) {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            runtimes.push(runtime.handle().clone());
            let (stop, stopped) = oneshot::channel();
            let thread = thread::Builder::new()
                .name(format!("{name}-{index}"))
                .spawn(move || {
                    let _ = runtime.block_on(stopped);
                    // Blocking work that hangs must not hold up the exit.
                    runtime.shutdown_background();
                })?;
            threads.0.push(RunningThread { stop, thread });
        }
        Ok((Self::new(runtimes), threads))
    }

    /// Workers that all share the current thread, for the simulation.
    #[cfg(test)]
    pub fn here(count: usize) -> Self {
        Self::new(vec![Handle::current(); count])
    }

    fn new(runtimes: Vec<Handle>) -> Self {
        Self {
            runtimes: runtimes.into(),
            next: Arc::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.runtimes.len()
    }

    /// Starts a worker's main loop. The loop serves many sockets in one turn and yields between
    /// turns, so it is exempt from tokio's cooperative budget, which would make sockets look empty
    /// part-way through a turn.
    pub fn spawn_on(&self, index: usize, task: impl Future<Output = ()> + Send + 'static) -> Task {
        spawn_in(&self.runtimes[index], unconstrained(task))
    }

    /// Starts a task on the next worker, round robin.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> Task {
        let index = self.next.fetch_add(1, Relaxed) % self.count();
        spawn_in(&self.runtimes[index], task)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        for RunningThread { stop, thread } in self.0.drain(..) {
            drop(stop);
            let _ = thread.join();
        }
    }
}
