//! A child process that is pinned to a core, logs to a directory of its own, and ends when dropped.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::Result;
use crate::machine::{self, Cores};

const START_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Process {
    pub name: &'static str,
    child: Child,
    directory: TempDir,
}

/// A stopped process, which continues when this is dropped.
pub struct Paused<'a>(&'a Process);

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.0.child), Signal::CONT);
    }
}

impl Process {
    /// Runs the command that `build` makes, given the process's directory.
    pub fn start(
        name: &'static str,
        cores: Cores,
        measured: bool,
        build: impl FnOnce(&TempDir) -> Result<Command>,
    ) -> Result<Self> {
        let directory = TempDir::new()?;
        let mut command = build(&directory)?;
        let output = File::create(directory.path().join("output"))?;
        command
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        machine::pin(if measured { cores.measured } else { cores.load })?;
        let child = command.spawn();
        machine::pin(cores.load)?;
        let child = child
            .map_err(|error| format!("cannot run {}: {error}", command.get_program().display()))?;
        Ok(Self {
            name,
            child,
            directory,
        })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn pause(&self) -> Result<Paused<'_>> {
        kill_process(Pid::from_child(&self.child), Signal::STOP)?;
        Ok(Paused(self))
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Asks `probe`, with the process's output so far, until it has an answer.
    pub fn wait_for<T>(
        &mut self,
        what: &str,
        mut probe: impl FnMut(&str) -> Option<T>,
    ) -> Result<T> {
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            let ended = self.child.try_wait()?.is_some();
            let output = fs::read_to_string(self.file("output"))?;
            if !ended && let Some(answer) = probe(&output) {
                return Ok(answer);
            }
            if ended || Instant::now() > deadline {
                return Err(
                    format!("gave up waiting for {} to {what}:\n{output}", self.name).into(),
                );
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// What follows "listening on " in the line where the process announces `role`.
    pub fn announced(&mut self, role: &str) -> Result<String> {
        let label = format!("{role} listening on ");
        self.wait_for("listen", |output| {
            let mut lines = output.split_inclusive('\n');
            lines.find_map(|line| Some(line.strip_prefix(&label)?.strip_suffix('\n')?.to_owned()))
        })
    }

    /// The answer to `GET /metrics`.
    pub fn scrape(&mut self) -> Result<String> {
        let url = self.announced("admin")?;
        let mut page = String::new();
        let address = url.trim_start_matches("http://");
        let mut stream = TcpStream::connect(address)?;
        stream.write_all(format!("GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut page)?;
        Ok(page)
    }

    /// The sum of the series whose text contains all of `parts`.
    pub fn metric(&mut self, parts: &[&str]) -> Result<f64> {
        let page = self.scrape()?;
        let series = page.lines().filter(|line| {
            line.starts_with("hashmask_") && parts.iter().all(|part| line.contains(part))
        });
        let values = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        Ok(values.sum())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Either call fails only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
