//! Real `hashmask` processes, and a plain memcached client, for every test binary.
#![allow(dead_code)]

pub mod client;
pub mod cluster;
pub mod load;
pub mod process;

use std::time::{Duration, Instant};

/// Long enough for a debug build on a busy machine. No test measures time against it.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(start.elapsed() < WAIT_TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    wait_for(what, || check().then_some(()));
}
