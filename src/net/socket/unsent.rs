//! Asks the kernel how much of what was written to a socket its peer has yet to take. A socket is
//! reported writable only once a third of its buffer is free, so this is the only timely sign that
//! a slow peer is still reading.
//!
//! Safety argument: `TIOCOUTQ` writes one `int` through its argument, and changes nothing else.
#![allow(unsafe_code)]

use std::os::fd::BorrowedFd;

#[cfg(target_os = "linux")]
pub fn unsent_bytes(socket: BorrowedFd<'_>) -> Option<u32> {
    use std::os::fd::AsRawFd;

    let mut count: libc::c_int = 0;
    // SAFETY: the descriptor is open, and `count` is an `int` that outlives the call.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    (result == 0).then_some(count as u32)
}

#[cfg(not(target_os = "linux"))]
pub fn unsent_bytes(_: BorrowedFd<'_>) -> Option<u32> {
    None
}
