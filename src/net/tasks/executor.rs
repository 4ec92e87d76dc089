//! Runs a worker thread's tasks, and waits on its reactor when none is ready.
//!
//! A worker that wakes for one request finds the processor's caches cold, so the cost of waking is the amount
//! of code and data on the way. This does no more than it must: it has no timers, and reads no clock.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::AcqRel;
use std::task::{Context, Wake, Waker};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::reactor::Reactor;
use crate::net::Slab;

/// Tasks that keep waking each other get this many turns between two looks at the sockets.
const TURNS: usize = 32;

/// The bits of a task's state. A task that has ended stays `RUNNING`, and so is never queued again.
const WOKEN: u8 = 1;
const RUNNING: u8 = 2;
const CANCELLED: u8 = 4;

pub struct Executor {
    queue: Mutex<Queue>,
    alarm: mio::Waker,
}

#[derive(Default)]
struct Queue {
    ready: VecDeque<Arc<Job>>,
    is_asleep: bool,
    is_stopped: bool,
    /// Every task that has not ended.
    all: Slab<Arc<Job>>,
}

pub struct Job {
    state: AtomicU8,
    index: u32,
    future: Mutex<Option<BoxFuture<'static, ()>>>,
    executor: Arc<Executor>,
}

impl Executor {
    /// Also returns the work of its thread, which ends after [`Executor::stop`].
    pub fn new() -> io::Result<(Arc<Self>, impl FnOnce() + Send)> {
        let (reactor, alarm) = Reactor::new()?;
        let executor = Arc::new(Self {
            queue: Mutex::default(),
            alarm,
        });
        Ok((executor.clone(), move || executor.run(reactor)))
    }

    /// After a stop the future is dropped, and there is no task.
    pub fn spawn(self: &Arc<Self>, future: BoxFuture<'static, ()>) -> Option<Arc<Job>> {
        let job = {
            let mut queue = self.queue.lock();
            if queue.is_stopped {
                return None;
            }
            let index = queue.all.insert_with(|index| {
                Arc::new(Job {
                    state: 0.into(),
                    index,
                    future: Some(future).into(),
                    executor: self.clone(),
                })
            });
            queue.all.get(index)?.clone()
        };
        job.wake_by_ref();
        Some(job)
    }

    pub fn stop(&self) {
        self.tell(|queue| queue.is_stopped = true);
    }

    #[inline]
    fn tell(&self, change: impl FnOnce(&mut Queue)) {
        let was_asleep = {
            let mut queue = self.queue.lock();
            change(&mut queue);
            std::mem::take(&mut queue.is_asleep)
        };
        if was_asleep {
            self.alarm.wake().expect("a worker thread cannot be woken");
        }
    }

    fn run(&self, mut reactor: Reactor) {
        reactor.enter();
        // Those that were woken while they ran, which is how a task yields. They follow what the sockets bring.
        let mut yielded = Vec::new();
        loop {
            let may_sleep = {
                let mut queue = self.queue.lock();
                if queue.is_stopped {
                    break;
                }
                queue.is_asleep = queue.ready.is_empty() && yielded.is_empty();
                queue.is_asleep
            };
            reactor.wait(may_sleep);
            self.queue.lock().is_asleep = false;
            reactor.announce();
            if !yielded.is_empty() {
                self.queue.lock().ready.extend(yielded.drain(..));
            }
            for _ in 0..TURNS {
                let Some(job) = self.queue.lock().ready.pop_front() else {
                    break;
                };
                if job.run() {
                    yielded.push(job);
                }
            }
        }
        let mut all = std::mem::take(&mut self.queue.lock().all);
        all.values_mut().for_each(|job| job.end());
        self.queue.lock().ready.clear();
    }
}

impl Job {
    /// Its future is dropped on its own thread, and is not polled again.
    pub fn cancel(self: &Arc<Self>) {
        self.notify(WOKEN | CANCELLED);
    }

    #[inline]
    fn notify(self: &Arc<Self>, bits: u8) {
        if self.state.fetch_or(bits, AcqRel) == 0 {
            self.executor.tell(|queue| {
                queue
                    .ready
                    .extend((!queue.is_stopped).then(|| self.clone()))
            });
        }
    }

    /// Polls a task that was queued, and returns whether it was woken meanwhile.
    #[inline]
    fn run(self: &Arc<Self>) -> bool {
        let waker = Waker::from(self.clone());
        let poll =
            |future: &mut BoxFuture<'_, ()>| future.as_mut().poll(&mut Context::from_waker(&waker));
        if self.state.swap(RUNNING, AcqRel) & CANCELLED == 0
            && self
                .future
                .lock()
                .as_mut()
                .is_some_and(|future| poll(future).is_pending())
        {
            return self.state.fetch_and(!RUNNING, AcqRel) & WOKEN != 0;
        }
        self.end();
        self.executor.queue.lock().all.remove(self.index);
        false
    }

    /// No lock of the executor's may be held, since dropping a future can wake or cancel other tasks.
    #[cold]
    fn end(&self) {
        self.state.fetch_or(RUNNING, AcqRel);
        drop(self.future.lock().take());
    }
}

impl Wake for Job {
    fn wake(self: Arc<Self>) {
        self.notify(WOKEN);
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.notify(WOKEN);
    }
}
