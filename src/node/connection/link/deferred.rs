//! A link's replies that wait for backups. They are set aside, so that they hold up no other reply.

use std::task::{Poll, Waker};

use super::frames::push_empty_reply;
use crate::net::buffer::Output;
use crate::node::stream::{BackupWait, Confirmation, REPLY_TIMEOUT};
use crate::protocol::link::ReplyStatus;
use crate::runtime::clock::{self, Moment};

/// Limits on the empty groups that are kept for their buffers.
const MAX_SPARE_GROUPS: usize = 16;
const MAX_SPARE_CAPACITY: usize = 64 << 10;

/// Replies from one turn that wait for the same backups, and that leave together.
#[derive(Default)]
struct DeferredGroup {
    wait: BackupWait,
    replies: Output,
    request_ids: Vec<u32>,
    since: Moment,
}

#[derive(Default)]
pub struct DeferredReplies {
    groups: Vec<DeferredGroup>,
    /// The groups before this one are from earlier turns. They take no more replies, or a busy link
    /// could make them wait for ever.
    first_open: usize,
    spare: Vec<DeferredGroup>,
}

impl DeferredReplies {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    #[inline]
    pub fn reply_bytes(&self) -> usize {
        self.groups.iter().map(|group| group.replies.len()).sum()
    }

    #[inline]
    pub fn memory(&self) -> usize {
        let groups = self.groups.iter().chain(&self.spare);
        groups.map(DeferredGroup::memory).sum()
    }

    #[inline]
    pub fn begin_turn(&mut self) {
        self.first_open = self.groups.len();
    }

    /// Takes over `wait`, and returns the buffer that the request's reply is to be moved to.
    pub fn defer(&mut self, request_id: u32, wait: &mut BackupWait, now: Moment) -> &mut Output {
        let mut open = self.first_open..self.groups.len();
        let index = match open.find(|index| self.groups[*index].wait.has_same_backups(wait)) {
            Some(index) => index,
            None => {
                let mut group = self.spare.pop().unwrap_or_default();
                group.since = now;
                self.groups.push(group);
                self.groups.len() - 1
            }
        };
        let group = &mut self.groups[index];
        group.wait.append(wait);
        group.request_ids.push(request_id);
        &mut group.replies
    }

    /// Moves the replies whose wait is over to `out`. `waker` is woken when that may be so of more.
    pub fn release(&mut self, waker: &Waker, out: &mut Output) {
        if self.groups.is_empty() {
            return;
        }
        let now = clock::now();
        let released = self
            .groups
            .extract_if(.., |group| group.try_release(now, waker, out));
        for mut group in released {
            if self.spare.len() < MAX_SPARE_GROUPS && group.replies.capacity() <= MAX_SPARE_CAPACITY
            {
                group.clear();
                self.spare.push(group);
            }
        }
    }
}

impl DeferredGroup {
    #[inline]
    fn memory(&self) -> usize {
        size_of::<Self>() + self.replies.memory() + size_of::<u32>() * self.request_ids.capacity()
    }

    /// Returns whether every request of the group has now been answered.
    fn try_release(&mut self, now: Moment, waker: &Waker, out: &mut Output) -> bool {
        match self.wait.poll(waker) {
            Poll::Ready(Confirmation::Confirmed) => out.append(&mut self.replies),
            Poll::Pending if now - self.since < REPLY_TIMEOUT => return false,
            Poll::Pending | Poll::Ready(Confirmation::OutcomeUnknown) => {
                for id in &self.request_ids {
                    push_empty_reply(out, *id, ReplyStatus::Unknown);
                }
            }
        }
        true
    }

    fn clear(&mut self) {
        self.wait.clear();
        self.replies.clear();
        self.request_ids.clear();
    }
}
