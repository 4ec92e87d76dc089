//! Latency of the single workload in an open loop, at half of twemproxy's peak rate.
//!
//! Requests fall due on a fixed schedule and are timed from then, so a stall counts against every
//! request that it holds up. The generator's own wake-up is in each figure; the relay's row shows
//! that floor. The side that is not being measured is paused, or its background work would be in
//! the other's tail. Sides strictly alternate, since two runs in a row would be a pause long enough
//! for an election.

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
use crate::machine::{cpu_time, undisturbed};
use crate::pairs::{in_turn, stretches};
use crate::report::{self, median, name};
use crate::setup::{Launcher, Running, Setup};
use crate::socket::REPLY_TIMEOUT;
use crate::throughput::{Meter, start_filled};
use crate::workload::{Exchange, Items, Workload};
use crate::{Result, seconds};

#[derive(clap::Args)]
pub struct Options {
    /// What to compare with twemproxy; proxies are measured on TCP and on a Unix socket
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "relay,stock,nodes,backup"
    )]
    setups: Vec<Setup>,
    /// Requests a second [default: half of twemproxy's peak]
    #[arg(long)]
    rate: Option<NonZeroU32>,
    /// The length of one run
    #[arg(long, default_value = "0.15", value_parser = seconds)]
    seconds: Duration,
    /// Pairs of runs for each figure
    #[arg(long, default_value = "100")]
    rounds: NonZeroUsize,
}

/// Each figure's name, the prefix of the requests that it covers, and its percentile.
const FIGURES: [(&str, &[u8], usize); 4] = [
    ("p50 µs", b"", 50),
    ("p99 µs", b"", 99),
    ("gets' p99 µs", b"get", 99),
    ("sets' p50 µs", b"set", 50),
];
/// The values of `FIGURES`, and then the measured process's share of its core.
type Figures = [f64; FIGURES.len() + 1];

const ROUNDS_PER_START: usize = 20;
const RUNS_PER_PEAK: usize = 9;
/// A side that was paused has this long to catch up on its timers.
const SETTLING: Duration = Duration::from_millis(20);
/// How often nodes renew their leases. A run first waits a random part of this, so that it meets
/// its fair share of renewals.
const MAX_CYCLE: Duration = Duration::from_millis(200);

pub fn compare(launcher: Launcher, options: &Options) -> Result<()> {
    let items = Items::new(Workload::Single.shape());
    let script = items.script();
    println!(
        "Medians of {} pairs of {:?} runs.",
        options.rounds, options.seconds
    );
    println!(
        "A pair of figures is ours / twemproxy's on the same kind of socket. The target for p50 and p99 is 1."
    );
    let figures = FIGURES.iter().map(|(name, ..)| *name).chain(["CPU %"]);
    let figures = figures.flat_map(|name| [name, "ratio (95% interval)"]);
    report::header(
        &["setup", "socket", "k requests/s"]
            .into_iter()
            .chain(figures)
            .collect::<Vec<_>>(),
    );
    for &setup in &options.setups {
        let is_proxy = !matches!(setup, Setup::Relay | Setup::Node | Setup::Memcached);
        for unix in [false, true].into_iter().filter(|&unix| is_proxy || !unix) {
            let start = |side: usize| {
                start_filled(
                    Launcher { unix, ..launcher },
                    [setup, Setup::Twemproxy][side],
                    &items,
                )
            };
            let mut pairs = Vec::new();
            let mut rates = Vec::new();
            for (turn, rounds) in stretches(options.rounds.get(), ROUNDS_PER_START) {
                let rate = match options.rate {
                    Some(rate) => f64::from(rate.get()),
                    None => peak(launcher, &items, &script, options.seconds)? / 2.0,
                };
                let sides = in_turn(turn, start)?;
                rates.push(rate);
                let run = |side: usize| {
                    let _paused = sides[1 - side].pause()?;
                    std::thread::sleep(SETTLING + MAX_CYCLE.mul_f64(fastrand::f64()));
                    open_loop(&sides[side], &items, &script, rate, options.seconds)
                };
                for _ in rounds {
                    pairs.push(undisturbed(|| in_turn(0, run))?);
                }
            }
            print_row(setup, unix, median(rates), &pairs);
        }
    }
    Ok(())
}

/// twemproxy's requests a second over TCP. It is taken anew before each start, since a shared
/// machine's speed can halve within a minute, and half of the old peak is then all of the new.
fn peak(launcher: Launcher, items: &Items, script: &[Exchange], time: Duration) -> Result<f64> {
    let twemproxy = start_filled(launcher, Setup::Twemproxy, items)?;
    let mut meter = Meter::connect(&twemproxy, launcher.cores, items, script)?;
    let samples =
        (0..RUNS_PER_PEAK).map(|_| Ok(undisturbed(|| meter.sample(time))?.keys_per_second));
    samples.collect::<Result<Vec<_>>>().map(median)
}

fn print_row(setup: Setup, unix: bool, rate: f64, pairs: &[[Figures; 2]]) {
    let mut cells = vec![
        name(&setup),
        if unix { "Unix" } else { "TCP" }.into(),
        format!("{:.0}", rate / 1e3),
    ];
    for figure in 0..=FIGURES.len() {
        report::push_comparison(
            &mut cells,
            pairs.iter().map(|pair| pair.map(|side| side[figure])),
        );
    }
    report::row(&cells);
}

/// Makes one run at `rate` requests a second.
fn open_loop(
    running: &Running,
    items: &Items,
    script: &[Exchange],
    rate: f64,
    time: Duration,
) -> Result<Figures> {
    let connections = items.shape.connections;
    let mut load = Load::connect(&running.address, connections, items, script)?;
    // One exchange on each connection keeps accepting it out of the figures.
    load.run(Duration::ZERO)?;

    let gap = Duration::from_secs_f64(1.0 / rate);
    let total = ((time.as_secs_f64() * rate) as usize).max(1);
    let mut latencies = Vec::with_capacity(total);
    let mut idle: VecDeque<usize> = (0..connections).collect();

    // epoll's own timeout is in milliseconds, and spinning would take the core from the backends.
    let timer = timerfd_create(
        TimerfdClockId::Monotonic,
        TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC,
    )?;
    load.poll().registry().register(
        &mut SourceFd(&timer.as_raw_fd()),
        Token(connections),
        Interest::READABLE,
    )?;
    let started = Instant::now();
    let cpu_before = cpu_time(running.measured.pid())?;
    let mut next_due = Instant::now() + gap;
    let mut due = vec![(next_due, &[][..]); connections];
    let period = gap.try_into()?;
    timerfd_settime(
        &timer,
        TimerfdTimerFlags::empty(),
        &Itimerspec {
            it_interval: period,
            it_value: period,
        },
    )?;

    let mut sent = 0;
    let mut last_reply = Instant::now();
    while latencies.len() < total {
        let ticked = load.turn(|index, _| {
            last_reply = Instant::now();
            let (due, request) = due[index];
            latencies.push((last_reply - due, request));
            idle.push_back(index);
            false
        })?;
        let now = Instant::now();
        if now - last_reply > REPLY_TIMEOUT {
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
            due[index] = (next_due, &load.start(index)?.request);
            (sent, next_due) = (sent + 1, next_due + gap);
        }
    }
    let cpu = 100.0
        * (cpu_time(running.measured.pid())? - cpu_before).div_duration_f64(started.elapsed());
    latencies.sort_unstable_by_key(|(latency, _)| *latency);
    Ok(std::array::from_fn(|figure| {
        let Some(&(_, start, percent)) = FIGURES.get(figure) else {
            return cpu;
        };
        let chosen: Vec<_> = latencies
            .iter()
            .filter(|(_, request)| request.starts_with(start))
            .collect();
        chosen
            .get(chosen.len() * percent / 100)
            .map_or(f64::NAN, |(latency, _)| latency.as_secs_f64() * 1e6)
    }))
}
