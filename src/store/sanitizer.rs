//! Tells AddressSanitizer which bytes of the heap's pages hold an item. It cannot know by itself,
//! since the pages come straight from the kernel. In any build but that of `.ci/sanitize`, this
//! compiles to nothing.
//!
//! Safety argument: both calls only write the sanitizer's own record of a range, and accept any
//! address.
#![allow(unsafe_code)]

use std::ptr::NonNull;

#[cfg(address_sanitizer)]
// SAFETY: these are the signatures in `sanitizer/asan_interface.h`.
unsafe extern "C" {
    safe fn __asan_poison_memory_region(start: NonNull<u8>, length: usize);
    safe fn __asan_unpoison_memory_region(start: NonNull<u8>, length: usize);
}

/// Makes any access to the range an error.
#[inline]
pub(super) fn poison(_start: NonNull<u8>, _length: usize) {
    #[cfg(address_sanitizer)]
    __asan_poison_memory_region(_start, _length);
}

#[inline]
pub(super) fn unpoison(_start: NonNull<u8>, _length: usize) {
    #[cfg(address_sanitizer)]
    __asan_unpoison_memory_region(_start, _length);
}

/// Planted faults. `.ci/sanitize` requires the sanitizer to stop each of them.
#[cfg(all(test, address_sanitizer))]
mod tests {
    use crate::store::heap::Heap;

    #[test]
    #[ignore = "must be stopped by the sanitizer"]
    fn reads_a_freed_block() {
        let block = Heap::new().allocate(100);
        // SAFETY: the block is freed once. Its page stays mapped, so the read is wrong but cannot
        // fault.
        unsafe {
            Heap::free(block, 100);
            block.read_volatile();
        }
    }

    #[test]
    #[ignore = "must be stopped by the sanitizer"]
    fn reads_past_an_allocation() {
        let block = Heap::new().allocate(100);
        // SAFETY: the byte is inside the page, so the read is wrong but cannot fault.
        unsafe { block.add(100).read_volatile() };
    }
}
