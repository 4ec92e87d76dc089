//! Lets any part of a node tell a proxy something unasked. Each link that takes notices has a
//! queue, which its worker empties into the link's output.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};
use std::task::Waker;

use parking_lot::Mutex;

use crate::protocol::link::Notice;

/// The queues of all the links that take notices.
#[derive(Default)]
pub struct Notifier(Mutex<Vec<Weak<NoticeQueue>>>);

/// The notices for one connection of a link.
pub struct NoticeQueue {
    frames: Mutex<Vec<u8>>,
    /// Lets a turn skip the lock.
    has_frames: AtomicBool,
    link: Waker,
}

impl Notifier {
    /// `link` is woken for each notice, for as long as the queue is kept.
    pub fn subscribe(&self, link: Waker) -> Arc<NoticeQueue> {
        let queue = Arc::new(NoticeQueue {
            frames: Mutex::default(),
            has_frames: AtomicBool::new(false),
            link,
        });
        let mut queues = self.0.lock();
        queues.retain(|queue| queue.strong_count() > 0);
        queues.push(Arc::downgrade(&queue));
        queue
    }

    pub fn notify_all(&self, notice: Notice) {
        #[cfg(test)]
        if crate::simulation::has_fault(crate::simulation::PlantedFault::WithholdNotices) {
            return;
        }
        for queue in self.0.lock().iter().filter_map(Weak::upgrade) {
            queue.push(notice);
        }
    }
}

impl NoticeQueue {
    pub fn push(&self, notice: Notice) {
        let mut frames = self.frames.lock();
        notice.encode(&mut frames);
        self.has_frames.store(true, Release);
        self.link.wake_by_ref();
    }

    #[inline]
    pub fn move_to(&self, out: &mut Vec<u8>) {
        if self.has_frames.load(Acquire) {
            let mut frames = self.frames.lock();
            out.append(&mut frames);
            self.has_frames.store(false, Release);
        }
    }
}
