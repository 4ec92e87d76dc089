//! An item: header, key and value in one reference-counted allocation behind a thin pointer.
//!
//! A 29-byte key and a 100-byte value fit the allocator's 160-byte class only with a header of at most
//! 31 bytes. `Arc<[u8]>` spends 16 on its counts, and doubles every table slot, so this module uses `unsafe`.
//!
//! Safety argument: the allocation is `Header` followed by the tail (flags if not zero, key, value). The
//! tail and the header's plain fields are written once, before the first `Item` exists; every field that
//! changes later is atomic. The count works as `Arc`'s does, and the last owner frees with the same layout.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::mem::offset_of;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, fence};

use super::IndexHash;

/// The expiry of an item that has none.
pub const NEVER: u32 = 0;

#[repr(C)]
struct Header {
    cas: AtomicU64,
    references: AtomicU32,
    /// The value's length, with `HAS_FLAGS` in the top bit.
    shape: u32,
    hash: IndexHash,
    expires: AtomicU32,
    accessed: AtomicU32,
    key_length: u8,
    marks: AtomicU8,
    standing: AtomicU8,
    /// Stands where padding would, so that the tail can start here.
    first_of_tail: u8,
}

const TAIL: usize = offset_of!(Header, first_of_tail);
const HAS_FLAGS: u32 = 1 << 31;

/// What the meta protocol remembers about an item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks(pub u8);

impl Marks {
    pub const NONE: Self = Self(0);
    pub const FETCHED: Self = Self(1);
    pub const STALE: Self = Self(2);
    pub const TOKEN_SENT: Self = Self(4);
    pub const BASE64_KEY: Self = Self(8);
    /// On a backup: not yet vouched for by a newly promoted primary.
    pub const DOUBTED: Self = Self(16);

    pub fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    #[must_use]
    pub fn with(self, mark: Self, on: bool) -> Self {
        Self(if on { self.0 | mark.0 } else { self.0 & !mark.0 })
    }
}

/// The parts of an item that can change in place. Writers hold the bucket's lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub cas: u64,
    pub expires: u32,
    pub accessed: u32,
    pub marks: Marks,
}

pub struct Item(NonNull<Header>);

// SAFETY: shared fields are immutable or atomic, and the count is atomic.
unsafe impl Send for Item {}
// SAFETY: as for `Send`.
unsafe impl Sync for Item {}

fn layout(tail: usize) -> Layout {
    Layout::from_size_align((TAIL + tail).max(size_of::<Header>()), align_of::<Header>())
        .expect("items are under 2 GiB")
}

impl Item {
    /// The value is the two parts joined. Callers have checked the key's and the value's limits.
    pub fn new(hash: IndexHash, key: &[u8], flags: u32, value: [&[u8]; 2], attributes: Attributes) -> Self {
        let length = value[0].len() + value[1].len();
        assert!(key.len() <= u8::MAX.into() && length < HAS_FLAGS as usize);
        let flag_bytes = flags.to_le_bytes();
        let parts = [if flags == 0 { &[][..] } else { &flag_bytes }, key, value[0], value[1]];
        let layout = layout(parts.iter().map(|part| part.len()).sum());
        let header = Header {
            cas: attributes.cas.into(),
            references: 1.into(),
            shape: length as u32 | if flags == 0 { 0 } else { HAS_FLAGS },
            hash,
            expires: attributes.expires.into(),
            accessed: attributes.accessed.into(),
            key_length: key.len() as u8,
            marks: attributes.marks.0.into(),
            standing: 0.into(),
            first_of_tail: 0,
        };
        // SAFETY: the layout is not empty, and has room for the header and for every part from `TAIL` on.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout)) else { alloc::handle_alloc_error(layout) };
            start.cast().write(header);
            let mut next = start.as_ptr().add(TAIL);
            for part in parts {
                next.copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
            Self(start.cast())
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the header was written in `new`, and lives as long as any `Item` that points to it.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn key_start(&self) -> usize {
        if self.header().shape & HAS_FLAGS == 0 { 0 } else { size_of::<u32>() }
    }

    #[inline]
    fn value_start(&self) -> usize {
        self.key_start() + usize::from(self.header().key_length)
    }

    #[inline]
    fn tail(&self) -> &[u8] {
        let length = self.value_start() + (self.header().shape & !HAS_FLAGS) as usize;
        // SAFETY: `new` wrote exactly this many bytes from `TAIL` on, and nothing writes them again.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast::<u8>().add(TAIL), length) }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        &self.tail()[self.key_start()..self.value_start()]
    }

    #[inline]
    pub fn value(&self) -> &[u8] {
        &self.tail()[self.value_start()..]
    }

    #[inline]
    pub fn flags(&self) -> u32 {
        self.tail()[..self.key_start()].try_into().map_or(0, u32::from_le_bytes)
    }

    #[inline]
    pub fn hash(&self) -> IndexHash {
        self.header().hash
    }

    #[inline]
    pub fn attributes(&self) -> Attributes {
        let header = self.header();
        Attributes {
            cas: header.cas.load(Relaxed),
            expires: header.expires.load(Relaxed),
            accessed: header.accessed.load(Relaxed),
            marks: Marks(header.marks.load(Relaxed)),
        }
    }

    /// Goes through the item's table, which tracks the earliest expiry.
    pub(super) fn set_attributes(&self, attributes: Attributes) {
        let header = self.header();
        header.cas.store(attributes.cas, Relaxed);
        header.expires.store(attributes.expires, Relaxed);
        header.accessed.store(attributes.accessed, Relaxed);
        self.set_marks(attributes.marks);
    }

    #[inline]
    pub fn set_marks(&self, marks: Marks) {
        self.header().marks.store(marks.0, Relaxed);
    }

    #[inline]
    pub(super) fn set_accessed(&self, now: u32) {
        self.header().accessed.store(now, Relaxed);
    }

    #[inline]
    pub fn is_expired(&self, now: u32) -> bool {
        let expires = self.header().expires.load(Relaxed);
        expires != NEVER && expires <= now
    }

    /// The eviction policy's byte.
    #[inline]
    pub(super) fn standing(&self) -> &AtomicU8 {
        &self.header().standing
    }

    /// The bytes that it takes from the allocator.
    #[inline]
    pub fn cost(&self) -> usize {
        Self::cost_of(self.tail().len())
    }

    /// The cost of an item with this many bytes of key and value. The allocator has four size classes
    /// to each doubling, at least 16 bytes apart.
    #[inline]
    pub fn cost_of(bytes: usize) -> usize {
        let size = TAIL + bytes;
        size.next_multiple_of((size.next_power_of_two() / 8).clamp(16, 128 << 10))
    }
}

impl Clone for Item {
    #[inline]
    fn clone(&self) -> Self {
        if self.header().references.fetch_add(1, Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Item {
    #[inline]
    fn drop(&mut self) {
        if self.header().references.fetch_sub(1, Release) == 1 {
            fence(Acquire);
            let layout = layout(self.tail().len());
            // SAFETY: this was the last reference, and the layout is computed as in `new`.
            unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout) }
        }
    }
}

/// The value, so that a reply in flight can own the item as `Bytes`.
impl AsRef<[u8]> for Item {
    fn as_ref(&self) -> &[u8] {
        self.value()
    }
}
