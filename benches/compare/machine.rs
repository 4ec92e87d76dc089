//! Pinning, and what Linux's /proc says about cores and processes.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::param::clock_ticks_per_second;
use rustix::process::setpriority_process;
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};

use crate::Result;

/// The share of two cores' time that a hypervisor may take before a measurement is repeated.
const MAX_STOLEN: f64 = 0.05;
const LOWEST_PRIORITY: i32 = 19;
const MAX_DISTURBANCE: Duration = Duration::from_secs(600);

/// One core for the process that is measured, and one for the load generator and the backends.
#[derive(Clone, Copy)]
pub struct Cores {
    pub measured: usize,
    pub load: usize,
}

impl Cores {
    /// Takes the first and the last core allowed, and moves this thread to the load's.
    pub fn claim() -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let (Some(load), Some(measured)) = (cores.next(), cores.next_back()) else {
            return Err("the comparison needs two cores".into());
        };
        pin(load)?;
        Ok(Self { measured, load })
    }
}

/// Pins this thread, and the processes that it starts from now on.
pub fn pin(core: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(core);
    Ok(sched_setaffinity(None, &set)?)
}

/// Runs `work` while neither core can halt: each has a thread that gives way to any other. A
/// hypervisor can take many milliseconds to wake a core that has halted.
pub fn with_cores_awake<T>(cores: Cores, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let spin = |is_wanted: &dyn Fn() -> bool| {
        setpriority_process(Some(gettid()), LOWEST_PRIORITY)?;
        while is_wanted() {
            std::thread::yield_now();
        }
        Ok(())
    };
    Ok(beside_each_core(cores, spin, work)?.0)
}

/// Runs `helper` in a thread on each core. It can ask whether `work` is still going on.
pub fn beside_each_core<T, U: Send>(
    cores: Cores,
    helper: fn(&dyn Fn() -> bool) -> Result<U>,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, Vec<U>)> {
    std::thread::scope(|scope| {
        let alive = Arc::new(());
        let threads = [cores.measured, cores.load].map(|core| {
            let alive = Arc::downgrade(&alive);
            let run = move || pin(core).and_then(|()| helper(&|| alive.strong_count() > 0));
            scope.spawn(move || run().map_err(|error| error.to_string()))
        });
        let outcome = work();
        drop(alive);
        let results = threads
            .into_iter()
            .map(|thread| Ok(thread.join().map_err(|_| "a thread panicked")??));
        Ok((outcome?, results.collect::<Result<_>>()?))
    })
}

/// Time on a core, user and kernel, summed over the process's threads.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let mut nanoseconds = 0;
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        // A thread may end between the listing and the read.
        let Ok(text) = fs::read_to_string(thread?.path().join("schedstat")) else {
            continue;
        };
        nanoseconds += text.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    Ok(Duration::from_nanos(nanoseconds))
}

pub fn idle_time(core: usize) -> Result<Duration> {
    let ticks = field("/proc/stat", &format!("cpu{core} "), 3)?
        + field("/proc/stat", &format!("cpu{core} "), 4)?;
    Ok(Duration::from_secs_f64(
        ticks as f64 / clock_ticks_per_second() as f64,
    ))
}

/// Runs `measure` again while a hypervisor took the cores away for too much of it, as a busy host
/// does for minutes at a time. What was measured plays no part in that choice.
pub fn undisturbed<T>(mut measure: impl FnMut() -> Result<T>) -> Result<T> {
    let stolen =
        || Result::Ok(field("/proc/stat", "cpu ", 7)? as f64 / clock_ticks_per_second() as f64);
    let deadline = Instant::now() + MAX_DISTURBANCE;
    while Instant::now() < deadline {
        let before = stolen()?;
        let started = Instant::now();
        let outcome = measure()?;
        if stolen()? - before <= MAX_STOLEN * 2.0 * started.elapsed().as_secs_f64() {
            return Ok(outcome);
        }
    }
    Err(format!("the host has kept taking this machine's cores for {MAX_DISTURBANCE:?}").into())
}

pub fn resident_bytes(pid: u32) -> Result<u64> {
    Ok(field(&format!("/proc/{pid}/status"), "VmRSS:", 0)? << 10)
}

pub fn peak_resident_bytes(pid: u32) -> Result<u64> {
    Ok(field(&format!("/proc/{pid}/status"), "VmHWM:", 0)? << 10)
}

/// The number at `index` after `label`, on the line that starts with it.
fn field(path: &str, label: &str, index: usize) -> Result<u64> {
    let text = fs::read_to_string(path)?;
    let word = text
        .lines()
        .find_map(|line| line.strip_prefix(label)?.split_whitespace().nth(index));
    Ok(word
        .ok_or_else(|| format!("no {label} in {path}"))?
        .parse()?)
}
