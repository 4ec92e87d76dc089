//! The default number of threads.
#![cfg(target_os = "linux")]

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::support::client::Client;
use crate::support::process::Process;

/// A child inherits the affinity of the thread that starts it.
#[test]
fn there_is_a_worker_for_each_core_that_the_process_may_use() {
    let count = || {
        let local = Process::local("--nodes 1");
        Client::connect(&local.address("proxy")).stat("threads")
    };
    assert_eq!(
        count(),
        std::thread::available_parallelism().unwrap().get() as u64
    );
    let allowed = sched_getaffinity(None).unwrap();
    let mut one = CpuSet::new();
    one.set(
        (0..CpuSet::MAX_CPU)
            .find(|core| allowed.is_set(*core))
            .unwrap(),
    );
    sched_setaffinity(None, &one).unwrap();
    assert_eq!(count(), 1);
}
