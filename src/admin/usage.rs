//! Metrics of the process itself: its version, CPU time, memory and open files.

use crate::metrics::{Scrape, process};

pub fn measure(scrape: &mut Scrape) {
    let version = [("version", env!("CARGO_PKG_VERSION"))];
    scrape.gauge("build_info", "Always 1.", &version, 1.0);
    scrape.seconds(
        "process_cpu_seconds_total",
        "User and system CPU time.",
        process::cpu_seconds(),
    );
    // A figure that this system cannot give is left out.
    for (name, help, value) in [
        (
            "process_resident_memory_bytes",
            "Resident memory.",
            process::resident_bytes(),
        ),
        (
            "process_open_fds",
            "Open file descriptors.",
            process::open_files(),
        ),
        (
            "process_max_fds",
            "The limit on open file descriptors.",
            process::max_open_files(),
        ),
    ] {
        if let Some(value) = value {
            scrape.gauge(name, help, &[], value as f64);
        }
    }
}
