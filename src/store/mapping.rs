//! Zeroed memory straight from the kernel, which goes straight back when it is dropped.
//!
//! Safety argument: every call names only a range that this module mapped, and that one `Mapping`
//! owns.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ptr::{NonNull, null_mut};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use super::sanitizer;

pub(super) struct Mapping {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: a mapping owns its memory, as a `Box` does.
unsafe impl Send for Mapping {}

impl Mapping {
    pub fn new(length: usize) -> Self {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so nothing is mapped over.
        let mapped = unsafe { mmap_anonymous(null_mut(), length, access, MapFlags::PRIVATE) };
        let Some(start) = mapped.ok().and_then(NonNull::new) else {
            handle_alloc_error(Layout::array::<u8>(length).unwrap_or(Layout::new::<u8>()))
        };
        // A huge page would be resident as a whole from its first byte on.
        #[cfg(target_os = "linux")]
        // SAFETY: this advice changes no contents.
        let _ = unsafe {
            rustix::mm::madvise(start.as_ptr(), length, rustix::mm::Advice::LinuxNoHugepage)
        };
        // All of it starts poisoned, and the owner unpoisons what it uses.
        sanitizer::poison(start.cast(), length);
        Self {
            start: start.cast(),
            length,
        }
    }

    /// Starts at a multiple of `length`, which must be a power of two and a multiple of the
    /// kernel's page size.
    pub fn aligned(length: usize) -> Self {
        // The highest aligned range adjoins the previous mapping, so the kernel can merge the two.
        let whole = Self::new(2 * length).into_raw();
        let before = length - whole.addr().get() % length;
        // SAFETY: the three parts make up the whole, and each gets one owner.
        unsafe {
            drop(Self::from_raw(whole, before));
            drop(Self::from_raw(whole.add(before + length), length - before));
            Self::from_raw(whole.add(before), length)
        }
    }

    #[inline]
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub fn into_raw(self) -> NonNull<u8> {
        std::mem::ManuallyDrop::new(self).start
    }

    /// # Safety
    /// The range is from `into_raw`, has no other owner, and is not used once this is dropped.
    pub unsafe fn from_raw(start: NonNull<u8>, length: usize) -> Self {
        Self { start, length }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.length > 0 {
            sanitizer::unpoison(self.start, self.length);
            // SAFETY: this is the range's one owner.
            let _ = unsafe { munmap(self.start.as_ptr().cast(), self.length) };
        }
    }
}

/// Has glibc give the kernel what is free in the middle of its heap, which it does not do unasked.
pub fn trim_system_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        // SAFETY: this is its signature, and any thread may call it at any time.
        unsafe extern "C" {
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
