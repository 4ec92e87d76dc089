//! Ends a crashed process's tasks in the order in which they were spawned.
//!
//! tokio ends them in an order that depends on their ids, which all threads draw from one counter.
//! Each socket that closes draws a delay, so a seed would not replay while other tests run.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll};

thread_local! {
    static SPAWNED: Cell<u64> = const { Cell::new(0) };
    /// Set during a crash, with the tasks that tokio has let go of so far.
    static ENDED: RefCell<Option<BTreeMap<u64, Box<dyn Any>>>> = const { RefCell::new(None) };
}

pub struct OrderedTask<F: 'static> {
    number: u64,
    future: Option<Pin<Box<F>>>,
}

impl<F> OrderedTask<F> {
    pub fn new(future: F) -> Self {
        Self {
            number: SPAWNED.replace(SPAWNED.get() + 1),
            future: Some(Box::pin(future)),
        }
    }
}

impl<F: Future> Future for OrderedTask<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let future = self.future.as_mut().expect("it is taken only by `drop`");
        future.as_mut().poll(context)
    }
}

impl<F> Drop for OrderedTask<F> {
    fn drop(&mut self) {
        let _ = ENDED.try_with(|ended| {
            if let Some(ended) = &mut *ended.borrow_mut() {
                ended.insert(self.number, Box::new(self.future.take()));
            }
        });
    }
}

/// Kept by a process's main task, which turmoil drops after all the others.
pub struct MainTaskGuard;

impl Drop for MainTaskGuard {
    fn drop(&mut self) {
        drop(ENDED.try_with(RefCell::take));
    }
}

pub fn in_order(crash: impl FnOnce()) {
    ENDED.set(Some(BTreeMap::new()));
    crash();
    let left = ENDED.take().unwrap_or_default();
    assert!(left.is_empty(), "the main task was not the last to end");
}
