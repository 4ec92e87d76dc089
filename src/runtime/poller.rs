//! Lets one task serve many sockets. Each socket has a waker that puts the socket's token on a
//! list. The task takes the whole list at once, so each turn handles a batch.
//!
//! The poller relies on one property of tokio's single-threaded scheduler: a task that calls
//! `yield_now` runs again only after the scheduler has polled the sockets. The tests of this folder
//! check that it still holds.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::yield_now;

use super::clock::{self, Moment};

/// Collects the tokens of what is ready. Only one task may wait on a poller, and that task must
/// await nothing else meanwhile: any other wake would end a yield before the sockets have been
/// polled.
#[derive(Clone)]
pub struct Poller<T>(Arc<Mutex<ReadyList<T>>>);

/// The lock around this is all but uncontended, since wakes from other threads are rare.
struct ReadyList<T> {
    tokens: Vec<T>,
    /// Set while the task waits for a first token.
    waiting_task: Option<Waker>,
    /// A spin has just polled the sockets, so the next wait need not.
    has_spun: bool,
}

struct TokenWaker<T> {
    token: T,
    ready: Arc<Mutex<ReadyList<T>>>,
}

impl<T: Copy> Wake for TokenWaker<T> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let waiting_task = {
            let mut ready = self.ready.lock();
            ready.tokens.push(self.token);
            ready.waiting_task.take()
        };
        if let Some(task) = waiting_task {
            task.wake();
        }
    }
}

impl<T> Default for Poller<T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(ReadyList {
            tokens: Vec::new(),
            waiting_task: None,
            has_spun: false,
        })))
    }
}

impl<T: Copy + Ord + Send + Sync + 'static> Poller<T> {
    /// A token may be reported after its owner has gone, so handling a token must be harmless at
    /// any time.
    pub fn waker(&self, token: T) -> Waker {
        Arc::new(TokenWaker {
            token,
            ready: self.0.clone(),
        })
        .into()
    }

    fn has_tokens(&self) -> bool {
        !self.0.lock().tokens.is_empty()
    }

    /// Polls the sockets without sleeping until there is a token or `limit` has passed. The
    /// thread's other tasks go on meanwhile.
    ///
    /// Returns how long that took, or `None` if the first poll found a token, since the thread
    /// would then not have slept anyway.
    pub async fn spin(&self, limit: Duration) -> Option<Duration> {
        let start = clock::now();
        yield_now().await;
        let mut spun = None;
        while !self.has_tokens() && spun < Some(limit) {
            yield_now().await;
            spun = Some(start.elapsed());
        }
        self.0.lock().has_spun = true;
        spun
    }

    /// Waits until something is ready, and fills `tokens` with each ready token once, in ascending
    /// order.
    ///
    /// If a token `is_deadline`, the sockets are polled once more, so that a peer whose input has
    /// arrived is not found overdue. The result is then the time to check deadlines against. That
    /// time is read before the last poll, because the process may be paused after it.
    pub async fn wait(
        &self,
        tokens: &mut Vec<T>,
        is_deadline: impl Fn(&T) -> bool,
    ) -> Option<Moment> {
        tokens.clear();
        let has_spun = std::mem::take(&mut self.0.lock().has_spun);
        if !has_spun && self.has_tokens() {
            // Without this, a worker that always has work would see no new input and starve the
            // other tasks.
            yield_now().await;
        }
        self.take_tokens(tokens).await;
        let mut polled_at = None;
        if tokens.iter().any(is_deadline) {
            polled_at = Some(clock::now());
            yield_now().await;
            tokens.append(&mut self.0.lock().tokens);
        }
        tokens.sort_unstable();
        tokens.dedup();
        polled_at
    }

    /// Waits for a token, and swaps the list with `empty`, so that both lists keep their memory.
    fn take_tokens(&self, empty: &mut Vec<T>) -> impl Future<Output = ()> {
        poll_fn(|context| {
            let mut ready = self.0.lock();
            if ready.tokens.is_empty() {
                ready.waiting_task = Some(context.waker().clone());
                return Poll::Pending;
            }
            std::mem::swap(&mut ready.tokens, empty);
            Poll::Ready(())
        })
    }
}
