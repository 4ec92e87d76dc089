//! The steps of a request in isolation: parse, hash and route, store.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use hashmask::internals::placement::ring::{Distribution, Ring, Server};
use hashmask::internals::placement::{Bucket, KeyHash, Table};
use hashmask::internals::protocol::{MAX_KEY, Parser};
use hashmask::internals::store::{Attributes, ItemTable, Memory, Mixer};

const KEYS: usize = 20_000;
const VALUE: [u8; 256] = [b'v'; 256];

fn keys() -> Vec<String> {
    (0..KEYS)
        .map(|number| format!("key:{number:025}"))
        .collect()
}

fn parse(criterion: &mut Criterion) {
    let keys = keys();
    let value = String::from_utf8_lossy(&VALUE);
    let mut group = criterion.benchmark_group("parse");
    group.throughput(Throughput::Elements(KEYS as u64));
    for (name, input) in [
        (
            "get",
            keys.iter()
                .map(|key| format!("get {key}\r\n"))
                .collect::<String>(),
        ),
        (
            "get of 50",
            keys.chunks(50)
                .map(|keys| format!("get {}\r\n", keys.join(" ")))
                .collect(),
        ),
        (
            "set",
            keys.iter()
                .map(|key| format!("set {key} 0 0 256\r\n{value}\r\n"))
                .collect(),
        ),
        (
            "mg",
            keys.iter()
                .map(|key| format!("mg {key} v f t\r\n"))
                .collect(),
        ),
    ] {
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let mut parser = Parser::new(1 << 20);
                let mut buffer = [0; MAX_KEY];
                let mut rest = input.as_bytes();
                while let (used, Some(event)) = parser.next(rest, &mut buffer) {
                    black_box(&event);
                    rest = &rest[used..];
                }
                assert!(rest.is_empty());
            });
        });
    }
}

fn route(criterion: &mut Criterion) {
    let keys = keys();
    let mut group = criterion.benchmark_group("hash and route");
    group.throughput(Throughput::Elements(KEYS as u64));
    for count in [256, 1440, 65_536] {
        let table = Table::new(
            Bucket::all(count)
                .map(|bucket| (bucket, bucket.value() % 3))
                .collect::<Vec<_>>()
                .into_iter(),
        )
        .unwrap();
        group.bench_function(format!("{count} buckets, one key at a time"), |bencher| {
            bencher.iter(|| {
                keys.iter()
                    .map(|key| table.get(KeyHash::of(key.as_bytes())))
                    .sum::<u32>()
            });
        });
        group.bench_function(format!("{count} buckets, in a batch"), |bencher| {
            let mut hashes = Vec::new();
            bencher.iter(|| {
                KeyHash::of_each(keys.iter().map(String::as_bytes), &mut hashes);
                hashes.drain(..).map(|hash| table.get(hash)).sum::<u32>()
            });
        });
    }
}

fn place(criterion: &mut Criterion) {
    let keys = keys();
    let mut group = criterion.benchmark_group("place on 100 stock servers");
    group.throughput(Throughput::Elements(KEYS as u64));
    let servers: Vec<_> = (1..=100)
        .map(|number| Server::new(format!("10.0.0.{number}"), Some(11211)))
        .collect();
    for &distribution in Distribution::ALL {
        let ring = Ring::new(distribution.into(), servers.clone()).unwrap();
        let ring = ring.without_failover();
        group.bench_function(distribution.name(), |bencher| {
            let place = |key: &String| ring.server(key.as_bytes());
            bencher.iter(|| keys.iter().map(place).sum::<usize>());
        });
    }
}

fn store(criterion: &mut Criterion) {
    let keys: Vec<_> = keys()
        .into_iter()
        .map(|key| {
            (
                Mixer([1, 2]).mix(KeyHash::of(key.as_bytes())),
                key.into_bytes(),
            )
        })
        .collect();
    let mut table = ItemTable::new(Arc::new(Memory::new(1 << 30)));
    let mut group = criterion.benchmark_group("store");
    group.throughput(Throughput::Elements(KEYS as u64));
    let set_all = |table: &mut ItemTable, max_items: usize| {
        for (hash, key) in &keys {
            table.insert(table.new_item(*hash, key, 0, [&VALUE, &[]], Attributes::default()));
            while table.items() > max_items {
                table.evict_step(1, 0, &(0..0));
            }
        }
    };
    group.bench_function("set with eviction", |bencher| {
        bencher.iter(|| set_all(&mut table, KEYS / 4))
    });
    group.bench_function("set", |bencher| bencher.iter(|| set_all(&mut table, KEYS)));
    set_all(&mut table, KEYS);
    group.bench_function("get", |bencher| {
        bencher.iter(|| {
            for (hash, key) in &keys {
                ItemTable::note_read(&table.get(*hash, key).expect("it was stored"), 1);
            }
        });
    });
}

criterion_group!(benches, parse, route, place, store);
criterion_main!(benches);
