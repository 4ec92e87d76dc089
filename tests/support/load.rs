//! Pipelined load that checks every reply. Each client has keys of its own, so it knows what each read,
//! counter and CAS must give; all clients also share one counter.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use super::client::{Client, set_request};
use super::wait_until;

const KEYS: usize = 24;

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    /// Increments of the shared counter that were acknowledged, and that may have happened.
    acknowledged: AtomicU64,
    unknown: AtomicU64,
    errors: AtomicU64,
}

pub struct Load {
    shared: Arc<Shared>,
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
        let shared = Arc::<Shared>::default();
        assert_eq!(Client::connect(&proxies[0]).set("shared", "0"), "STORED");
        let start = |(number, proxy): (usize, &String)| {
            let (shared, rounds, client) = (
                shared.clone(),
                Arc::<AtomicU64>::default(),
                Client::connect(proxy),
            );
            (
                rounds.clone(),
                std::thread::spawn(move || run(number, client, &shared, &rounds)),
            )
        };
        let load = Self {
            clients: proxies
                .iter()
                .chain(proxies)
                .enumerate()
                .map(start)
                .collect(),
            shared,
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
        self.shared.stop.store(true, Relaxed);
        self.clients
            .drain(..)
            .for_each(|(_, thread)| thread.join().unwrap());
        let least = self.shared.acknowledged.load(Relaxed);
        Bounds {
            least,
            most: least + self.shared.unknown.load(Relaxed),
        }
        .observe(
            "shared",
            &Client::connect(&self.proxy).get("shared").unwrap(),
        );
        self.shared.errors.load(Relaxed)
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn run(number: usize, mut client: Client, shared: &Shared, rounds: &AtomicU64) {
    let keys: Vec<[String; 3]> = (0..KEYS)
        .map(|index| ["set", "incr", "cas"].map(|kind| format!("{kind}:{number}:{index}")))
        .collect();
    keys.iter()
        .flatten()
        .for_each(|key| assert_eq!(client.set(key, "0"), "STORED"));
    let (mut bounds, mut tokens) = ([[Bounds::default(); 3]; KEYS], [None; KEYS]);
    let failed = |line: &str| {
        let is_error = line.starts_with("SERVER_ERROR");
        shared.errors.fetch_add(is_error.into(), Relaxed);
        is_error
    };
    while !shared.stop.load(Relaxed) {
        let mut requests = String::new();
        for (([set, incr, cas], bounds), token) in keys.iter().zip(&bounds).zip(tokens) {
            for step in 1..=2 {
                requests += &format!(
                    "{}get {set}\r\nincr {incr} 1\r\n",
                    set_request(set, &(bounds[0].most + step).to_string())
                );
            }
            let next = (bounds[2].most + 1).to_string();
            requests.extend(
                token.map(|token: u64| {
                    format!("cas {cas} 0 0 {} {token}\r\n{next}\r\n", next.len())
                }),
            );
            requests += &format!("gets {cas}\r\nincr shared 1\r\n");
        }
        client.send(requests);
        for (([set, incr, cas], [set_bounds, incr_bounds, cas_bounds]), token) in
            keys.iter().zip(&mut bounds).zip(&mut tokens)
        {
            let stored = |client: &mut Client, key: &str, bounds: &mut Bounds| {
                let line = client.line();
                bounds.most += 1;
                if !failed(&line) {
                    assert_eq!(line, "STORED", "{key}");
                    bounds.least = bounds.most;
                }
            };
            let read = |client: &mut Client, key: &str, bounds: &mut Bounds| {
                let value = client
                    .values()
                    .inspect_err(|line| assert!(failed(line), "{line}"))
                    .ok()?
                    .pop();
                let value = value.unwrap_or_else(|| panic!("{key} missed"));
                bounds.observe(key, &value.data);
                Some(value.cas)
            };
            for _ in 0..2 {
                stored(&mut client, set, set_bounds);
                read(&mut client, set, set_bounds);
                let line = client.line();
                incr_bounds.most += 1;
                if !failed(&line) {
                    incr_bounds.least += 1;
                    incr_bounds.observe(incr, &line);
                }
            }
            if token.is_some() {
                stored(&mut client, cas, cas_bounds);
            }
            *token = read(&mut client, cas, cas_bounds);
            let line = client.line();
            assert!(
                line.parse::<u64>().is_ok() || line.starts_with("SERVER_ERROR"),
                "shared gave {line}"
            );
            if failed(&line) {
                &shared.unknown
            } else {
                &shared.acknowledged
            }
            .fetch_add(1, Relaxed);
        }
        rounds.fetch_add(1, Relaxed);
        std::thread::sleep(Duration::from_millis(5));
    }
}
