//! Bytes read from a connection and not yet used. The buffer is borrowed from the worker for the length
//! of a turn, so that an idle connection holds none.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

const CHUNK: usize = 256 << 10;
/// A read with less room than this is not worth its system call.
const LEAST_ROOM: usize = 4 << 10;
/// A leftover this small is copied out, so that its chunk can go back.
const SMALL_LEFTOVER: usize = 8 << 10;
const SPARE_CHUNKS: usize = 16;

/// Read buffers that no connection is using. Slices of one may still be on their way out.
#[derive(Default)]
pub struct Chunks(Vec<BytesMut>);

impl Chunks {
    fn take(&mut self, least: usize) -> BytesMut {
        let free = self
            .0
            .iter_mut()
            .rposition(|chunk| chunk.try_reclaim(CHUNK) || chunk.capacity() >= least.max(CHUNK / 2));
        free.map_or_else(|| BytesMut::with_capacity(CHUNK), |index| self.0.remove(index))
    }

    fn give(&mut self, mut chunk: BytesMut) {
        if self.0.len() == SPARE_CHUNKS {
            self.0.remove(0);
        }
        chunk.clear();
        self.0.push(chunk);
    }
}

#[derive(Default)]
pub struct Input {
    bytes: BytesMut,
    /// How many at the front are used. Counting them is cheaper than advancing the buffer each time.
    used: usize,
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
        self.bytes.advance(std::mem::take(&mut self.used));
    }

    /// Takes the next `count` bytes without copying them.
    pub fn share(&mut self, count: usize) -> Bytes {
        self.drop_used();
        self.bytes.split_to(count).freeze()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Reads what is ready into a buffer that can hold a request of `wanted` bytes.
    pub fn fill(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        context: &mut Context<'_>,
        chunks: &mut Chunks,
        wanted: usize,
    ) -> Filled {
        self.drop_used();
        let least = if wanted > self.bytes.len() { wanted } else { self.bytes.len() + LEAST_ROOM };
        if self.bytes.capacity() < least || (!self.is_chunk && least <= CHUNK) {
            let is_chunk = least <= CHUNK;
            // Doubling keeps a long line linear, and makes a peer send bytes before it is given room for many.
            let grown = if wanted > 0 { least.min((4 * self.bytes.len()).max(8 * CHUNK)) } else { 2 * least };
            if is_chunk || self.bytes.len() + LEAST_ROOM > self.bytes.capacity() || self.is_chunk {
                self.move_to(
                    if is_chunk { chunks.take(least) } else { BytesMut::with_capacity(grown) },
                    is_chunk,
                    chunks,
                );
            }
        }
        while self.bytes.len() < self.bytes.capacity() {
            match pin!(stream.read_buf(&mut self.bytes)).poll(context) {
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
        if self.bytes.is_empty() || (self.is_chunk && self.bytes.len() <= SMALL_LEFTOVER) {
            self.move_to(BytesMut::new(), false, chunks);
        }
    }

    fn move_to(&mut self, mut buffer: BytesMut, is_chunk: bool, chunks: &mut Chunks) {
        buffer.extend_from_slice(&self.bytes);
        let old = std::mem::replace(&mut self.bytes, buffer);
        if std::mem::replace(&mut self.is_chunk, is_chunk) {
            chunks.give(old);
        }
    }
}
