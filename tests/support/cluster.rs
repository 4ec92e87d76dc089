//! A cluster of node processes, driven through `hashmask cluster`.

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::process::{Process, reserve_address, run};
use super::{wait_for, wait_until};

pub struct Member {
    pub addr: String,
    pub process: Option<Process>,
    pub state_dir: TempDir,
    options: String,
}

#[derive(Default)]
pub struct Cluster {
    pub members: Vec<Member>,
}

/// Runs a verb, and returns its JSON or what it said on failing.
pub fn verb(through: &str, arguments: &str) -> Result<Value, String> {
    let json = run(&format!("cluster {arguments} --json --cluster {through}"))?;
    Ok(serde_json::from_str(&json).unwrap())
}

/// Waits until a cluster has settled with this many nodes up, and returns the status. It is also
/// settled while a node that is slow to join counts as down.
#[track_caller]
pub fn settle(through: &str, flags: &str, up: usize) -> Value {
    let is_up = |node: &&Value| node["state"] == "up";
    wait_for("the cluster to settle", || {
        let status = verb(through, &format!("status {flags}")).ok()?;
        (status["settled"] == true
            && status["nodes"].as_array()?.iter().filter(is_up).count() == up)
            .then_some(status)
    })
}

/// One field of every node in a status.
pub fn column(status: &Value, field: &str) -> Vec<u64> {
    status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| {
            node[field]
                .as_u64()
                .unwrap_or(u64::from(node[field] == true))
        })
        .collect()
}

impl Member {
    pub fn new(addr: String, options: &str) -> Self {
        let mut member = Self {
            addr,
            process: None,
            state_dir: TempDir::new().unwrap(),
            options: options.to_owned(),
        };
        member.start();
        member
    }

    /// Kills the node if it runs, and starts it on the same command line as before.
    pub fn start(&mut self) {
        self.process = None;
        let addr = &self.addr;
        let directory = self.state_dir.path().display();
        self.process = Some(Process::start(&format!(
            "node --listen {addr} --state-dir {directory} {}",
            self.options
        )));
    }

    /// Like `start`, but waits until the node has a lease.
    pub fn restart(&mut self) {
        self.start();
        wait_until("the node to serve", || {
            self.process().metric(&["node_leased"]) == 1.0
        });
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn terminate(&mut self) {
        self.process().signal(Signal::TERM);
        assert!(self.process().wait().success());
        self.process = None;
    }

    pub fn lose_state(&mut self) {
        self.kill();
        self.state_dir = TempDir::new().unwrap();
    }
}

impl Cluster {
    /// A settled cluster, all of whose nodes have `options`.
    pub fn start(count: usize, options: &str) -> Self {
        let mut cluster = Self::default();
        for _ in 0..count {
            cluster.add(options);
        }
        cluster.settle(count);
        cluster
    }

    /// The first node founds the cluster, and the others join through all before them.
    pub fn add(&mut self, options: &str) -> String {
        let join = if self.members.is_empty() {
            String::new()
        } else {
            format!("--join {}", self.running())
        };
        self.members
            .push(Member::new(reserve_address(), &format!("{join} {options}")));
        self.members.last().unwrap().addr.clone()
    }

    pub fn running(&self) -> String {
        self.members
            .iter()
            .filter(|member| member.process.is_some())
            .map(|member| member.addr.as_str())
            .collect::<Vec<_>>()
            .join(",")
    }

    pub fn index_of(&self, addr: &Value) -> usize {
        self.members
            .iter()
            .position(|member| *addr == member.addr)
            .unwrap()
    }

    pub fn try_verb(&self, arguments: &str) -> Result<Value, String> {
        verb(&self.running(), arguments)
    }

    #[track_caller]
    pub fn verb(&self, arguments: &str) -> Value {
        self.try_verb(arguments).unwrap()
    }

    #[track_caller]
    pub fn settle(&self, up: usize) -> Value {
        settle(&self.running(), "", up)
    }

    pub fn leader(&self) -> usize {
        let status = self.verb("status");
        let nodes = status["nodes"].as_array().unwrap();
        let leader = nodes.iter().find(|node| node["leader"] == true).unwrap();
        self.index_of(&leader["addr"])
    }

    /// A read that fails is an error here, so that it cannot pass for a miss. The deadline is long,
    /// since tests share their cores.
    pub fn proxy(&self) -> Process {
        Process::start(&format!(
            "proxy --listen 127.0.0.1:0 --on-read-error error --timeout 20s --cluster {}",
            self.members[0].addr
        ))
    }
}
