//! `hashmask plan`: what a change in the number of servers costs under each way of placing keys.
//!
//! Nothing is estimated: every key goes through the rings and the planner that the proxy and the nodes use.

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::value_parser;
use comfy_table::{CellAlignment, presets};

use crate::cluster::planner::{self, Holding, Node, Step};
use crate::config::read_text;
use crate::placement::ring::{DEFAULT_VIRTUAL_NODES, Distribution, Placement, Ring, Server};
use crate::placement::{Bucket, KeyHash, MAX_SLOTS, Table};
use crate::protocol::MAX_KEY;

const MAX_SERVERS: i64 = 256;
const MAX_KEY_FILE_MIB: u64 = 512;
/// The planner settles in a few calls; this only keeps a fault in it from becoming a hang.
const MAX_CALLS: usize = 64;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The number of servers now
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_SERVERS))]
    pub from: u16,
    /// The number of servers afterwards; the last ones join or leave
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_SERVERS))]
    pub to: u16,
    /// A file of keys, one a line, to use instead of generated ones
    #[arg(long, value_name = "FILE")]
    pub keys: Option<PathBuf>,
    /// How many keys to generate
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1_000_000,
        conflicts_with = "keys"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=100_000_000))]
    pub count: u32,
    /// Points for each server on the plain ring
    #[arg(long, value_name = "N", default_value_t = DEFAULT_VIRTUAL_NODES)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub virtual_nodes: u32,
    /// The buckets that the hashmask cluster was founded with
    #[arg(long, value_name = "N", default_value_t = 256)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MAX_SLOTS)))]
    pub buckets: u32,
}

pub fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let report = Report::new(&args)?;
    let mut table = comfy_table::Table::new();
    table.load_preset(presets::NOTHING);
    table.set_header([
        "placement",
        "keys moved",
        "deviation before",
        "deviation after",
        "busiest after",
    ]);
    for row in &report.rows {
        table.add_row([
            row.name.clone(),
            format!("{:.1}%", row.moved_percent()),
            format!("{:.1}%", deviation_percent(&row.before)),
            format!("{:.1}%", deviation_percent(&row.after)),
            format!("+{:.1}%", busiest_percent(&row.after)),
        ]);
    }
    table
        .column_iter_mut()
        .skip(1)
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));

    let mut out = io::stdout().lock();
    let least = 100.0 * f64::from(args.from.abs_diff(args.to)) / f64::from(args.from.max(args.to));
    let keys: u64 = report.rows[0].before.iter().sum();
    writeln!(
        out,
        "From {} to {} servers, with {keys} keys. An even spread must move {least:.1}%.",
        args.from, args.to
    )?;
    writeln!(out, "\n{}\n", table.trim_fmt())?;
    writeln!(
        out,
        "Deviation is the standard deviation of keys per server, and busiest the excess, over the mean."
    )?;
    let [before, after] = report.buckets.map(|(least, most)| {
        if least == most {
            least.to_string()
        } else {
            format!("{least} to {most}")
        }
    });
    writeln!(
        out,
        "Buckets on a hashmask node: {before} before, {after} after."
    )?;
    Ok(writeln!(
        out,
        "Keys that hashmask moves are copied; under the others they are misses."
    )?)
}

struct Report {
    rows: Vec<Row>,
    /// The fewest and the most buckets on a node, before and after.
    buckets: [(usize, usize); 2],
}

type Locate = Box<dyn Fn(&[u8]) -> usize>;

struct Row {
    name: String,
    locate: [Locate; 2],
    moved: u64,
    /// Keys by server.
    before: Vec<u64>,
    after: Vec<u64>,
}

impl Report {
    fn new(args: &Args) -> Result<Self, Box<dyn Error>> {
        let (from, to) = (usize::from(args.from), usize::from(args.to));
        let row = |name, locate| Row {
            name,
            locate,
            moved: 0,
            before: vec![0; from],
            after: vec![0; to],
        };
        let rings =
            |placement| Ok::<_, Box<dyn Error>>([ring(placement, from)?, ring(placement, to)?]);
        let plain = Placement {
            virtual_nodes: args.virtual_nodes,
            ..Distribution::Ring.into()
        };
        let md5 = |distribution: Distribution| Placement {
            hash: plain.hash,
            ..distribution.into()
        };
        let mut rows = vec![
            row("modulo".to_owned(), rings(md5(Distribution::Modulo))?),
            row(
                format!("ring, {} points", args.virtual_nodes),
                rings(plain)?,
            ),
            row("ketama".to_owned(), rings(md5(Distribution::Ketama))?),
        ];

        let founded = Bucket::all(args.buckets)
            .map(|bucket| holding(bucket, 0))
            .collect();
        let before = settle(founded, from, from)?;
        let after = settle(before.clone(), from.max(to), to)?;
        rows.push(row(
            format!("hashmask, {} buckets", args.buckets),
            [table(&before)?, table(&after)?],
        ));

        let mut count = |key: &[u8]| rows.iter_mut().for_each(|row| row.count(key));
        match &args.keys {
            Some(path) => {
                each_key(path, count).map_err(|cause| format!("{}: {cause}", path.display()))?
            }
            None => (0..args.count).for_each(|number| count(format!("key:{number}").as_bytes())),
        }
        Ok(Self {
            rows,
            buckets: [bucket_range(&before, from), bucket_range(&after, to)],
        })
    }
}

impl Row {
    fn count(&mut self, key: &[u8]) {
        let (before, after) = (self.locate[0](key), self.locate[1](key));
        self.before[before] += 1;
        self.after[after] += 1;
        self.moved += u64::from(before != after);
    }

    fn moved_percent(&self) -> f64 {
        100.0 * self.moved as f64 / self.before.iter().sum::<u64>() as f64
    }
}

fn each_key(path: &Path, mut visit: impl FnMut(&[u8])) -> Result<(), String> {
    let bytes = read_text(path, MAX_KEY_FILE_MIB).map_err(|error| error.to_string())?;
    let keys = || bytes.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    if let Some(index) = keys().position(|key| key.len() > MAX_KEY) {
        return Err(format!(
            "line {} is longer than a key's {MAX_KEY} bytes",
            index + 1
        ));
    }
    if keys().all(<[u8]>::is_empty) {
        return Err("has no keys".to_owned());
    }
    keys().filter(|key| !key.is_empty()).for_each(&mut visit);
    Ok(())
}

fn ring(placement: Placement, count: usize) -> Result<Locate, Box<dyn Error>> {
    let servers = (1..=count).map(|number| Server::new(format!("cache-{number}"), Some(11211)));
    let ring = Ring::new(placement, servers.collect())?;
    Ok(Box::new(move |key| ring.server(key)))
}

fn table(holdings: &[Holding]) -> Result<Locate, Box<dyn Error>> {
    let table = Table::new(
        holdings
            .iter()
            .map(|holding| (holding.bucket, holding.primary)),
    )?;
    Ok(Box::new(move |key| *table.get(KeyHash::of(key))))
}

fn holding(bucket: Bucket, primary: usize) -> Holding {
    Holding {
        bucket,
        primary,
        backups: Vec::new(),
        pinned: false,
        busy: false,
        load: None,
    }
}

/// Carries out the planner's steps until it has none. Nodes from `staying` on are draining.
///
/// There are no backups, as there are none in the pools that the cluster is compared with.
fn settle(
    mut holdings: Vec<Holding>,
    nodes: usize,
    staying: usize,
) -> Result<Vec<Holding>, &'static str> {
    let nodes: Vec<_> = (0..nodes)
        .map(|index| Node {
            weight: f64::from(index < staying),
            zone: None,
            resting: false,
        })
        .collect();
    for _ in 0..MAX_CALLS {
        let steps = planner::plan(&nodes, &holdings, 0);
        if steps.is_empty() {
            return Ok(holdings);
        }
        let mut primaries: std::collections::BTreeMap<_, _> = holdings
            .iter()
            .map(|held| (held.bucket, held.primary))
            .collect();
        for step in steps {
            match step {
                Step::Place {
                    bucket, primary, ..
                } => primaries.extend([(bucket, primary)]),
                Step::Split(bucket) => {
                    let split = bucket.children().zip(primaries.remove(&bucket));
                    let (children, primary) =
                        split.ok_or("the planner split a bucket that cannot be split")?;
                    primaries.extend(children.map(|child| (child, primary)));
                }
            }
        }
        holdings = primaries
            .into_iter()
            .map(|(bucket, primary)| holding(bucket, primary))
            .collect();
    }
    Err("the planner did not settle")
}

fn bucket_range(holdings: &[Holding], nodes: usize) -> (usize, usize) {
    let counts = (0..nodes).map(|node| {
        holdings
            .iter()
            .filter(|holding| holding.primary == node)
            .count()
    });
    counts.fold((usize::MAX, 0), |(least, most), count| {
        (least.min(count), most.max(count))
    })
}

/// Each server's keys over the mean, less one.
fn excesses(loads: &[u64]) -> impl Iterator<Item = f64> {
    let mean = loads.iter().sum::<u64>() as f64 / loads.len() as f64;
    loads.iter().map(move |&load| load as f64 / mean - 1.0)
}

fn deviation_percent(loads: &[u64]) -> f64 {
    100.0 * (excesses(loads).map(|excess| excess * excess).sum::<f64>() / loads.len() as f64).sqrt()
}

fn busiest_percent(loads: &[u64]) -> f64 {
    100.0 * excesses(loads).fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn args(from: u16, to: u16, count: u32) -> Args {
        Args {
            from,
            to,
            keys: None,
            count,
            virtual_nodes: DEFAULT_VIRTUAL_NODES,
            buckets: 256,
        }
    }

    #[test]
    fn between_ten_and_eleven_servers_modulo_moves_91_percent_and_the_others_9() {
        for (from, to) in [(10, 11), (11, 10)] {
            let report = Report::new(&args(from, to, 20_000)).unwrap();
            assert_eq!(report.rows.len(), 4);
            for (row, expected) in report.rows.iter().zip([90.9, 9.1, 9.1, 9.1]) {
                assert!(
                    (row.moved_percent() - expected).abs() < 1.5,
                    "{}: {}",
                    row.name,
                    row.moved_percent()
                );
            }
        }
    }

    #[test]
    fn a_ring_deviates_by_10_percent_with_100_points_and_7_with_200() {
        // Many servers, since the deviation among a few is itself very uncertain; and many keys for each.
        for (virtual_nodes, expected) in [(100, 10.0), (200, 7.0)] {
            let locate = ring(
                Placement {
                    virtual_nodes,
                    ..Distribution::Ring.into()
                },
                100,
            )
            .unwrap();
            let mut loads = [0; 100];
            (0..200_000).for_each(|number| loads[locate(format!("key:{number}").as_bytes())] += 1);
            let deviation = deviation_percent(&loads);
            assert!(
                (deviation - expected).abs() < 1.4,
                "{virtual_nodes}: {deviation}"
            );
        }
    }

    #[test]
    fn nine_ten_or_twelve_nodes_divide_1440_buckets_evenly_and_not_1024() {
        for nodes in [9, 10, 12] {
            let ranges = |buckets| {
                Report::new(&Args {
                    buckets,
                    ..args(8, nodes, 1)
                })
                .unwrap()
                .buckets[1]
            };
            assert_eq!(
                ranges(1440),
                (1440 / usize::from(nodes), 1440 / usize::from(nodes))
            );
            let (least, most) = ranges(1024);
            assert!(least < most);
        }
    }

    #[test]
    fn spread_is_measured_against_the_mean() {
        assert!((deviation_percent(&[90, 110]) - 10.0).abs() < 1e-9);
        assert!((busiest_percent(&[50, 100, 150]) - 50.0).abs() < 1e-9);
    }

    #[test]
    fn a_key_file_gives_its_keys_or_the_line_at_fault() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |bytes: &[u8]| {
            std::fs::write(&file, bytes).unwrap();
            let mut keys = Vec::new();
            each_key(file.path(), |key| keys.push(key.to_vec())).map(|()| keys)
        };
        assert_eq!(
            read(b"\xef\xbb\xbfa\r\n\r\nb\xff \r\n"),
            Ok(vec![b"a".to_vec(), b"b\xff".to_vec()])
        );
        assert_eq!(read(b"\n \n"), Err("has no keys".to_owned()));
        assert!(
            read(format!("a\n{}", "k".repeat(251)).as_bytes())
                .unwrap_err()
                .starts_with("line 2 ")
        );
    }
}
