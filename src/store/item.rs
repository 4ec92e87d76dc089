//! An item: header, key and value in one reference-counted allocation behind a thin pointer.
//!
//! A 29-byte key and a 100-byte value fit a block of 160 bytes only with a header of at most
//! 31 bytes. `Arc<[u8]>` spends 16 on its counts, and doubles every table slot, so this module uses `unsafe`.
//!
//! Safety argument: the allocation is `Header` followed by the tail (flags if not zero, key, value). The
//! tail and the header's plain fields are written once, before the first `Item` exists; every field that
//! changes later is atomic. The count works as `Arc`'s does, and the last owner frees with the same size.
//! A block's count is 0 until all else is written, and again once it is freed, so a block that the heap lists
//! is an item if its count can be raised from above 0.
#![allow(unsafe_code)]

use std::mem::offset_of;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, fence};

use super::heap::{Heap, block_size};
use super::{IndexHash, Memory};

/// The expiry of an item that has none.
pub const NEVER: u32 = 0;

#[repr(C)]
struct Header {
    references: AtomicU32,
    /// The value's length, with `HAS_FLAGS` in the top bit.
    shape: u32,
    cas: AtomicU64,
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
const AFTER_COUNT: usize = offset_of!(Header, shape);
const HAS_FLAGS: u32 = 1 << 31;
#[cfg(target_arch = "x86_64")]
const PREFETCHED_LINES: usize = 5;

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
        Self(if on {
            self.0 | mark.0
        } else {
            self.0 & !mark.0
        })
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

impl Item {
    /// The value is the two parts joined. Callers have checked the key's and the value's limits.
    pub fn new(
        memory: &Memory,
        hash: IndexHash,
        key: &[u8],
        flags: u32,
        value: [&[u8]; 2],
        attributes: Attributes,
    ) -> Self {
        let length = value[0].len() + value[1].len();
        assert!(key.len() <= u8::MAX.into() && length < HAS_FLAGS as usize);
        let flag_bytes = flags.to_le_bytes();
        let parts = [
            if flags == 0 { &[][..] } else { &flag_bytes },
            key,
            value[0],
            value[1],
        ];
        let start = memory
            .heap
            .allocate(TAIL + parts.iter().map(|part| part.len()).sum::<usize>());
        let header = Header {
            cas: attributes.cas.into(),
            references: 0.into(),
            shape: length as u32 | if flags == 0 { 0 } else { HAS_FLAGS },
            hash,
            expires: attributes.expires.into(),
            accessed: attributes.accessed.into(),
            key_length: key.len() as u8,
            marks: attributes.marks.0.into(),
            standing: 0.into(),
            first_of_tail: 0,
        };
        // SAFETY: the block is ours, is aligned, and has room for the header and for every part from `TAIL` on.
        let item = unsafe {
            let fields = (&raw const header).cast::<u8>().add(AFTER_COUNT);
            start
                .as_ptr()
                .add(AFTER_COUNT)
                .copy_from_nonoverlapping(fields, TAIL - AFTER_COUNT);
            let mut next = start.as_ptr().add(TAIL);
            for part in parts {
                next.copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
            Self(start.cast())
        };
        item.header().references.store(1, Release);
        item
    }

    /// Adds the next few items that should move, so that their page can be given back. Returns how many
    /// bytes of the page that covered: 0 if there is none.
    pub fn next_to_move(memory: &Memory, found: &mut Vec<Self>) -> usize {
        memory.heap.evacuate(|block| {
            // SAFETY: the block is mapped during this call, and starts with a count that is only ever atomic.
            let references = unsafe { block.cast::<AtomicU32>().as_ref() };
            if references
                .fetch_update(Acquire, Relaxed, |count| (count > 0).then(|| count + 1))
                .is_ok()
            {
                found.push(Self(block.cast()));
            }
        })
    }

    /// The caller takes over its reference.
    #[inline]
    pub(super) fn into_address(self) -> usize {
        std::mem::ManuallyDrop::new(self)
            .0
            .as_ptr()
            .expose_provenance()
    }

    /// # Safety
    /// `address` is from `into_address`, and the reference that came with it passes to the result.
    #[inline]
    pub(super) unsafe fn from_address(address: usize) -> Self {
        // SAFETY: an item's address is not 0.
        Self(unsafe { NonNull::new_unchecked(std::ptr::with_exposed_provenance_mut(address)) })
    }

    /// Whether both are references to one allocation.
    pub(super) fn is(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    /// Starts loading a small item into the processor's cache, without waiting for it.
    #[inline]
    pub(super) fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        for line in 0..PREFETCHED_LINES {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: every x86-64 processor has this instruction, and it accepts any address.
            unsafe {
                _mm_prefetch::<_MM_HINT_T0>(self.0.as_ptr().cast::<i8>().wrapping_add(64 * line))
            }
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the header was written in `new`, and lives as long as any `Item` that points to it.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn key_start(&self) -> usize {
        if self.header().shape & HAS_FLAGS == 0 {
            0
        } else {
            size_of::<u32>()
        }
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
        self.tail()[..self.key_start()]
            .try_into()
            .map_or(0, u32::from_le_bytes)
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

    /// The bytes that it takes from the heap.
    #[inline]
    pub fn cost(&self) -> usize {
        Self::cost_of(self.tail().len())
    }

    /// The cost of an item with this many bytes of key and value.
    #[inline]
    pub fn cost_of(bytes: usize) -> usize {
        block_size(TAIL + bytes)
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
            // SAFETY: this was the last reference, and the size is computed as in `new`.
            unsafe { Heap::free(self.0.cast(), TAIL + self.tail().len()) }
        }
    }
}

/// The value, so that a reply in flight can own the item as `Bytes`.
impl AsRef<[u8]> for Item {
    fn as_ref(&self) -> &[u8] {
        self.value()
    }
}
