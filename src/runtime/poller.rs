//! Lets one task serve many sockets: each has a waker that puts its token on a list, and the task takes
//! the whole list at once, which is what makes a batch.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::yield_now;

use super::clock::{self, Moment};

/// Only its own thread locks this, apart from the rare wake from outside.
struct Ready<T> {
    tokens: Vec<T>,
    task: Option<Waker>,
    /// The sockets have just had a turn.
    has_spun: bool,
}

#[derive(Clone)]
pub struct Poller<T>(Arc<Mutex<Ready<T>>>);

struct Bell<T> {
    token: T,
    ready: Arc<Mutex<Ready<T>>>,
}

impl<T: Copy> Wake for Bell<T> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let task = {
            let mut ready = self.ready.lock();
            ready.tokens.push(self.token);
            ready.task.take()
        };
        if let Some(task) = task {
            task.wake();
        }
    }
}

impl<T> Default for Poller<T> {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Ready {
            tokens: Vec::new(),
            task: None,
            has_spun: false,
        })))
    }
}

impl<T: Copy + Ord + Send + Sync + 'static> Poller<T> {
    /// A token may be reported after its owner has gone, so handling one must be harmless at any time.
    pub fn waker(&self, token: T) -> Waker {
        Arc::new(Bell {
            token,
            ready: self.0.clone(),
        })
        .into()
    }

    fn has_tokens(&self) -> bool {
        !self.0.lock().tokens.is_empty()
    }

    /// Keeps the thread awake until there is a token or `limit` has passed, while its other tasks go on. Returns
    /// how long that took, or `None` if the first look found one, so that the thread would not have slept.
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

    /// Waits for tokens, and returns each once, in order. The sockets always get a turn first, so that
    /// a busy worker still hears of new input and starves no other task. They get another after a token that
    /// `is_deadline`, which comes from another thread: what has arrived by then must not be found overdue.
    /// Then it returns the time to judge by, from before that turn, since the process can be paused after it.
    pub async fn wait(
        &self,
        tokens: &mut Vec<T>,
        is_deadline: impl Fn(&T) -> bool,
    ) -> Option<Moment> {
        tokens.clear();
        let has_spun = std::mem::take(&mut self.0.lock().has_spun);
        if !has_spun && self.has_tokens() {
            yield_now().await;
        }
        poll_fn(|context| {
            let mut ready = self.0.lock();
            if ready.tokens.is_empty() {
                ready.task = Some(context.waker().clone());
                return Poll::Pending;
            }
            std::mem::swap(&mut ready.tokens, tokens);
            Poll::Ready(())
        })
        .await;
        let looked = tokens.iter().any(is_deadline).then(clock::now);
        if looked.is_some() {
            yield_now().await;
            tokens.append(&mut self.0.lock().tokens);
        }
        tokens.sort_unstable();
        tokens.dedup();
        looked
    }
}
