//! Bytes read from a connection and not yet used. The buffer is borrowed from the worker for the
//! length of a turn, so that an idle connection holds none.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::chunks::{CHUNK, Chunks, PAGE, new_buffer};

/// A read into less free space than this is not worth its system call.
const MIN_READ: usize = 4 << 10;
/// A leftover this small is copied out, so that its buffer can be returned.
const MAX_COPIED_LEFTOVER: usize = 8 << 10;

#[derive(Default)]
pub struct Input {
    bytes: BytesMut,
    /// How many bytes at the front are used. Counting them is cheaper than advancing the buffer
    /// each time.
    used: usize,
    /// The buffer's capacity before any of it was used.
    size: usize,
    /// The buffer is lent by [`Chunks`], and was not allocated for this connection.
    is_chunk: bool,
}

/// How a call to [`Input::fill`] ended.
#[derive(Debug)]
pub enum Filled {
    /// The socket is empty, and the context will be woken when it is not.
    Drained,
    /// The buffer is full. Nothing will wake the context.
    More,
    /// The peer closed, or the read failed.
    Closed(Option<io::Error>),
}

impl Input {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    #[inline]
    pub fn advance(&mut self, count: usize) {
        self.used += count;
    }

    #[inline]
    fn drop_used(&mut self) {
        match std::mem::take(&mut self.used) {
            // Unlike `advance`, this keeps the buffer's start where it is.
            all if all == self.bytes.len() => self.bytes.clear(),
            some => self.bytes.advance(some),
        }
    }

    /// Takes the next `count` bytes, without copying them unless they would keep a much larger
    /// buffer alive that [`Chunks`] does not know of.
    pub fn share(&mut self, count: usize) -> Bytes {
        self.drop_used();
        if !self.is_chunk && count + count / 8 + PAGE < self.size {
            self.used = count;
            return Bytes::copy_from_slice(&self.bytes[..count]);
        }
        self.bytes.split_to(count).freeze()
    }

    /// The memory that the buffer holds.
    pub fn capacity(&self) -> usize {
        self.size
    }

    /// The part of the capacity that has pages. A buffer that was allocated for one large request
    /// gets them as it fills.
    pub fn touched(&self) -> usize {
        if self.is_chunk {
            self.size
        } else {
            self.size.min(self.bytes.len() + PAGE)
        }
    }

    /// Reads what is ready into a buffer that can hold a request of `wanted` bytes.
    pub fn fill(
        &mut self,
        socket: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
        chunks: &mut Chunks,
        wanted: usize,
    ) -> Filled {
        self.fill_at_most(socket, context, chunks, wanted, usize::MAX)
    }

    /// As [`Input::fill`], but reads no more than `limit` bytes.
    #[inline]
    pub fn fill_at_most(
        &mut self,
        socket: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
        chunks: &mut Chunks,
        wanted: usize,
        limit: usize,
    ) -> Filled {
        self.drop_used();
        self.reserve(wanted, chunks);
        let limit = limit.min(self.bytes.capacity() - self.bytes.len());
        let mut free = (&mut self.bytes).limit(limit);
        while free.has_remaining_mut() {
            match pin!(socket.read_buf(&mut free)).poll(context) {
                Poll::Pending => return Filled::Drained,
                Poll::Ready(Ok(0)) => return Filled::Closed(None),
                Poll::Ready(Ok(_)) => {}
                Poll::Ready(Err(error)) => return Filled::Closed(Some(error)),
            }
        }
        Filled::More
    }

    /// Prepares the buffer for a read. A chunk is used whenever the request fits in one.
    #[inline]
    fn reserve(&mut self, wanted: usize, chunks: &mut Chunks) {
        let length = self.bytes.len();
        let capacity = self.bytes.capacity();
        let needed = if wanted > length {
            wanted
        } else {
            length + MIN_READ
        };
        if needed <= CHUNK {
            if !self.is_chunk || capacity < needed {
                self.move_to(chunks.take(needed), true, chunks);
            }
        } else if capacity < needed && (self.is_chunk || length + MIN_READ > capacity) {
            let new_capacity = if wanted > 0 {
                // A peer must send many bytes before it is given memory for many more.
                needed.min((4 * length).max(8 * CHUNK))
            } else {
                // Doubling keeps the cost of a long line linear.
                2 * needed
            };
            self.move_to(new_buffer(new_capacity), false, chunks);
        }
    }

    /// Gives the buffer back, unless much of it is still needed.
    #[inline]
    pub fn release(&mut self, chunks: &mut Chunks) {
        self.drop_used();
        let is_large = self.is_chunk || self.size > CHUNK;
        if self.bytes.is_empty() || (is_large && self.bytes.len() <= MAX_COPIED_LEFTOVER) {
            self.move_to(BytesMut::new(), false, chunks);
        }
    }

    /// Gives the buffer back, and keeps a copy of the unused bytes, unless they fill over half of
    /// the buffer.
    pub fn shrink(&mut self, chunks: &mut Chunks) {
        self.drop_used();
        if self.size > PAGE && self.bytes.len() <= self.size / 2 {
            self.move_to(BytesMut::new(), false, chunks);
        }
    }

    /// Moves the unused bytes to `buffer`, and returns or frees the old buffer.
    fn move_to(&mut self, mut buffer: BytesMut, is_chunk: bool, chunks: &mut Chunks) {
        buffer.extend_from_slice(&self.bytes);
        self.size = buffer.capacity();
        let old = std::mem::replace(&mut self.bytes, buffer);
        if self.is_chunk {
            chunks.give_back(old);
        }
        self.is_chunk = is_chunk;
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn reads_start_in_the_middle_of_a_page_and_spare_what_was_shared() {
        let (mut near, mut far) = tokio::io::duplex(4 * CHUNK);
        let mut input = Input::default();
        let mut chunks = Chunks::default();
        let mut kept = Vec::new();
        for (round, length) in [30, 70, CHUNK * 3 / 4, 9, 2 * CHUNK, CHUNK - 1, 5]
            .into_iter()
            .cycle()
            .take(28)
            .enumerate()
        {
            let sent = vec![round as u8; length];
            far.write_all(&sent).await.unwrap();
            input.fill(
                &mut near,
                &mut Context::from_waker(Waker::noop()),
                &mut chunks,
                length,
            );
            assert_eq!(
                (input.bytes(), input.bytes().as_ptr().addr() % PAGE),
                (&sent[..], PAGE / 2)
            );
            if length > CHUNK / 2 {
                kept.push((input.share(length), sent));
                kept.drain(..kept.len().saturating_sub(2));
            } else {
                input.advance(length);
            }
            input.release(&mut chunks);
            assert_eq!(input.capacity(), 0);
            assert!(kept.iter().all(|(shared, sent)| shared == sent));
        }
    }

    #[test]
    fn a_small_part_of_a_large_buffer_does_not_keep_it_alive() {
        let mut input = Input::default();
        let mut chunks = Chunks::default();
        let sent = vec![7; 4 * CHUNK];
        input.fill(
            &mut &sent[..],
            &mut Context::from_waker(Waker::noop()),
            &mut chunks,
            sent.len(),
        );
        for (count, is_copied) in [(9000, true), (sent.len() - 9000, false)] {
            let start = input.bytes().as_ptr();
            let shared = input.share(count);
            assert_eq!(
                (&shared[..], shared.as_ptr() != start),
                (&sent[..count], is_copied)
            );
        }
    }

    #[test]
    fn what_follows_a_large_request_either_frees_its_buffer_or_counts_for_all_of_it() {
        for (following, frees) in [(1, true), (MAX_COPIED_LEFTOVER + 1, false)] {
            let mut input = Input::default();
            let mut chunks = Chunks::default();
            let sent = vec![7; 2 * CHUNK + following];
            let wanted = if frees { 2 * CHUNK } else { sent.len() };
            input.fill(
                &mut &sent[..],
                &mut Context::from_waker(Waker::noop()),
                &mut chunks,
                wanted,
            );
            input.advance(2 * CHUNK);
            input.release(&mut chunks);
            assert_eq!(input.bytes(), &sent[..following]);
            assert!(if frees {
                input.capacity() < PAGE
            } else {
                input.capacity() >= sent.len()
            });
        }
    }
}
