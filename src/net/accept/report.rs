//! The statistics and metrics that a proxy and a node both have, about the process and its clients.

use std::sync::atomic::Ordering::Relaxed;

use super::admission::Admission;
use crate::metrics::{Counter, LISTENERS, Labels, Scrape, Traffic};
use crate::net::descriptors;
use crate::protocol::Verb;
use crate::protocol::reply::{VERSION_NUMBER, stat};
use crate::runtime::clock::{self, Moment};

/// Linux counts a process's CPU time in hundredths of a second.
const TICKS_PER_SECOND: u64 = 100;

/// The CPU time in user mode and in the kernel, or nothing on a system without `/proc`.
fn cpu_ticks() -> Vec<u64> {
    let status = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // The program's name is in brackets, and may itself hold brackets and spaces.
    let after_name = status.rsplit(')').next().unwrap_or_default();
    after_name
        .split_whitespace()
        .skip(11)
        .take(2)
        .map_while(|ticks| ticks.parse().ok())
        .collect()
}

/// Appends the lines of `stats` that describe this process and its connections.
pub fn process_stats(
    out: &mut Vec<u8>,
    started: Moment,
    admission: &Admission,
    workers: &[&Traffic],
) {
    stat(out, "pid", std::process::id());
    stat(out, "uptime", started.elapsed().as_secs());
    stat(out, "time", clock::system_time().seconds());
    stat(out, "version", VERSION_NUMBER);
    stat(out, "hashmask_version", env!("CARGO_PKG_VERSION"));
    stat(out, "pointer_size", usize::BITS);
    for (name, ticks) in ["rusage_user", "rusage_system"]
        .into_iter()
        .zip(cpu_ticks())
    {
        let micros = ticks % TICKS_PER_SECOND * (1_000_000 / TICKS_PER_SECOND);
        stat(
            out,
            name,
            format_args!("{}.{micros:06}", ticks / TICKS_PER_SECOND),
        );
    }
    stat(out, "threads", workers.len());
    stat(out, "max_connections", admission.limit());
    stat(out, "curr_connections", admission.open.load(Relaxed));
    stat(out, "total_connections", admission.accepted.load(Relaxed));
    stat(
        out,
        "rejected_connections",
        admission.rejected.load(Relaxed),
    );
    stat(out, "connection_structures", admission.most_open());
    stat(out, "reserved_fds", descriptors::reserve());
    stat(out, "accepting_conns", 1);
    stat(out, "listen_disabled_num", LISTENERS.pauses.load(Relaxed));
    stat(
        out,
        "time_in_listen_disabled_us",
        LISTENERS.paused_micros.load(Relaxed),
    );
    stat(out, "auth_cmds", LISTENERS.logins.load(Relaxed));
    stat(out, "auth_errors", LISTENERS.failed_logins.load(Relaxed));
    stat(
        out,
        "ssl_handshake_errors",
        LISTENERS.failed_handshakes.load(Relaxed),
    );
    stat(
        out,
        "idle_kicks",
        LISTENERS.idle_clients_closed.load(Relaxed),
    );
    stat(
        out,
        "bytes_read",
        workers
            .iter()
            .map(|traffic| traffic.bytes_read.get())
            .sum::<u64>(),
    );
    stat(
        out,
        "bytes_written",
        workers
            .iter()
            .map(|traffic| traffic.bytes_written.get())
            .sum::<u64>(),
    );
}

/// What proxies and nodes have in common, under `role`'s prefix.
pub fn measure_traffic(
    scrape: &Scrape,
    role: &str,
    labels: Labels<'_>,
    admission: &Admission,
    workers: &[&Traffic],
) {
    let sum = |pick: &dyn Fn(&Traffic) -> &Counter| {
        workers.iter().map(|traffic| pick(traffic).get()).sum()
    };
    let counter = |name: &str, help, labels: Labels<'_>, value| {
        scrape.counter(&format!("{role}_{name}_total"), help, labels, value)
    };
    for verb in Verb::ALL {
        for (index, outcome) in Traffic::OUTCOMES.into_iter().enumerate() {
            let labels = [labels, &[("command", verb.name()), ("outcome", outcome)]].concat();
            counter(
                "requests",
                "Requests, counting each key of a get.",
                &labels,
                sum(&|traffic| &traffic.requests[verb as usize][index]),
            );
        }
    }
    counter(
        "read_bytes",
        "Bytes read from clients.",
        labels,
        sum(&|traffic| &traffic.bytes_read),
    );
    counter(
        "written_bytes",
        "Bytes written to clients.",
        labels,
        sum(&|traffic| &traffic.bytes_written),
    );
    counter(
        "accepted_connections",
        "Client connections accepted.",
        labels,
        admission.accepted.load(Relaxed),
    );
    counter(
        "rejected_connections",
        "Client connections refused at the limit.",
        labels,
        admission.rejected.load(Relaxed),
    );
    counter(
        "shed_connections",
        "Clients closed to keep buffers within their limit.",
        labels,
        sum(&|traffic| &traffic.shed),
    );
    scrape.gauge(
        &format!("{role}_connections"),
        "Open client connections.",
        labels,
        admission.open.load(Relaxed) as f64,
    );
}
