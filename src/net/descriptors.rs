//! The process's file descriptors, of which some are reserved: clients may not have them.
//!
//! The kernel always gives out the lowest free number, so a socket's number says how many are in
//! use. Clients are never served on the highest numbers, which keeps those for consensus, its log,
//! and links to nodes.

use std::fs::File;
use std::os::fd::RawFd;

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::metrics::process::max_open_files;

fn limit() -> u64 {
    max_open_files().unwrap_or(u64::MAX)
}

/// How many descriptors are kept from clients.
pub(super) fn reserved_count() -> usize {
    reserved_of(limit()) as usize
}

fn reserved_of(limit: u64) -> u64 {
    (limit / 8).clamp(64, 1024).min(limit / 2)
}

pub(super) fn is_reserved(descriptor: RawFd) -> bool {
    let limit = limit();
    descriptor as u64 >= limit - reserved_of(limit)
}

/// Lets the process open as many files as its hard limit allows.
pub fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let raised = Rlimit {
        current: maximum,
        maximum,
    };
    let _ = setrlimit(Resource::Nofile, raised);
}

/// Holds one descriptor, so that a connection can still be accepted, and closed, when there is no
/// other.
static SPARE: Mutex<Option<File>> = Mutex::new(None);

pub(super) fn open_spare() {
    let mut spare = SPARE.lock();
    if spare.is_none() {
        *spare = File::open("/dev/null").ok();
    }
}

pub(super) fn with_spare_closed<T>(work: impl FnOnce() -> T) -> T {
    *SPARE.lock() = None;
    let outcome = work();
    open_spare();
    outcome
}
