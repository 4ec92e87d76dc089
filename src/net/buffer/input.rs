//! Bytes read from a connection and not yet used. The buffer is borrowed from the worker for the length
//! of a turn, so that an idle connection holds none.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::chunks::{CHUNK, Chunks, PAGE, with_room};

/// A read with less room than this is not worth its system call.
const MIN_ROOM: usize = 4 << 10;
/// A leftover this small is copied out, so that its buffer can go.
const SMALL_LEFTOVER: usize = 8 << 10;

#[derive(Default)]
pub struct Input {
    bytes: BytesMut,
    /// How many at the front are used. Counting them is cheaper than advancing the buffer each time.
    used: usize,
    /// The buffer's capacity before any of it was used.
    size: usize,
    is_chunk: bool,
}

/// How a call to [`Input::fill`] ended.
#[derive(Debug)]
pub enum Filled {
    /// The socket is empty, and the context will be woken when it is not.
    Drained,
    /// The buffer is full. Nothing will wake the context.
    More,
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
            // This keeps its start where it is.
            all if all == self.bytes.len() => self.bytes.clear(),
            some => self.bytes.advance(some),
        }
    }

    /// Takes the next `count` bytes, without copying them unless they would keep a much larger buffer alive that
    /// [`Chunks`] does not know of.
    pub fn share(&mut self, count: usize) -> Bytes {
        self.drop_used();
        if !self.is_chunk && count + count / 8 + PAGE < self.size {
            self.used = count;
            return Bytes::copy_from_slice(&self.bytes[..count]);
        }
        self.bytes.split_to(count).freeze()
    }

    /// The memory that it holds.
    pub fn capacity(&self) -> usize {
        self.size
    }

    /// The same, less the part of a buffer made for one large request that has yet to be written to, and so has no pages.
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
        stream: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
        chunks: &mut Chunks,
        wanted: usize,
    ) -> Filled {
        self.fill_at_most(stream, context, chunks, wanted, usize::MAX)
    }

    /// As [`Input::fill`], but reads no more than `most` bytes.
    #[inline]
    pub fn fill_at_most(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
        chunks: &mut Chunks,
        wanted: usize,
        most: usize,
    ) -> Filled {
        self.drop_used();
        let least = if wanted > self.bytes.len() {
            wanted
        } else {
            self.bytes.len() + MIN_ROOM
        };
        if self.bytes.capacity() < least || (!self.is_chunk && least <= CHUNK) {
            let is_chunk = least <= CHUNK;
            // Doubling keeps a long line linear, and makes a peer send bytes before it is given room for many.
            let grown = if wanted > 0 {
                least.min((4 * self.bytes.len()).max(8 * CHUNK))
            } else {
                2 * least
            };
            if is_chunk || self.bytes.len() + MIN_ROOM > self.bytes.capacity() || self.is_chunk {
                self.move_to(
                    if is_chunk {
                        chunks.take(least)
                    } else {
                        with_room(grown)
                    },
                    is_chunk,
                    chunks,
                );
            }
        }
        let most = most.min(self.bytes.capacity() - self.bytes.len());
        let mut room = (&mut self.bytes).limit(most);
        while room.has_remaining_mut() {
            match pin!(stream.read_buf(&mut room)).poll(context) {
                Poll::Pending => return Filled::Drained,
                Poll::Ready(Ok(0)) => return Filled::Closed(None),
                Poll::Ready(Ok(_)) => {}
                Poll::Ready(Err(error)) => return Filled::Closed(Some(error)),
            }
        }
        Filled::More
    }

    /// Gives the buffer back, unless much of it is still needed.
    #[inline]
    pub fn rest(&mut self, chunks: &mut Chunks) {
        self.drop_used();
        let is_large = self.is_chunk || self.size > CHUNK;
        if self.bytes.is_empty() || (is_large && self.bytes.len() <= SMALL_LEFTOVER) {
            self.move_to(BytesMut::new(), false, chunks);
        }
    }

    /// Gives the buffer back, and keeps a copy of what is left, unless that fills over half of it.
    pub fn shrink(&mut self, chunks: &mut Chunks) {
        self.drop_used();
        if self.size > PAGE && self.bytes.len() <= self.size / 2 {
            self.move_to(BytesMut::new(), false, chunks);
        }
    }

    fn move_to(&mut self, mut buffer: BytesMut, is_chunk: bool, chunks: &mut Chunks) {
        buffer.extend_from_slice(&self.bytes);
        self.size = buffer.capacity();
        let old = std::mem::replace(&mut self.bytes, buffer);
        if std::mem::replace(&mut self.is_chunk, is_chunk) {
            chunks.give(old);
        }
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
        let (mut input, mut chunks, mut kept) = (Input::default(), Chunks::default(), Vec::new());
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
            input.rest(&mut chunks);
            assert_eq!(input.capacity(), 0);
            assert!(kept.iter().all(|(shared, sent)| shared == sent));
        }
    }

    #[test]
    fn a_small_part_of_a_large_buffer_does_not_keep_it_alive() {
        let (mut input, mut chunks, sent) =
            (Input::default(), Chunks::default(), vec![7; 4 * CHUNK]);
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
        for (following, frees) in [(1, true), (SMALL_LEFTOVER + 1, false)] {
            let (mut input, mut chunks) = (Input::default(), Chunks::default());
            let sent = vec![7; 2 * CHUNK + following];
            let wanted = if frees { 2 * CHUNK } else { sent.len() };
            input.fill(
                &mut &sent[..],
                &mut Context::from_waker(Waker::noop()),
                &mut chunks,
                wanted,
            );
            input.advance(2 * CHUNK);
            input.rest(&mut chunks);
            assert_eq!(input.bytes(), &sent[..following]);
            assert!(if frees {
                input.capacity() < PAGE
            } else {
                input.capacity() >= sent.len()
            });
        }
    }
}
