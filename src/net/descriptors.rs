//! The process's file descriptors, of which clients may not have the last.
//!
//! The kernel always gives out the lowest free number, so a socket's number says how many are in use. Clients
//! are never served on the highest numbers, which keeps those for consensus, its log, and links to nodes.

use std::fs::File;
use std::os::fd::RawFd;

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

fn limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// How many are kept from clients.
pub(super) fn reserve() -> usize {
    reserve_of(limit()) as usize
}

fn reserve_of(limit: u64) -> u64 {
    (limit / 8).clamp(64, 1024).min(limit / 2)
}

pub(super) fn is_on_reserve(descriptor: RawFd) -> bool {
    let limit = limit();
    descriptor as u64 >= limit - reserve_of(limit)
}

/// Lets the process open as many files as its hard limit allows.
pub fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
}

/// Given up when there is no other, to accept a connection and close it: its client would otherwise hang.
static SPARE: Mutex<Option<File>> = Mutex::new(None);

pub(super) fn keep_a_spare() {
    let mut spare = SPARE.lock();
    if spare.is_none() {
        *spare = File::open("/dev/null").ok();
    }
}

pub(super) fn with_the_spare<T>(work: impl FnOnce() -> T) -> T {
    SPARE.lock().take();
    let outcome = work();
    keep_a_spare();
    outcome
}
