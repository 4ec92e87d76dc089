//! Pipelined load that checks every reply. Each client has keys of its own, so it knows what each
//! read, counter and CAS must give; all clients also share one counter.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use super::client::{Client, set_request};
use super::wait_until;

const KEYS: usize = 24;
const WRITES_PER_ROUND: u64 = 2;

/// What all clients share.
#[derive(Default)]
struct Totals {
    stop: AtomicBool,
    /// Increments of the shared counter that were acknowledged, and that may have happened.
    acknowledged: AtomicU64,
    unknown: AtomicU64,
    errors: AtomicU64,
}

pub struct Load {
    totals: Arc<Totals>,
    /// Each client's count of rounds, and its thread.
    clients: Vec<(Arc<AtomicU64>, JoinHandle<()>)>,
    proxy: String,
}

/// What a key's number can be: it only rises, and a failed write may or may not have raised it.
#[derive(Clone, Copy, Default)]
struct Bounds {
    least: u64,
    most: u64,
}

impl Bounds {
    #[track_caller]
    fn observe(&mut self, key: &str, text: &str) {
        let number: u64 = text
            .trim_end()
            .parse()
            .unwrap_or_else(|_| panic!("{key} gave {text:?}"));
        assert!(
            (self.least..=self.most).contains(&number),
            "{key} is {number}, not {} to {}",
            self.least,
            self.most
        );
        self.least = number;
    }
}

impl Load {
    /// Two clients for each proxy.
    pub fn start(proxies: &[String]) -> Self {
        let totals = Arc::<Totals>::default();
        assert_eq!(Client::connect(&proxies[0]).set("shared", "0"), "STORED");
        let mut clients = Vec::new();
        for (number, proxy) in proxies.iter().chain(proxies).enumerate() {
            let client = LoadClient {
                client: Client::connect(proxy),
                totals: totals.clone(),
            };
            let rounds = Arc::<AtomicU64>::default();
            let counted = rounds.clone();
            clients.push((
                rounds,
                std::thread::spawn(move || client.run(number, &counted)),
            ));
        }
        let load = Self {
            totals,
            clients,
            proxy: proxies[0].clone(),
        };
        load.advance();
        load
    }

    /// Waits until every client has begun and finished another round.
    pub fn advance(&self) {
        for (rounds, thread) in &self.clients {
            let target = rounds.load(Relaxed) + 2;
            wait_until("a round of load", || {
                rounds.load(Relaxed) >= target || thread.is_finished()
            });
            assert!(!thread.is_finished(), "a client saw a wrong reply");
        }
    }

    /// Returns how many requests failed. Any miss or wrong value has already failed the test.
    pub fn finish(mut self) -> u64 {
        self.advance();
        self.totals.stop.store(true, Relaxed);
        for (_, thread) in self.clients.drain(..) {
            thread.join().unwrap();
        }
        let least = self.totals.acknowledged.load(Relaxed);
        Bounds {
            least,
            most: least + self.totals.unknown.load(Relaxed),
        }
        .observe(
            "shared",
            &Client::connect(&self.proxy).get("shared").unwrap(),
        );
        self.totals.errors.load(Relaxed)
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.totals.stop.store(true, Relaxed);
    }
}

/// One key of a client, whose value is a number.
struct NumberKey {
    name: String,
    bounds: Bounds,
}

/// Three keys, each raised by one command.
struct KeyGroup {
    set: NumberKey,
    incr: NumberKey,
    cas: NumberKey,
    /// From the last read of the `cas` key, unless that read failed.
    token: Option<u64>,
}

impl KeyGroup {
    fn requests(&self) -> String {
        let mut requests = String::new();
        for step in 1..=WRITES_PER_ROUND {
            requests += &set_request(&self.set.name, &(self.set.bounds.most + step).to_string());
            requests += &format!("get {}\r\nincr {} 1\r\n", self.set.name, self.incr.name);
        }
        let cas = &self.cas.name;
        if let Some(token) = self.token {
            let next = (self.cas.bounds.most + 1).to_string();
            requests += &format!("cas {cas} 0 0 {} {token}\r\n{next}\r\n", next.len());
        }
        requests + &format!("gets {cas}\r\nincr shared 1\r\n")
    }
}

struct LoadClient {
    client: Client,
    totals: Arc<Totals>,
}

impl LoadClient {
    fn run(mut self, number: usize, rounds: &AtomicU64) {
        let mut groups: Vec<KeyGroup> = (0..KEYS)
            .map(|index| KeyGroup {
                set: self.create(format!("set:{number}:{index}")),
                incr: self.create(format!("incr:{number}:{index}")),
                cas: self.create(format!("cas:{number}:{index}")),
                token: None,
            })
            .collect();
        while !self.totals.stop.load(Relaxed) {
            self.client
                .send(groups.iter().map(KeyGroup::requests).collect::<String>());
            for group in &mut groups {
                self.check_replies(group);
            }
            rounds.fetch_add(1, Relaxed);
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn create(&mut self, name: String) -> NumberKey {
        assert_eq!(self.client.set(&name, "0"), "STORED");
        let bounds = Bounds::default();
        NumberKey { name, bounds }
    }

    /// Reads the replies to `KeyGroup::requests`.
    fn check_replies(&mut self, group: &mut KeyGroup) {
        for _ in 0..WRITES_PER_ROUND {
            self.check_store(&mut group.set);
            self.check_read(&mut group.set);
            self.check_increment(&mut group.incr);
        }
        if group.token.is_some() {
            self.check_store(&mut group.cas);
        }
        group.token = self.check_read(&mut group.cas);
        if let Some(line) = self.write_reply() {
            assert!(line.parse::<u64>().is_ok(), "shared gave {line}");
            self.totals.acknowledged.fetch_add(1, Relaxed);
        } else {
            self.totals.unknown.fetch_add(1, Relaxed);
        }
    }

    /// The reply to a write, or `None` if the write failed.
    fn write_reply(&mut self) -> Option<String> {
        let line = self.client.line();
        if line.starts_with("SERVER_ERROR") {
            self.totals.errors.fetch_add(1, Relaxed);
            return None;
        }
        Some(line)
    }

    fn check_store(&mut self, key: &mut NumberKey) {
        key.bounds.most += 1;
        if let Some(line) = self.write_reply() {
            assert_eq!(line, "STORED", "{}", key.name);
            key.bounds.least = key.bounds.most;
        }
    }

    fn check_increment(&mut self, key: &mut NumberKey) {
        key.bounds.most += 1;
        if let Some(line) = self.write_reply() {
            key.bounds.least += 1;
            key.bounds.observe(&key.name, &line);
        }
    }

    /// Returns the item's CAS token, or `None` if the read failed.
    fn check_read(&mut self, key: &mut NumberKey) -> Option<u64> {
        match self.client.values() {
            Ok(mut values) => {
                let value = values
                    .pop()
                    .unwrap_or_else(|| panic!("{} missed", key.name));
                key.bounds.observe(&key.name, &value.data);
                Some(value.cas)
            }
            Err(line) => {
                assert!(line.starts_with("SERVER_ERROR"), "{line}");
                self.totals.errors.fetch_add(1, Relaxed);
                None
            }
        }
    }
}
