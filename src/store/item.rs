//! An item: header, key and value in one reference-counted allocation behind a thin pointer.
//!
//! A 29-byte key and a 100-byte value fit a block of 160 bytes only with a header of at most 31
//! bytes. `Arc<[u8]>` spends 16 on its counts, and doubles every table slot, so this module uses
//! `unsafe`.
//!
//! Safety argument: the allocation is `Header` followed by the tail (flags if not zero, key,
//! value). The tail and the header's plain fields are written once, before the first `Item` exists;
//! every field that changes later is atomic. The count works as `Arc`'s does, and the last owner
//! frees with the same size. A block's count is 0 until all else is written, and again once it is
//! freed, so a block that the heap lists is an item if its count can be raised from above 0.
#![allow(unsafe_code)]

use std::mem::offset_of;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, fence};

use super::hash::IndexHash;
use super::heap::{Heap, block_size};
use super::memory::Memory;

/// The expiry of an item that has none.
pub const NEVER: u32 = 0;

#[repr(C)]
struct Header {
    references: AtomicU32,
    /// The value's length, with `HAS_FLAGS` in the top bit.
    value_length: u32,
    cas: AtomicU64,
    hash: IndexHash,
    expires: AtomicU32,
    accessed: AtomicU32,
    key_length: u8,
    status: AtomicU8,
    eviction: AtomicU8,
    /// Takes the place of padding, so that the tail can start here.
    first_of_tail: u8,
}

const TAIL: usize = offset_of!(Header, first_of_tail);
const AFTER_COUNT: usize = offset_of!(Header, value_length);
const HAS_FLAGS: u32 = 1 << 31;
#[cfg(target_arch = "x86_64")]
const PREFETCHED_LINES: usize = 5;

/// Bits of an item's state, most of which the meta protocol shows. They are not the client's flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StatusBits(u8);

impl StatusBits {
    pub const NONE: Self = Self(0);
    /// The item has been read since it was stored.
    pub const FETCHED: Self = Self(1);
    /// The item was invalidated, and is served until a client recaches it.
    pub const STALE: Self = Self(2);
    /// A client has won the right to recache the item.
    pub const TOKEN_SENT: Self = Self(4);
    pub const BASE64_KEY: Self = Self(8);
    /// On a backup that is being resynced: the primary has not sent this item again yet.
    pub const AWAITS_RESYNC: Self = Self(16);

    #[inline]
    pub fn from_bits(bits: u8) -> Self {
        Self(bits)
    }

    #[inline]
    pub fn bits(self) -> u8 {
        self.0
    }

    pub fn has(self, bit: Self) -> bool {
        self.0 & bit.0 != 0
    }

    #[must_use]
    pub fn with(self, bit: Self, on: bool) -> Self {
        Self(if on { self.0 | bit.0 } else { self.0 & !bit.0 })
    }
}

/// The parts of an item that can change in place. Writers hold the bucket's lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub cas: u64,
    pub expires: u32,
    pub accessed: u32,
    pub status: StatusBits,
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
            value_length: length as u32 | if flags == 0 { 0 } else { HAS_FLAGS },
            hash,
            expires: attributes.expires.into(),
            accessed: attributes.accessed.into(),
            key_length: key.len() as u8,
            status: attributes.status.0.into(),
            eviction: 0.into(),
            first_of_tail: 0,
        };
        // SAFETY: the block is ours, is aligned, and has space for the header and for every part
        // from `TAIL` on.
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

    /// Adds the next few items that should move, so that their page can be given back. Returns how
    /// many bytes of the page that covered: 0 if there is none.
    pub fn next_to_move(memory: &Memory, found: &mut Vec<Self>) -> usize {
        memory.heap.evacuate(|block| {
            // SAFETY: the block is mapped during this call, and starts with a count that is only
            // ever atomic.
            let references = unsafe { block.cast::<AtomicU32>().as_ref() };
            if references
                .fetch_update(Acquire, Relaxed, |count| (count > 0).then(|| count + 1))
                .is_ok()
            {
                found.push(Self(block.cast()));
            }
        })
    }

    /// The caller takes over the item's counted reference.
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
        // SAFETY: the header was written in `new`, and lives as long as any `Item` that points to
        // it.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn key_start(&self) -> usize {
        if self.header().value_length & HAS_FLAGS == 0 {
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
        let length = self.value_start() + (self.header().value_length & !HAS_FLAGS) as usize;
        // SAFETY: `new` wrote exactly this many bytes from `TAIL` on, and nothing writes them
        // again.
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
            status: self.status(),
        }
    }

    /// Only for the item's table, which tracks the earliest expiry.
    pub(super) fn set_attributes(&self, attributes: Attributes) {
        let header = self.header();
        header.cas.store(attributes.cas, Relaxed);
        header.expires.store(attributes.expires, Relaxed);
        header.accessed.store(attributes.accessed, Relaxed);
        self.set_status(attributes.status);
    }

    #[inline]
    pub fn status(&self) -> StatusBits {
        StatusBits(self.header().status.load(Relaxed))
    }

    #[inline]
    pub fn set_status(&self, status: StatusBits) {
        self.header().status.store(status.0, Relaxed);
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

    /// The byte that holds the item's `EvictionState`.
    #[inline]
    pub(super) fn eviction_bits(&self) -> &AtomicU8 {
        &self.header().eviction
    }

    /// The bytes that the item takes from the heap.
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
