//! The statistics and metrics that a proxy and a node both have, about the process and its clients.

use std::time::Duration;

use super::admission::Admission;
use crate::metrics::{Counter, LISTENERS, Labels, Scrape, Traffic, process};
use crate::net::descriptors;
use crate::protocol::Verb;
use crate::protocol::reply::{VERSION_NUMBER, stat};
use crate::runtime::clock::{self, Moment};

fn sum(workers: &[&Traffic], counter: impl Fn(&Traffic) -> &Counter) -> u64 {
    workers.iter().map(|traffic| counter(traffic).get()).sum()
}

fn as_timeval(time: Duration) -> String {
    format!("{}.{:06}", time.as_secs(), time.subsec_micros())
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
    if let Some(cpu) = process::cpu_times() {
        stat(out, "rusage_user", as_timeval(cpu.user));
        stat(out, "rusage_system", as_timeval(cpu.system));
    }
    stat(out, "threads", workers.len());
    stat(out, "max_connections", admission.limit());
    stat(out, "curr_connections", admission.open());
    stat(out, "total_connections", admission.accepted());
    stat(out, "rejected_connections", admission.rejected());
    stat(out, "connection_structures", admission.most_open());
    stat(out, "reserved_fds", descriptors::reserved_count());
    stat(out, "accepting_conns", 1);
    LISTENERS.write_stats(out);
    let bytes_read = sum(workers, |traffic| &traffic.bytes_read);
    let bytes_written = sum(workers, |traffic| &traffic.bytes_written);
    stat(out, "bytes_read", bytes_read);
    stat(out, "bytes_written", bytes_written);
}

/// Adds the metrics of requests and connections, with `role` (`proxy` or `node`) as their names'
/// prefix.
pub fn measure_traffic(
    scrape: &Scrape,
    role: &str,
    labels: Labels<'_>,
    admission: &Admission,
    workers: &[&Traffic],
) {
    for verb in Verb::ALL {
        for (index, outcome) in Traffic::OUTCOMES.into_iter().enumerate() {
            scrape.counter(
                &format!("{role}_requests_total"),
                "Requests, counting each key of a get.",
                &[labels, &[("command", verb.name()), ("outcome", outcome)]].concat(),
                sum(workers, |traffic| &traffic.requests[verb as usize][index]),
            );
        }
    }
    let counter = |name: &str, help, value| {
        scrape.counter(&format!("{role}_{name}_total"), help, labels, value)
    };
    counter(
        "read_bytes",
        "Bytes read from clients.",
        sum(workers, |traffic| &traffic.bytes_read),
    );
    counter(
        "written_bytes",
        "Bytes written to clients.",
        sum(workers, |traffic| &traffic.bytes_written),
    );
    counter(
        "accepted_connections",
        "Client connections accepted.",
        admission.accepted(),
    );
    counter(
        "rejected_connections",
        "Client connections refused at the limit.",
        admission.rejected(),
    );
    counter(
        "shed_connections",
        "Clients closed to keep buffers within their limit.",
        sum(workers, |traffic| &traffic.shed),
    );
    scrape.gauge(
        &format!("{role}_connections"),
        "Open client connections.",
        labels,
        admission.open() as f64,
    );
}
