//! What the operating system says of this process and its machine. Figures that come from `/proc`
//! are `None` on systems other than Linux.

use std::fs;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

/// Linux counts a process's CPU time in hundredths of a second.
const MILLIS_PER_TICK: u64 = 10;

pub struct CpuTimes {
    pub user: Duration,
    pub system: Duration,
}

/// The CPU time in user mode and in the kernel, to a hundredth of a second.
pub fn cpu_times() -> Option<CpuTimes> {
    parse_cpu_times(&fs::read_to_string("/proc/self/stat").ok()?)
}

fn parse_cpu_times(stat: &str) -> Option<CpuTimes> {
    // The program's name is in brackets, and may itself hold brackets and spaces.
    let (_, after_name) = stat.rsplit_once(')')?;
    let mut fields = after_name.split_whitespace().skip(11);
    let mut next_time = || {
        let ticks: u64 = fields.next()?.parse().ok()?;
        Some(Duration::from_millis(ticks.checked_mul(MILLIS_PER_TICK)?))
    };
    Some(CpuTimes {
        user: next_time()?,
        system: next_time()?,
    })
}

/// The sum of the [`cpu_times`], exactly and on every system.
pub fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

pub fn resident_bytes() -> Option<u64> {
    read_size("/proc/self/status", "VmRSS:")
}

/// The machine's physical memory, in bytes.
pub fn machine_memory() -> Option<u64> {
    read_size("/proc/meminfo", "MemTotal:")
}

/// Reads a line such as `VmRSS:  1024 kB`.
fn read_size(path: &str, label: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    let kibibytes = text
        .lines()
        .find_map(|line| line.strip_prefix(label)?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<u64>().ok()? << 10)
}

pub fn open_files() -> Option<u64> {
    const DESCRIPTORS: &str = "/proc/self/fd";
    // Since Linux 6.2 the directory's size is the count, which saves listing thousands of sockets.
    match fs::metadata(DESCRIPTORS).ok()?.len() {
        0 => Some(fs::read_dir(DESCRIPTORS).ok()?.count() as u64),
        count => Some(count),
    }
}

/// `None` if there is no limit.
pub fn max_open_files() -> Option<u64> {
    getrlimit(Resource::Nofile).current
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_times_are_found_whatever_the_program_is_called() {
        let times = parse_cpu_times("7 (a) 1 (b) S 1 7 7 0 -1 4194304 9 0 0 0 205 3 0 0").unwrap();
        assert_eq!(times.user, Duration::from_millis(2050));
        assert_eq!(times.system, Duration::from_millis(30));
        assert!(parse_cpu_times("").is_none());
    }
}
