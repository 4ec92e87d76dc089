//! Bytes waiting to be written. Small pieces are appended to one buffer, which is cheaper than an
//! iovec each; large ones are kept by reference and spliced in by a vectored write.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;

use super::Pinned;

const MAX_SLICES: usize = 64;

#[derive(Default)]
pub struct Output {
    small: Vec<u8>,
    /// How much of `small` has been written.
    sent: usize,
    /// Each piece goes out before the byte of `small` at its offset.
    large: VecDeque<(usize, Bytes)>,
    /// The unwritten bytes in `large`.
    large_bytes: usize,
    /// How much of the first large piece has been written. All of that piece is still in memory.
    large_sent: usize,
}

/// A position in an [`Output`], good until the next write.
#[derive(Clone, Copy)]
pub struct Mark {
    small: usize,
    large: usize,
}

impl Output {
    /// From this size on, a piece is worth passing by reference.
    pub const LARGE: usize = 8 << 10;

    #[inline]
    pub fn len(&self) -> usize {
        self.copied() + self.large_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How much of the length is not held by reference.
    #[inline]
    pub fn copied(&self) -> usize {
        self.small.len() - self.sent
    }

    pub fn capacity(&self) -> usize {
        self.small.capacity()
    }

    /// The memory that this output keeps alive, if nothing else refers to its large pieces.
    #[inline]
    pub fn memory(&self) -> usize {
        self.small.capacity()
            + self.large.capacity() * size_of::<(usize, Bytes)>()
            + self.large_bytes
            + self.large_sent
    }

    /// The bytes of large pieces that something else keeps alive too.
    pub fn shared_bytes(&self) -> usize {
        let written = std::iter::once(self.large_sent).chain(std::iter::repeat(0));
        let shared = self
            .large
            .iter()
            .zip(written)
            .filter(|((_, bytes), _)| !bytes.is_unique());
        shared
            .map(|((_, bytes), written)| bytes.len() + written)
            .sum()
    }

    /// Replaces the large pieces that are part of a pinned read buffer by copies.
    pub fn unpin(&mut self, pinned: &Pinned) {
        for (_, bytes) in &mut self.large {
            pinned.copy_out(bytes);
        }
    }

    /// Frees unused capacity, if there is much.
    pub fn shrink(&mut self) {
        if self.small.capacity() > self.copied() + self.copied() / 4 + Self::LARGE {
            self.drop_sent();
            self.small.shrink_to_fit();
        }
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.small.extend_from_slice(bytes);
    }

    #[inline]
    pub fn push_number(&mut self, number: impl itoa::Integer) {
        self.push(itoa::Buffer::new().format(number).as_bytes());
    }

    /// The buffer, for appending to only.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.small
    }

    /// Appends `bytes` by reference.
    pub fn push_shared(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.large_bytes += bytes.len();
            self.large.push_back((self.small.len(), bytes));
        }
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark {
            small: self.small.len(),
            large: self.large.len(),
        }
    }

    /// Overwrites bytes that were pushed at `mark`.
    #[inline]
    pub fn patch(&mut self, mark: Mark, bytes: &[u8]) {
        self.small[mark.small..mark.small + bytes.len()].copy_from_slice(bytes);
    }

    /// Takes back what was pushed after `mark`.
    pub fn truncate(&mut self, mark: Mark) {
        self.move_tail(mark, &mut Self::default());
    }

    /// Moves all that came after `mark` to the end of `other`.
    pub fn move_tail(&mut self, mark: Mark, other: &mut Self) {
        for (offset, bytes) in self.large.drain(mark.large..) {
            self.large_bytes -= bytes.len();
            other.large_bytes += bytes.len();
            other
                .large
                .push_back((other.small.len() + offset - mark.small, bytes));
        }
        other.small.extend_from_slice(&self.small[mark.small..]);
        self.small.truncate(mark.small);
    }

    /// Moves all of `other` to the end of this.
    pub fn append(&mut self, other: &mut Self) {
        other.move_tail(
            Mark {
                small: other.sent,
                large: 0,
            },
            self,
        );
        other.clear();
    }

    pub fn clear(&mut self) {
        self.small.clear();
        self.large.clear();
        self.sent = 0;
        self.large_bytes = 0;
        self.large_sent = 0;
    }

    /// Writes until nothing is left or the socket is full.
    pub fn poll_write(
        &mut self,
        socket: &mut (impl AsyncWrite + Unpin),
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.is_empty() {
            let written = if self.large.is_empty() {
                Pin::new(&mut *socket).poll_write(context, &self.small[self.sent..])
            } else {
                let mut slices = [IoSlice::new(&[]); MAX_SLICES];
                let mut count = 0;
                for (slice, piece) in slices.iter_mut().zip(self.pieces()) {
                    *slice = IoSlice::new(piece);
                    count += 1;
                }
                Pin::new(&mut *socket).poll_write_vectored(context, &slices[..count])
            };
            // This keeps a buffer that never quite empties from growing for ever.
            if written.is_pending() && self.sent > self.small.len() / 2 {
                self.drop_sent();
            }
            match ready!(written)? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.advance(count),
            }
        }
        self.clear();
        Pin::new(socket).poll_flush(context)
    }

    /// The unwritten bytes, in the order in which they go out.
    fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = self.sent;
        let spliced = self.large.iter().flat_map(move |(offset, bytes)| {
            let before = &self.small[start..*offset];
            start = *offset;
            [before, bytes]
        });
        let last = self.large.back().map_or(self.sent, |(offset, _)| *offset);
        spliced
            .chain([&self.small[last..]])
            .filter(|piece| !piece.is_empty())
    }

    /// Marks `count` more bytes as written.
    fn advance(&mut self, mut count: usize) {
        while let Some((offset, bytes)) = self.large.front_mut() {
            let before = count.min(*offset - self.sent);
            let within = (count - before).min(bytes.len());
            self.sent += before;
            self.large_bytes -= within;
            self.large_sent += within;
            bytes.advance(within);
            count -= before + within;
            if !bytes.is_empty() {
                return;
            }
            self.large.pop_front();
            self.large_sent = 0;
        }
        self.sent += count;
    }

    fn drop_sent(&mut self) {
        self.small.drain(..self.sent);
        for (offset, _) in &mut self.large {
            *offset -= self.sent;
        }
        self.sent = 0;
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use futures_util::FutureExt;
    use tokio::io::AsyncReadExt;

    use super::*;

    #[test]
    fn pieces_leave_in_order_through_a_narrow_socket() {
        let mut random = fastrand::Rng::with_seed(4);
        let (mut near, mut far) = tokio::io::duplex(37);
        let mut output = Output::default();
        let mut aside = Output::default();
        let mut expected = Vec::new();
        let mut received = Vec::new();
        for round in 0.. {
            if round < 300 {
                let mark = output.mark();
                for _ in 0..3 {
                    let piece: Vec<u8> = (0..random.usize(..20)).map(|_| random.u8(..)).collect();
                    expected.extend_from_slice(&piece);
                    if random.bool() {
                        output.push(&piece)
                    } else {
                        output.push_shared(piece.into())
                    }
                }
                output.move_tail(mark, &mut aside);
                output.append(&mut aside);
            } else if output.is_empty() {
                break;
            }
            let _ = output.poll_write(&mut near, &mut Context::from_waker(Waker::noop()));
            while far.read_buf(&mut received).now_or_never().is_some() {}
            assert_eq!(output.len(), expected.len() - received.len());
        }
        assert_eq!(received, expected);
    }
}
