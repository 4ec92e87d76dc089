//! Keys per second and per CPU second, as medians of ratios between alternating runs.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::ValueEnum;

use crate::load::{self, Load};
use crate::machine::{self, Cores};
use crate::pairs::{in_turn, stretches};
use crate::report::{self, name};
use crate::setup::{Launcher, Running, Setup};
use crate::workload::{Exchange, Items, Workload};
use crate::{Result, chart, seconds};

const WARM_UP: Duration = Duration::from_millis(200);
/// Before each run, since the other side's run has emptied the processor's caches.
const REWARMING: Duration = Duration::from_millis(25);
/// Pairs of runs that are made between two looks at whether the host disturbed them.
const PAIRS_PER_ROUND: usize = 4;
const ROUNDS_PER_START: usize = 2;
/// Of keys per CPU second. A smaller loss cannot be told from noise.
const MIN_SHARE_OF_BASELINE: f64 = 0.92;

#[derive(Clone, Copy, ValueEnum)]
enum Row {
    /// The proxy over three nodes, against twemproxy over three memcached servers
    Nodes,
    /// The same, with one backup of each item
    Backup,
    /// The proxy against twemproxy, both over three memcached servers
    Stock,
    /// One node against one memcached
    Node,
    /// twemproxy against itself, which shows the noise
    #[value(name = "self")]
    Itself,
}

impl Row {
    fn setups(self) -> [Setup; 2] {
        match self {
            Self::Nodes => [Setup::Nodes, Setup::Twemproxy],
            Self::Backup => [Setup::Backup, Setup::Twemproxy],
            Self::Stock => [Setup::Stock, Setup::Twemproxy],
            Self::Node => [Setup::Node, Setup::Memcached],
            Self::Itself => [Setup::Twemproxy, Setup::Twemproxy],
        }
    }

    /// The least ratios of keys per second and of keys per CPU second.
    fn targets(self, workload: Workload) -> [Option<f64>; 2] {
        let column = workload as usize;
        match self {
            Self::Nodes => [Some([1.0, 3.0, 1.0, 1.0][column]), None],
            Self::Backup => [[0.95, 1.0], [4.0, 4.0], [1.5, 1.5], [0.9, 1.0]][column].map(Some),
            Self::Stock => [[1.0, 1.1], [2.5, 3.0], [1.0, 1.4], [1.0, 1.0]][column].map(Some),
            Self::Node => [[1.0, 1.0], [5.0, 5.0], [1.5, 1.5], [1.0, 1.0]][column].map(Some),
            Self::Itself => [None, None],
        }
    }
}

#[derive(clap::Args)]
pub struct Options {
    /// The comparisons to make
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "nodes,backup,stock,node,self"
    )]
    rows: Vec<Row>,
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "single,pipelined,multiget,large"
    )]
    workloads: Vec<Workload>,
    /// The length of one run
    #[arg(long, default_value = "0.1", value_parser = seconds)]
    seconds: Duration,
    /// Rounds for each figure, each of four pairs of runs
    #[arg(long, default_value = "16")]
    rounds: NonZeroUsize,
    /// Compare with another hashmask binary in the same setup, in place of the peer
    #[arg(long, value_name = "PATH")]
    baseline: Option<PathBuf>,
    /// The baseline's --proxy-flags
    #[arg(
        long,
        value_name = "FLAGS",
        default_value = "",
        allow_hyphen_values = true
    )]
    baseline_flags: String,
    /// In place of the workload's own number
    #[arg(long)]
    connections: Option<NonZeroUsize>,
    /// Connect to proxies through a Unix socket
    #[arg(long)]
    unix: bool,
    /// Also draw the ratios, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct HoldOptions {
    setup: Setup,
    workload: Workload,
    #[arg(long, default_value = "20", value_parser = seconds)]
    seconds: Duration,
}

/// One run. Shares are of one core.
pub struct Sample {
    pub keys_per_second: f64,
    pub keys_per_cpu_second: f64,
    generator_share: f64,
    pub backends_share: f64,
    measured_core_idle: f64,
    load_core_idle: f64,
}

/// Connections to a setup, over which runs are made.
pub struct Meter<'a> {
    running: &'a Running,
    cores: Cores,
    load: Load<'a>,
}

impl<'a> Meter<'a> {
    pub fn connect(
        running: &'a Running,
        cores: Cores,
        items: &'a Items,
        script: &'a [Exchange],
    ) -> Result<Self> {
        let load = Load::connect(&running.address, items.shape.connections, items, script)?;
        let mut meter = Self {
            running,
            cores,
            load,
        };
        meter.run(WARM_UP)?;
        Ok(meter)
    }

    fn run(&mut self, time: Duration) -> Result<u64> {
        Ok(self
            .load
            .run(time)
            .map_err(|error| format!("{}: {error}", self.running.measured.name))?)
    }

    fn clocks(&self) -> Result<[Duration; 5]> {
        let Running {
            measured, backends, ..
        } = self.running;
        Ok([
            machine::cpu_time(measured.pid())?,
            machine::cpu_time(std::process::id())?,
            backends
                .iter()
                .map(|backend| machine::cpu_time(backend.pid()))
                .sum::<Result<_>>()?,
            machine::idle_time(self.cores.measured)?,
            machine::idle_time(self.cores.load)?,
        ])
    }

    pub fn sample(&mut self, time: Duration) -> Result<Sample> {
        self.run(REWARMING)?;
        let before = self.clocks()?;
        let started = Instant::now();
        let keys = self.run(time)?;
        let elapsed = started.elapsed().as_secs_f64();
        let after = self.clocks()?;
        let [
            measured_share,
            generator_share,
            backends_share,
            measured_core_idle,
            load_core_idle,
        ] = std::array::from_fn(|index| {
            after[index].saturating_sub(before[index]).as_secs_f64() / elapsed
        });
        let keys_per_second = keys as f64 / elapsed;
        Ok(Sample {
            keys_per_second,
            keys_per_cpu_second: keys_per_second / measured_share,
            generator_share,
            backends_share,
            measured_core_idle,
            load_core_idle,
        })
    }
}

pub fn start_filled(launcher: Launcher, setup: Setup, items: &Items) -> Result<Running> {
    let running = Launcher {
        value_bytes: items.shape.value_bytes,
        ..launcher
    }
    .start(setup)?;
    load::fill(&running.address, items)?;
    Ok(running)
}

pub fn compare(launcher: Launcher, options: &Options) -> Result<()> {
    println!(
        "Medians of {} pairs of {:?} runs. A pair of figures is ours / theirs.",
        options.rounds.get() * PAIRS_PER_ROUND,
        options.seconds
    );
    report::header(&[
        "row",
        "workload",
        "k keys/s",
        "ratio (95% interval)",
        "target",
        "k keys/CPU s",
        "ratio (95% interval)",
        "target",
        "generator CPU %",
        "backends CPU %",
        "measured core idle %",
        "load core idle %",
    ]);
    let mut bars = Vec::new();
    for &row in &options.rows {
        for &workload in &options.workloads {
            let pairs = alternate(launcher, row, workload, options)
                .map_err(|error| format!("{} {}: {error}", name(&row), name(&workload)))?;
            bars.push((
                format!("{}, {}", name(&row), name(&workload)),
                print_row(row, workload, &pairs, options),
            ));
        }
    }
    if let Some(file) = &options.chart {
        std::fs::write(file, chart::draw(&bars))?;
    }
    Ok(())
}

fn alternate(
    launcher: Launcher,
    row: Row,
    workload: Workload,
    options: &Options,
) -> Result<Vec<[Sample; 2]>> {
    let mut setups = row.setups();
    let mut other_programs = launcher.programs.clone();
    if let Some(baseline) = &options.baseline {
        setups[1] = setups[0];
        other_programs.hashmask = baseline.clone();
        other_programs.proxy_flags = options.baseline_flags.clone();
    }
    let launchers = [launcher.programs, &other_programs].map(|programs| Launcher {
        programs,
        unix: options.unix,
        ..launcher
    });
    let mut shape = workload.shape();
    shape.connections = options
        .connections
        .map_or(shape.connections, NonZeroUsize::get);
    let items = Items::new(shape);
    let start = |side: usize| start_filled(launchers[side], setups[side], &items);
    paired_runs(
        launcher.cores,
        &items,
        options.rounds.get(),
        options.seconds,
        start,
    )
}

/// Alternates runs of `length` between two setups. `start` starts and fills side 0 or side 1.
pub fn paired_runs(
    cores: Cores,
    items: &Items,
    rounds: usize,
    length: Duration,
    start: impl Fn(usize) -> Result<Running>,
) -> Result<Vec<[Sample; 2]>> {
    let script = items.script();
    let mut pairs = Vec::new();
    for (turn, rounds) in stretches(rounds, ROUNDS_PER_START) {
        let [ours, theirs] = &in_turn(turn, &start)?;
        let connect = |running| Meter::connect(running, cores, items, &script);
        let mut meters = [connect(ours)?, connect(theirs)?];
        for _ in rounds {
            let mut pair = |number| in_turn(number, |side| meters[side].sample(length));
            pairs.extend(machine::undisturbed(|| {
                (0..PAIRS_PER_ROUND)
                    .map(&mut pair)
                    .collect::<Result<Vec<_>>>()
            })?);
        }
    }
    Ok(pairs)
}

/// Returns the two median ratios.
fn print_row(row: Row, workload: Workload, pairs: &[[Sample; 2]], options: &Options) -> [f64; 2] {
    type Figure = fn(&Sample) -> f64;
    let mut cells = vec![name(&row), name(&workload)];
    let rates: [Figure; 2] = [|run| run.keys_per_second, |run| run.keys_per_cpu_second];
    let targets = match options.baseline {
        Some(_) => [None, Some(MIN_SHARE_OF_BASELINE)],
        None => row.targets(workload),
    };
    let ratios = [0, 1].map(|column| {
        let thousands = pairs
            .iter()
            .map(|pair| pair.each_ref().map(|run| rates[column](run) / 1000.0));
        let ratio = report::push_comparison(&mut cells, thousands);
        let judged = |target| format!("{target} {}", report::verdict(ratio >= target));
        cells.push(targets[column].map_or("-".into(), judged));
        ratio
    });
    let shares: [Figure; 4] = [
        |run| run.generator_share,
        |run| run.backends_share,
        |run| run.measured_core_idle,
        |run| run.load_core_idle,
    ];
    // Means, since the kernel counts idle time in steps that are a tenth of a run.
    cells.extend(shares.map(|share| {
        let [ours, theirs] =
            [0, 1].map(|side| pairs.iter().map(|pair| share(&pair[side])).sum::<f64>());
        format!(
            "{:.0} / {:.0}",
            100.0 * ours / pairs.len() as f64,
            100.0 * theirs / pairs.len() as f64
        )
    }));
    report::row(&cells);
    ratios
}

/// Keeps one setup under load, for a profiler to attach to.
pub fn hold(launcher: Launcher, options: &HoldOptions) -> Result<()> {
    let items = Items::new(options.workload.shape());
    let script = items.script();
    let running = start_filled(launcher, options.setup, &items)?;
    println!(
        "measured pid {} ({})",
        running.measured.pid(),
        running.measured.name
    );
    for backend in &running.backends {
        println!("backend pid {} ({})", backend.pid(), backend.name);
    }
    println!("generator pid {}", std::process::id());
    let run = Meter::connect(&running, launcher.cores, &items, &script)?.sample(options.seconds)?;
    println!(
        "{:.0} keys/s, {:.0} keys/CPU s; CPU: generator {:.0}%, backends {:.0}%; idle: measured core {:.0}%, load core {:.0}%",
        run.keys_per_second,
        run.keys_per_cpu_second,
        100.0 * run.generator_share,
        100.0 * run.backends_share,
        100.0 * run.measured_core_idle,
        100.0 * run.load_core_idle,
    );
    Ok(())
}
