//! How long one client waits for a long get or a pipeline when the server is far away, as a
//! multiple of the time that it takes straight to memcached. Loopback would hide a window that
//! costs round trips.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use crate::client::Client;
use crate::process::Process;
use crate::report::{header, median, row, verdict};
use crate::setup::Launcher;
use crate::socket::{Address, Stream};
use crate::{Result, delay};

const TARGET: f64 = 2.5;
/// Not timed, so that connections are open and buffers have grown.
const WARM_UP: usize = 3;

#[derive(clap::Args)]
pub struct Options {
    /// Added to each round trip to the server, in milliseconds
    #[arg(long, default_value_t = 5)]
    delay: u64,
    /// How many times each request is timed in each setup
    #[arg(long, default_value_t = 51, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

#[derive(Clone, Copy)]
struct Case {
    keys: usize,
    value_bytes: usize,
    is_pipeline: bool,
    /// The pool also has a large value, which the proxy has just seen.
    has_large_value: bool,
}

const THOUSAND: Case = Case {
    keys: 1000,
    value_bytes: 256,
    is_pipeline: false,
    has_large_value: false,
};
const CASES: [Case; 7] = [
    Case {
        keys: 100,
        ..THOUSAND
    },
    THOUSAND,
    Case {
        has_large_value: true,
        ..THOUSAND
    },
    Case {
        value_bytes: 4 << 10,
        ..THOUSAND
    },
    Case {
        value_bytes: 16 << 10,
        ..THOUSAND
    },
    Case {
        keys: 10_000,
        ..THOUSAND
    },
    Case {
        is_pipeline: true,
        ..THOUSAND
    },
];

impl Case {
    fn name(self) -> String {
        let Self {
            keys, value_bytes, ..
        } = self;
        let shape = if self.is_pipeline {
            format!("{keys} pipelined gets")
        } else {
            format!("get of {keys} keys")
        };
        format!(
            "{shape}, {value_bytes} B{}",
            if self.has_large_value {
                ", beside a 500 kB value"
            } else {
                ""
            }
        )
    }

    fn keys(self) -> impl Iterator<Item = String> {
        (0..self.keys).map(|number| format!("round-trips:{number:017}"))
    }

    /// The request, and the reply that it must have.
    fn exchange(self) -> (Vec<u8>, Vec<u8>) {
        let groups: Vec<Vec<String>> = if self.is_pipeline {
            self.keys().map(|key| vec![key]).collect()
        } else {
            vec![self.keys().collect()]
        };
        let mut request = String::new();
        let mut reply = String::new();
        for keys in groups {
            request += &format!("get {}\r\n", keys.join(" "));
            for key in keys {
                let value: String = key.chars().cycle().take(self.value_bytes).collect();
                reply += &format!("VALUE {key} 0 {}\r\n{value}\r\n", self.value_bytes);
            }
            reply += "END\r\n";
        }
        (request.into_bytes(), reply.into_bytes())
    }

    fn fill(self, address: &Address) -> Result<()> {
        let mut client = Client::connect(address)?;
        let large = self.has_large_value.then(|| ("large".to_owned(), 500_000));
        let items: Vec<_> = self
            .keys()
            .map(|key| (key, self.value_bytes))
            .chain(large)
            .collect();
        for batch in items.chunks(500) {
            for (key, bytes) in batch.iter() {
                client.queue_set(key, *bytes);
            }
            batch.iter().try_for_each(|_| client.stored().map(drop))?;
        }
        Ok(())
    }
}

/// A place for a relay, which can be named before its server has started.
fn relay_port() -> Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}

/// Returns where to ask memcached, twemproxy, and hashmask over memcached and over a node.
fn start(launcher: Launcher, delay: Duration) -> Result<([Address; 4], [Process; 5])> {
    let (memcached, server) = launcher.memcached(false)?;
    let (listener, far_server) = relay_port()?;
    delay::start(listener, server, delay);
    let (twemproxy, via_twemproxy) = launcher.twemproxy(&[far_server])?;
    let (stock_proxy, via_stock) = launcher.proxy("--servers", &[far_server])?;

    let (listener, far_node) = relay_port()?;
    let (node, near_node) = launcher.node(
        false,
        &["--backups", "0", "--advertise", &far_node.to_string()],
    )?;
    delay::start(listener, near_node, delay);
    let (mut cluster_proxy, via_cluster) = launcher.proxy("--cluster", &[far_node])?;
    cluster_proxy.wait_for("reach its node", |_| {
        Case {
            keys: 1,
            ..THOUSAND
        }
        .fill(&via_cluster)
        .ok()
    })?;
    let addresses = [
        Address::Tcp(far_server),
        via_twemproxy,
        via_stock,
        via_cluster,
    ];
    Ok((
        addresses,
        [memcached, twemproxy, stock_proxy, node, cluster_proxy],
    ))
}

/// Returns milliseconds.
fn time(stream: &mut dyn Stream, request: &[u8], reply: &[u8], buffer: &mut [u8]) -> Result<f64> {
    let start = Instant::now();
    Write::write_all(stream, request)?;
    Read::read_exact(stream, buffer)?;
    let took = start.elapsed();
    if buffer != reply {
        return Err("a reply was not the one expected".into());
    }
    Ok(took.as_secs_f64() * 1000.0)
}

pub fn compare(launcher: Launcher, options: &Options) -> Result<()> {
    println!(
        "With {} ms added to each round trip. Medians of each round's ratio to memcached.",
        options.delay
    );
    let target = format!("stock at most {TARGET}");
    header(&[
        "request",
        "memcached",
        "twemproxy",
        "hashmask, stock",
        "hashmask, cluster",
        &target,
    ]);
    for case in CASES {
        let launcher = Launcher {
            value_bytes: case.value_bytes,
            ..launcher
        };
        let (addresses, _processes) = start(launcher, Duration::from_millis(options.delay))?;
        addresses[2..]
            .iter()
            .try_for_each(|address| case.fill(address))?;
        let mut streams = addresses
            .iter()
            .map(Address::connect)
            .collect::<std::result::Result<Vec<_>, _>>()?;
        let (request, reply) = case.exchange();
        let mut buffer = vec![0; reply.len()];
        let mut rounds = Vec::new();
        for round in 0..WARM_UP + options.rounds as usize {
            let mut times = [0.0; 4];
            // Each goes first in turn.
            for side in (0..times.len()).map(|turn| (turn + round) % 4) {
                times[side] = time(&mut *streams[side], &request, &reply, &mut buffer)?;
            }
            rounds.extend((round >= WARM_UP).then_some(times));
        }
        let ratios =
            [1, 2, 3].map(|side| median(rounds.iter().map(|times| times[side] / times[0])));
        let mut cells = vec![
            case.name(),
            format!("{:.1} ms", median(rounds.iter().map(|times| times[0]))),
        ];
        cells.extend(ratios.map(|ratio| format!("{ratio:.2}")));
        cells.push(verdict(ratios[1] <= TARGET).to_owned());
        row(&cells);
    }
    Ok(())
}
