//! The four workloads behind every speed figure, and the bytes that they send and expect.

use std::io::Write;
use std::ops::Range;

use clap::ValueEnum;

pub const END: &[u8] = b"END\r\n";
pub const STORED: &[u8] = b"STORED\r\n";
pub const KEY_BYTES: usize = 29;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    Single,
    Pipelined,
    Multiget,
    Large,
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub connections: usize,
    pub pipeline: usize,
    pub keys_per_get: usize,
    pub keys: usize,
    pub value_bytes: usize,
    pub set_percent: u32,
}

impl Workload {
    pub fn shape(self) -> Shape {
        let single = Shape {
            connections: 64,
            pipeline: 1,
            keys_per_get: 1,
            keys: 20_000,
            value_bytes: 256,
            set_percent: 10,
        };
        match self {
            Self::Single => single,
            Self::Pipelined => Shape {
                connections: 32,
                pipeline: 32,
                ..single
            },
            Self::Multiget => Shape {
                connections: 32,
                keys_per_get: 50,
                set_percent: 0,
                ..single
            },
            Self::Large => Shape {
                connections: 16,
                keys: 500,
                value_bytes: 64 << 10,
                ..single
            },
        }
    }
}

/// A key of `bytes` bytes. Its number is scrambled, because twemproxy's FNV hash spreads keys that
/// differ only in their last digits unevenly over a ring.
pub fn key(number: usize, bytes: usize) -> String {
    format!(
        "{:k>bytes$}",
        format!(
            "{:016x}",
            (number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15)
        )
    )
}

/// Appends a `set` of `value` under `key`.
pub fn push_set(request: &mut Vec<u8>, key: &str, value: &[u8]) {
    write!(request, "set {key} 0 0 {}\r\n", value.len()).expect("a Vec takes every write");
    request.extend_from_slice(value);
    request.extend_from_slice(b"\r\n");
}

/// Every key with a value of its own, and each piece of a correct reply, in one block of memory.
pub struct Items {
    pub shape: Shape,
    replies: Vec<u8>,
    hit_bytes: usize,
}

/// One write, and the pieces of `Items` that its reply must consist of.
pub struct Exchange {
    pub request: Vec<u8>,
    pub reply: Vec<Range<usize>>,
    pub keys: u64,
}

impl Items {
    const STORED_AT: Range<usize> = 0..STORED.len();

    pub fn new(shape: Shape) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let mut value = vec![0; shape.value_bytes];
        let mut replies = STORED.to_vec();
        for number in 0..shape.keys {
            random.fill(&mut value);
            let line = format!("VALUE {} 0 {}\r\n", key(number, KEY_BYTES), value.len());
            replies.extend_from_slice(&[line.as_bytes(), &value, b"\r\n", END].concat());
        }
        let hit_bytes = (replies.len() - STORED.len()) / shape.keys;
        Self {
            shape,
            replies,
            hit_bytes,
        }
    }

    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.replies[range]
    }

    /// The whole reply to a get of this key alone.
    fn hit(&self, number: usize) -> Range<usize> {
        let start = STORED.len() + number * self.hit_bytes;
        start..start + self.hit_bytes
    }

    /// Adds a set of the key to its usual value, so that gets racing with it have one right answer.
    fn add_set(&self, exchange: &mut Exchange, number: usize) {
        let end = self.hit(number).end - END.len() - 2;
        push_set(
            &mut exchange.request,
            &key(number, KEY_BYTES),
            self.bytes(end - self.shape.value_bytes..end),
        );
        exchange.reply.push(Self::STORED_AT);
        exchange.keys += 1;
    }

    fn add_get(&self, exchange: &mut Exchange, random: &mut fastrand::Rng) {
        exchange.request.extend_from_slice(b"get");
        for left in (0..self.shape.keys_per_get).rev() {
            let number = random.usize(..self.shape.keys);
            exchange.request.push(b' ');
            exchange
                .request
                .extend_from_slice(key(number, KEY_BYTES).as_bytes());
            let hit = self.hit(number);
            exchange
                .reply
                .push(hit.start..hit.end - if left == 0 { 0 } else { END.len() });
            exchange.keys += 1;
        }
        exchange.request.extend_from_slice(b"\r\n");
    }

    /// Exchanges that store every item once.
    pub fn filling(&self) -> Vec<Exchange> {
        let numbers: Vec<usize> = (0..self.shape.keys).collect();
        let store = |numbers: &[usize]| {
            let mut exchange = Exchange {
                request: Vec::new(),
                reply: Vec::new(),
                keys: 0,
            };
            for &number in numbers.iter() {
                self.add_set(&mut exchange, number);
            }
            exchange
        };
        numbers.chunks(20).map(store).collect()
    }

    /// The exchanges that a run cycles through: enough to choose each key about ten times.
    pub fn script(&self) -> Vec<Exchange> {
        let Shape {
            keys,
            pipeline,
            keys_per_get,
            set_percent,
            ..
        } = self.shape;
        let mut random = fastrand::Rng::with_seed(2);
        let build = |_| {
            let mut exchange = Exchange {
                request: Vec::new(),
                reply: Vec::new(),
                keys: 0,
            };
            for _ in 0..pipeline {
                if random.u32(..100) < set_percent {
                    self.add_set(&mut exchange, random.usize(..keys));
                } else {
                    self.add_get(&mut exchange, &mut random);
                }
            }
            exchange
        };
        (0..10 * keys / (pipeline * keys_per_get))
            .map(build)
            .collect()
    }
}
