//! The bytes of a request or of its reply. Small ones are copied, and large ones are shared with
//! the buffer that they were read into.

use bytes::Bytes;

use crate::net::buffer::{Output, Pinned};

/// Only one of the two parts is in use, except in a large write to a stock server. There the
/// command line is copied and the value is shared.
#[derive(Default)]
pub struct Payload {
    copied: Vec<u8>,
    shared: Option<Bytes>,
}

impl Payload {
    /// All of a payload that is in one part.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.shared.as_deref().unwrap_or(&self.copied)
    }

    /// The part that has the key or the command line.
    pub fn first_part(&self) -> &[u8] {
        if self.copied.is_empty() {
            self.bytes()
        } else {
            &self.copied
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.copied.len() + self.shared.as_ref().map_or(0, Bytes::len)
    }

    #[inline]
    pub fn copied(&self) -> &[u8] {
        &self.copied
    }

    #[inline]
    pub fn copied_mut(&mut self) -> &mut Vec<u8> {
        &mut self.copied
    }

    #[inline]
    pub fn shared(&self) -> Option<&Bytes> {
        self.shared.as_ref()
    }

    #[inline]
    pub fn set_shared(&mut self, bytes: Bytes) {
        self.shared = Some(bytes);
    }

    /// Keeps the buffer for reuse.
    #[inline]
    pub fn clear(&mut self) {
        self.copied.clear();
        self.shared = None;
    }

    pub fn replace(&mut self, bytes: &[u8]) {
        self.clear();
        self.copied.extend_from_slice(bytes);
    }

    #[inline]
    pub fn write_to(&self, output: &mut Output) {
        output.push(&self.copied);
        if let Some(bytes) = &self.shared {
            output.push_shared(bytes.clone());
        }
    }

    /// Copies the shared part if it keeps one of the `pinned` read buffers alive.
    pub fn unpin(&mut self, pinned: &Pinned) {
        if let Some(bytes) = &mut self.shared {
            pinned.copy_out(bytes);
        }
    }

    pub fn spare_capacity(&self) -> usize {
        self.copied.capacity() - self.copied.len()
    }

    pub fn shrink(&mut self) {
        self.copied.shrink_to_fit();
    }
}
