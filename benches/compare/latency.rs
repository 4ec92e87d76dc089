//! Latency of the single workload in an open loop, at half of twemproxy's peak rate.
//!
//! Requests fall due on a fixed schedule and are timed from then, so a stall counts against every request
//! that it holds up. The generator's own wake-up is in each figure; the relay's row shows that floor.

use std::collections::VecDeque;
use std::num::{NonZeroU32, NonZeroUsize};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Interest, Token};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime,
};

use crate::load::Load;
use crate::machine::undisturbed;
use crate::report::{self, median, name};
use crate::setup::{Launcher, Running, Setup};
use crate::socket::PATIENCE;
use crate::throughput::{sample, start_filled};
use crate::workload::{Exchange, Items, Workload};
use crate::{Result, seconds};

#[derive(clap::Args)]
pub struct Options {
    /// What to compare with twemproxy; proxies are measured on TCP and on a Unix socket
    #[arg(long, value_delimiter = ',', default_value = "relay,stock,backup")]
    setups: Vec<Setup>,
    /// Requests a second [default: half of twemproxy's peak]
    #[arg(long)]
    rate: Option<NonZeroU32>,
    /// The length of one run
    #[arg(long, default_value = "0.5", value_parser = seconds)]
    seconds: Duration,
    /// Runs for each figure
    #[arg(long, default_value = "15")]
    rounds: NonZeroUsize,
}

struct Entrant {
    setup: Setup,
    unix: bool,
    running: Running,
    /// Each round's p50 and p99, in microseconds.
    rounds: Vec<[f64; 2]>,
}

pub fn compare(launcher: Launcher, options: &Options) -> Result<()> {
    let items = Items::new(Workload::Single.shape());
    let script = items.script();
    let mut entrants = Vec::new();
    for &setup in [Setup::Twemproxy].iter().chain(&options.setups) {
        let is_proxy = !matches!(setup, Setup::Relay | Setup::Node | Setup::Memcached);
        for unix in [false, true].into_iter().filter(|&unix| is_proxy || !unix) {
            let running = start_filled(Launcher { unix, ..launcher }, setup, &items)?;
            entrants.push(Entrant { setup, unix, running, rounds: Vec::new() });
        }
    }
    let rate = match options.rate {
        Some(rate) => f64::from(rate.get()),
        None => {
            let run = || sample(&entrants[0].running, launcher.cores, &items, &script, options.seconds);
            let peak = |_| undisturbed(run);
            let peaks = (0..options.rounds.get()).map(peak).collect::<Result<Vec<_>>>()?;
            median(peaks.iter().map(|peak| peak.keys_per_second)) / 2.0
        }
    };
    for _ in 0..options.rounds.get() {
        for entrant in &mut entrants {
            let run = || open_loop(&entrant.running, &items, &script, rate, options.seconds);
            entrant.rounds.push(undisturbed(run)?);
        }
    }

    println!("{rate:.0} requests a second; medians of {} runs of {:?}.", options.rounds, options.seconds);
    println!("Ratios are to twemproxy on the same kind of socket, and the target is at most 1.");
    report::header(&["setup", "socket", "p50 µs", "ratio", "p99 µs", "ratio"]);
    for entrant in &entrants {
        let peer = &entrants[usize::from(entrant.unix)];
        let mut cells = vec![name(&entrant.setup), if entrant.unix { "Unix" } else { "TCP" }.into()];
        for quantile in 0..2 {
            let pairs = entrant.rounds.iter().zip(&peer.rounds);
            cells.push(format!("{:.0}", median(entrant.rounds.iter().map(|round| round[quantile]))));
            cells.push(format!(
                "{:.2}",
                median(pairs.map(|(ours, theirs)| ours[quantile] / theirs[quantile]))
            ));
        }
        report::row(&cells);
    }
    Ok(())
}

/// The p50 and p99 of one run, in microseconds.
fn open_loop(
    running: &Running,
    items: &Items,
    script: &[Exchange],
    rate: f64,
    time: Duration,
) -> Result<[f64; 2]> {
    let connections = items.shape.connections;
    let mut load = Load::connect(&running.address, connections, items, script)?;
    // One exchange on each connection keeps accepting it out of the figures.
    load.run(Duration::ZERO)?;

    let gap = Duration::from_secs_f64(1.0 / rate);
    let total = ((time.as_secs_f64() * rate) as usize).max(1);
    let mut latencies = Vec::with_capacity(total);
    let mut idle: VecDeque<usize> = (0..connections).collect();

    // epoll's own timeout is in milliseconds, and spinning would take the core from the backends.
    let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
    load.poll().registry().register(
        &mut SourceFd(&timer.as_raw_fd()),
        Token(connections),
        Interest::READABLE,
    )?;
    let mut next_due = Instant::now() + gap;
    let mut due = vec![next_due; connections];
    let period = gap.try_into()?;
    timerfd_settime(
        &timer,
        TimerfdTimerFlags::empty(),
        &Itimerspec { it_interval: period, it_value: period },
    )?;

    let (mut sent, mut last_reply) = (0, Instant::now());
    while latencies.len() < total {
        let ticked = load.turn(|index, _| {
            last_reply = Instant::now();
            latencies.push(last_reply - due[index]);
            idle.push_back(index);
            false
        })?;
        let now = Instant::now();
        if now - last_reply > PATIENCE {
            return Err(format!("{} stopped replying", running.measured.name).into());
        }
        if ticked {
            // The timer fires again only once it has been read.
            rustix::io::read(&timer, &mut [0; 8])?;
        }
        while sent < total
            && next_due <= now
            && let Some(index) = idle.pop_front()
        {
            due[index] = next_due;
            load.start(index)?;
            (sent, next_due) = (sent + 1, next_due + gap);
        }
    }
    latencies.sort_unstable();
    Ok([50, 99].map(|percent| latencies[total * percent / 100].as_secs_f64() * 1e6))
}
