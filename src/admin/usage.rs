//! Metrics of the process itself. Memory and open files come from /proc, so only Linux has them.

use std::fs;

use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

use crate::metrics::Scrape;

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<u64>().ok()? << 10)
}

fn open_files() -> Option<u64> {
    const DESCRIPTORS: &str = "/proc/self/fd";
    // Since Linux 6.2 the directory's size is the count, which saves listing thousands of sockets.
    match fs::metadata(DESCRIPTORS).ok()?.len() {
        0 => Some(fs::read_dir(DESCRIPTORS).ok()?.count() as u64),
        count => Some(count),
    }
}

pub fn measure(scrape: &mut Scrape) {
    scrape.gauge(
        "build_info",
        "Always 1.",
        &[("version", env!("CARGO_PKG_VERSION"))],
        1.0,
    );
    let cpu = clock_gettime(ClockId::ProcessCPUTime);
    let seconds = cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9;
    scrape.seconds(
        "process_cpu_seconds_total",
        "User and system CPU time.",
        seconds,
    );
    for (name, help, value) in [
        (
            "process_resident_memory_bytes",
            "Resident memory.",
            resident_bytes(),
        ),
        ("process_open_fds", "Open file descriptors.", open_files()),
        (
            "process_max_fds",
            "The limit on open file descriptors.",
            getrlimit(Resource::Nofile).current,
        ),
    ] {
        if let Some(value) = value {
            scrape.gauge(name, help, &[], value as f64);
        }
    }
}
