//! A worker's one timer. Requests have none of their own, which would cost each of them a call into
//! the runtime.

use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::clock::Moment;

pub struct TickTimer {
    sleep: Pin<Box<Sleep>>,
    /// [`Moment::NEVER`] while the timer is not running.
    due: Moment,
    waker: Waker,
}

impl TickTimer {
    pub fn new(waker: Waker) -> Self {
        Self {
            sleep: Box::pin(sleep(Duration::ZERO)),
            due: Moment::NEVER,
            waker,
        }
    }

    /// Makes the timer fire at `due`, unless it is already set to fire sooner.
    #[inline]
    pub fn fire_by(&mut self, due: Moment, now: Moment) {
        if due >= self.due {
            return;
        }
        self.due = due;
        self.sleep.as_mut().reset(Instant::now() + (due - now));
        let mut context = Context::from_waker(&self.waker);
        if self.sleep.as_mut().poll(&mut context).is_ready() {
            self.waker.wake_by_ref();
        }
    }

    pub fn is_running(&self) -> bool {
        self.due != Moment::NEVER
    }

    pub fn note_fired(&mut self) {
        self.due = Moment::NEVER;
    }
}
