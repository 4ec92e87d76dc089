//! A `hashmask` process that is killed when dropped, and whose log is shown if the test fails.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::wait_for;

pub fn hashmask() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hashmask"));
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("HASHMASK_")) {
        command.env_remove(name);
    }
    command
}

/// Runs a command to its end. Returns standard output if it succeeds, and otherwise standard error.
pub fn run(arguments: &str) -> Result<String, String> {
    let output = hashmask()
        .args(arguments.split_whitespace())
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr))
    }
}

/// An address that can be named before it is bound, and bound again after a restart. Its port is
/// below the range that the system hands out, so only another call of this could take it.
pub fn reserve_address() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let port =
            13_000 + (std::process::id() * 397 + NEXT.fetch_add(1, Ordering::Relaxed)) % 17_000;
        if let Ok(listener) = TcpListener::bind(("127.0.0.1", port as u16)) {
            return listener.local_addr().unwrap().to_string();
        }
    }
}

pub struct Process {
    child: Child,
    log: NamedTempFile,
    _stdout: BufReader<ChildStdout>,
    lines: Vec<String>,
}

impl Process {
    /// Returns once the process has said where it listens, or has exited.
    pub fn start(arguments: &str) -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut command = hashmask();
        command
            .args(arguments.split_whitespace())
            .stdout(Stdio::piped())
            .stderr(log.reopen().unwrap());
        if !arguments.contains("--admin") {
            command.args(["--admin", "127.0.0.1:0"]);
        }
        let mut child = command.spawn().unwrap();
        let mut stdout = BufReader::new(child.stdout.take().unwrap());
        let mut lines = Vec::new();
        for line in stdout.by_ref().lines().map(Result::unwrap) {
            let is_last = line.starts_with("admin");
            lines.push(line);
            if is_last {
                break;
            }
        }
        Self {
            child,
            log,
            _stdout: stdout,
            lines,
        }
    }

    pub fn local(options: &str) -> Self {
        Self::start(&format!(
            "local --listen 127.0.0.1:0 --node-port 0 {options}"
        ))
    }

    pub fn addresses(&self, role: &str) -> Vec<String> {
        let prefix = format!("{role} listening on ");
        self.lines
            .iter()
            .filter_map(|line| {
                Some(
                    line.strip_prefix(&prefix)?
                        .trim_start_matches("http://")
                        .to_owned(),
                )
            })
            .collect()
    }

    #[track_caller]
    pub fn address(&self, role: &str) -> String {
        self.addresses(role)
            .first()
            .unwrap_or_else(|| panic!("no {role} started: {}", self.log()))
            .clone()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to exit", || self.child.try_wait().unwrap())
    }

    /// Waits for the process to fail, and returns its log.
    #[track_caller]
    pub fn refusal(mut self) -> String {
        assert!(!self.wait().success());
        self.log()
    }

    pub fn resident_bytes(&self) -> u64 {
        let listed = || {
            Command::new("ps")
                .args(["-o", "rss=", "-p", &self.child.id().to_string()])
                .output()
        };
        let from_proc = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))
            .ok()
            .and_then(|status| {
                Some(
                    status
                        .lines()
                        .find_map(|line| line.strip_prefix("VmRSS:"))?
                        .trim_end_matches("kB")
                        .to_owned(),
                )
            });
        from_proc
            .unwrap_or_else(|| String::from_utf8(listed().unwrap().stdout).unwrap())
            .trim()
            .parse::<u64>()
            .unwrap()
            << 10
    }

    /// The sum of the series whose text contains all of `parts`.
    pub fn metric(&self, parts: &[&str]) -> f64 {
        let address = self.address("admin");
        let mut page = String::new();
        let mut stream = TcpStream::connect(&address).unwrap();
        write!(stream, "GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        let series: Vec<&str> = page
            .lines()
            .filter(|line| {
                line.starts_with("hashmask_") && parts.iter().all(|part| line.contains(part))
            })
            .collect();
        assert!(!series.is_empty(), "no series has {parts:?}");
        series
            .iter()
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!(
                "--- {}\n{}",
                self.lines.first().map_or("", String::as_str),
                self.log()
            );
        }
    }
}
