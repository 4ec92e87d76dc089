//! Slow, bursting and healthy clients, with values of all sizes, against a process whose resident
//! memory is compared with what it accounts for. `HASHMASK_SOAK_SECONDS` makes it longer, and
//! `HASHMASK_SOAK_SEED` repeats each client's choices.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::setup::{AccessPath, MIB, Setup, filled_set, next_value, store};
use crate::support::client::Client;
use crate::support::process::Process;
use crate::support::wait_until;

const KEYS: usize = 2000;
const MAX_VALUE: usize = 1_000_000;
/// The allocator's own waste, and what is held between two samples.
const UNEXPLAINED: u64 = 48 * MIB;
const UNEXPLAINED_AT_REST: u64 = 24 * MIB;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a number"))
    })
}

/// Keys with higher numbers have larger values, from one byte up, with as many in each doubling.
fn size_of(key: usize) -> usize {
    (MAX_VALUE as f64).powf(key as f64 / KEYS as f64) as usize
}

fn byte_of(key: usize) -> u8 {
    b'a' + (key % 26) as u8
}

fn set_of(key: usize) -> Vec<u8> {
    filled_set(&key.to_string(), byte_of(key), size_of(key))
}

/// Keys from one stretch of sizes, or from all.
fn pick(random: &mut Rng, count: usize) -> Vec<usize> {
    let end = random.usize(1..=KEYS);
    let start = if random.bool() {
        0
    } else {
        end.saturating_sub(100)
    };
    (0..count).map(|_| random.usize(start..end)).collect()
}

fn ask(client: &mut Client, keys: &[usize]) {
    client.send(format!(
        "get{}\r\n",
        keys.iter().map(|key| format!(" {key}")).collect::<String>()
    ));
}

/// Hits must be whole and in order. A miss is an item that was evicted.
fn check(client: &mut Client, keys: &[usize], mut between: impl FnMut()) -> u64 {
    let mut asked = keys.iter();
    let mut hits = 0;
    while let Some((key, byte, size)) = next_value(client) {
        let key: usize = key.parse().unwrap();
        assert!(asked.any(|asked| *asked == key), "{key} is out of order");
        assert_eq!((byte, size), (byte_of(key), size_of(key)));
        hits += 1;
        between();
    }
    hits
}

/// One round of a kind of client. Returns its hits.
type Behaviour = fn(&mut Client, &mut Rng) -> u64;

fn healthy(client: &mut Client, random: &mut Rng) -> u64 {
    let key = random.usize(..KEYS);
    store(client, &key.to_string(), byte_of(key), size_of(key));
    let keys = pick(random, 10);
    ask(client, &keys);
    check(client, &keys, || ())
}

fn bursting(client: &mut Client, random: &mut Rng) -> u64 {
    thread::sleep(Duration::from_millis(random.u64(..300)));
    let written = pick(random, 50);
    for key in written.iter() {
        client.send(set_of(*key));
    }
    for _ in written.iter() {
        assert_eq!(client.line(), "STORED");
    }
    let keys = pick(random, 500);
    ask(client, &keys);
    check(client, &keys, || ())
}

fn slow_reader(client: &mut Client, random: &mut Rng) -> u64 {
    let keys = pick(random, 400);
    ask(client, &keys);
    thread::sleep(Duration::from_millis(random.u64(..1500)));
    check(client, &keys, || {
        thread::sleep(Duration::from_micros(random.u64(..2000)))
    })
}

fn slow_writer(client: &mut Client, random: &mut Rng) -> u64 {
    let request = set_of(random.usize(KEYS / 2..KEYS));
    for part in request.chunks(request.len().div_ceil(3)) {
        client.send(part);
        thread::sleep(Duration::from_millis(random.u64(..300)));
    }
    assert_eq!(client.line(), "STORED");
    0
}

/// Leaves with its replies unread and a value half sent.
fn leaving(client: &mut Client, random: &mut Rng) -> u64 {
    let mut leaver = Client::connect(&client.0.get_ref().peer_addr().unwrap().to_string());
    ask(&mut leaver, &pick(random, 1000));
    leaver.send(&set_of(KEYS - 1)[..20_000]);
    thread::sleep(Duration::from_millis(random.u64(..1500)));
    0
}

const CLIENTS: [(Behaviour, usize); 5] = [
    (healthy, 2),
    (bursting, 4),
    (slow_reader, 24),
    (slow_writer, 16),
    (leaving, 16),
];

/// One process's memory over the run.
struct MemoryLog<'a> {
    name: &'static str,
    process: &'a Process,
    at_start: u64,
    max_resident: u64,
    max_accounted: u64,
}

impl<'a> MemoryLog<'a> {
    fn new(name: &'static str, process: &'a Process) -> Self {
        Self {
            name,
            process,
            at_start: process.resident_bytes(),
            max_resident: 0,
            max_accounted: 0,
        }
    }

    /// Returns how much it has grown, and how much it accounts for.
    fn sample(&mut self) -> (u64, u64) {
        let mut accounted = self.process.metric(&["_buffer_bytes"]) as u64;
        if self.name == "node" {
            // The heap may have holes of a sixteenth.
            accounted += self.process.metric(&["node_memory_bytes"]) as u64 * 17 / 16;
        }
        let resident = self.process.resident_bytes().saturating_sub(self.at_start);
        self.max_resident = self.max_resident.max(resident);
        self.max_accounted = self.max_accounted.max(accounted);
        (resident, accounted)
    }

    fn check(&mut self) {
        let Self {
            name,
            max_resident,
            max_accounted,
            ..
        } = *self;
        println!(
            "the {name} grew by {} MiB at most, and accounted for {} MiB",
            max_resident / MIB,
            max_accounted / MIB
        );
        assert!(max_resident < max_accounted + max_accounted / 4 + UNEXPLAINED);
        wait_until("nothing to count as in use", || {
            self.process.metric(&["_buffer_bytes", "used"]) < MIB as f64
        });
        wait_until("the memory to be given back", || {
            let (resident, accounted) = self.sample();
            resident < accounted + UNEXPLAINED_AT_REST
        });
    }
}

fn soak(path: AccessPath) {
    let seed = setting("HASHMASK_SOAK_SEED").unwrap_or_else(|| fastrand::u64(..));
    let length = Duration::from_secs(setting("HASHMASK_SOAK_SECONDS").unwrap_or(4));
    println!("HASHMASK_SOAK_SEED={seed}");
    let setup = Setup::with_memory(path, "--threads 2", "128M");
    let mut logs = vec![MemoryLog::new("node", setup.node())];
    logs.extend((path != AccessPath::Node).then(|| MemoryLog::new("proxy", setup.front())));
    let mut random = Rng::with_seed(seed);
    let mut filler = setup.client();
    for key in 0..KEYS {
        store(&mut filler, &key.to_string(), byte_of(key), size_of(key));
    }

    let is_over = AtomicBool::new(false);
    let hits = AtomicU64::new(0);
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for behaviour in CLIENTS
            .into_iter()
            .flat_map(|(behaviour, count)| std::iter::repeat_n(behaviour, count))
        {
            let mut client = setup.client();
            let mut random = random.fork();
            let is_over = &is_over;
            let hits = &hits;
            threads.push(scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    hits.fetch_add(behaviour(&mut client, &mut random), Relaxed);
                }
            }));
        }
        let start = Instant::now();
        while threads.iter().any(|thread| !thread.is_finished()) {
            is_over.store(start.elapsed() >= length, Relaxed);
            for log in logs.iter_mut() {
                log.sample();
            }
            thread::sleep(Duration::from_millis(25));
        }
    });
    println!("{} hits", hits.load(Relaxed));
    assert!(hits.load(Relaxed) > 1000);
    assert_eq!(setup.shed(), 0);
    logs.iter_mut().for_each(MemoryLog::check);
}

#[test]
fn a_proxy_over_a_cluster_accounts_for_its_memory() {
    soak(AccessPath::Cluster);
}

#[test]
fn a_proxy_over_a_stock_server_accounts_for_its_memory() {
    soak(AccessPath::Stock);
}

#[test]
fn a_node_with_plain_clients_accounts_for_its_memory() {
    soak(AccessPath::Node);
}
