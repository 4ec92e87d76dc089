//! Log rotation, pid files, readers that go away, and a process that is stopped and continued.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::mock::{Behaviour, MockServer};
use crate::support::client::Client;
use crate::support::process::{Process, hashmask, reserve_address};
use crate::support::{wait_for, wait_until};

/// A process with its default admin port, whose standard output is closed once it has said where it
/// listens.
pub struct Background {
    child: Child,
    pub address: String,
    pub admin: String,
}

impl Background {
    pub fn start(arguments: &str) -> Self {
        Self::spawn(hashmask().args(arguments.split_whitespace()))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let stdout = BufReader::new(child.stdout.take().unwrap());
        let mut process = Self {
            child,
            address: String::new(),
            admin: String::new(),
        };
        for line in stdout.lines().map(Result::unwrap) {
            if let Some(admin) = line.strip_prefix("admin listening on http://") {
                process.admin = admin.to_owned();
                return process;
            } else if process.address.is_empty() {
                process.address = line.rsplit(' ').next().unwrap().to_owned();
            }
        }
        panic!("it did not start: {}", process.finish())
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Kills it, and returns its standard error.
    pub fn finish(mut self) -> String {
        self.child.kill().unwrap();
        let mut said = String::new();
        self.child
            .stderr
            .take()
            .unwrap()
            .read_to_string(&mut said)
            .unwrap();
        said
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The command line of a proxy, a node and `local`.
fn each_role(mock: &MockServer, directory: &TempDir) -> [String; 3] {
    [
        format!("proxy --timeout 30s --servers {}", mock.address),
        format!(
            "node --buckets 16 --state-dir {}/state",
            directory.path().display()
        ),
        "local --timeout 30s --buckets 16 --nodes 1 --node-port 0".to_owned(),
    ]
    .map(|role| format!("{role} --threads 1 --listen 127.0.0.1:0"))
}

#[test]
fn rotation_opens_a_new_log_and_loses_no_item_or_connection() {
    let mock = MockServer::start();
    let directory = TempDir::new().unwrap();
    let [log, rotated, pid] = ["log", "log.1", "pid"].map(|name| directory.path().join(name));
    let logged = || std::fs::read_to_string(&log).unwrap_or_default();
    for role in each_role(&mock, &directory) {
        let mut process = Background::start(&format!(
            "{role} --log-file {} --pid-file {}",
            log.display(),
            pid.display()
        ));
        assert_eq!(
            std::fs::read_to_string(&pid).unwrap(),
            format!("{}\n", process.child.id())
        );
        let mut client = Client::connect(&process.address);
        wait_until("a write", || client.set("key", "x") == "STORED");
        for signal in [Signal::HUP, Signal::USR1, Signal::USR2] {
            std::fs::rename(&log, &rotated).unwrap();
            process.signal(signal);
            wait_until("a new log", || logged().contains("reopened the log file"));
        }
        for (signal, level) in [
            (Signal::TTIN, "debug"),
            (Signal::TTOU, "info"),
            (Signal::TTOU, "warn"),
        ] {
            process.signal(signal);
            wait_until(level, || {
                logged().contains(&format!("the log level is now {level}"))
            });
        }
        assert_eq!(client.get("key").unwrap(), "x");
        drop(client);
        process.signal(Signal::TERM);
        assert!(wait_for("an exit", || process.child.try_wait().unwrap()).success());
        assert!(!pid.exists());
        // Each role says at the level info that it is stopping.
        assert!(!logged().contains("a second signal"), "{}", logged());
    }
}

#[test]
fn signals_and_closed_pipes_end_nothing() {
    let mock = MockServer::start();
    let directory = TempDir::new().unwrap();
    for role in each_role(&mock, &directory) {
        let mut process = Background::start(&role);
        drop(process.child.stderr.take());
        for signal in [
            Signal::HUP,
            Signal::USR1,
            Signal::USR2,
            Signal::PIPE,
            Signal::XFSZ,
            Signal::TTIN,
        ] {
            process.signal(signal);
        }
        let mut client = Client::connect(&process.address);
        wait_until("a write", || client.set("key", "x") == "STORED");
        drop(client);
        // This logs, too.
        process.signal(Signal::TERM);
        assert!(
            wait_for("an exit", || process.child.try_wait().unwrap()).success(),
            "{role}"
        );
    }
}

#[test]
fn the_pid_file_names_the_process_that_has_the_port() {
    let directory = TempDir::new().unwrap();
    let pid = directory.path().join("pid");
    let held = || std::fs::read_to_string(&pid).unwrap();
    let proxy = format!(
        "proxy --servers 127.0.0.1:1 --admin 127.0.0.1:0 --listen {} -p {}",
        reserve_address(),
        pid.display()
    );
    let with_takeover = format!(
        "{proxy} --takeover {}/next.sock",
        directory.path().display()
    );
    let mut first = Background::start(&with_takeover);
    assert!(Process::start(&proxy).refusal().contains("is in use"));
    assert_eq!(held(), format!("{}\n", first.child.id()));
    let second = Background::start(&with_takeover);
    wait_for("the first to exit", || first.child.try_wait().unwrap());
    assert_eq!(held(), format!("{}\n", second.child.id()));
}

#[test]
fn a_file_that_cannot_be_written_is_named_with_its_flag() {
    let directory = TempDir::new().unwrap();
    for flag in ["--log-file", "--pid-file"] {
        let given = format!("{flag} {}/missing/file", directory.path().display());
        let said = Process::local(&given).refusal();
        assert!(said.contains(&given), "{said}");
    }
}

#[test]
fn a_reply_that_came_while_the_proxy_was_stopped_is_not_timed_out() {
    let timeout = Duration::from_secs(3);
    for (request, reply) in [("flush_all", "OK"), ("delete key", "NOT_FOUND")] {
        let server = MockServer::start();
        // With no read timeout, nothing but the request's own timeout wakes the worker.
        let proxy = Process::start(&format!(
            "proxy --listen 127.0.0.1:0 --servers {} --timeout 3s --read-timeout 0s",
            server.address
        ));
        let mut client = Client::connect(&proxy.address("proxy"));
        assert_eq!(client.set("key", "value"), "STORED");
        server.state().behaviour = Behaviour::HoldsReplies;
        client.send(format!("{request}\r\n"));
        wait_until("the request", || {
            server.state().lines.iter().any(|line| line == request)
        });
        // Long enough for the worker to go idle.
        sleep(timeout / 10);
        proxy.signal(Signal::STOP);
        sleep(timeout);
        let connection = server.state().connections.last().unwrap().clone();
        write!(&*connection, "{reply}\r\n").unwrap();
        proxy.signal(Signal::CONT);
        assert_eq!(client.line(), reply);
    }
}
