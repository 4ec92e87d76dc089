//! Keys per second and per CPU second, as medians of ratios between alternating runs.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::ValueEnum;

use crate::load::{self, Load};
use crate::machine::{self, Cores};
use crate::report::{self, median, name};
use crate::setup::{Launcher, Running, Setup};
use crate::workload::{Exchange, Items, Workload};
use crate::{Result, chart, seconds};

const WARM_UP: Duration = Duration::from_millis(200);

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
    #[arg(long, value_delimiter = ',', default_value = "nodes,backup,stock,node,self")]
    rows: Vec<Row>,
    #[arg(long, value_delimiter = ',', default_value = "single,pipelined,multiget,large")]
    workloads: Vec<Workload>,
    /// The length of one run
    #[arg(long, default_value = "0.5", value_parser = seconds)]
    seconds: Duration,
    /// Pairs of runs for each figure
    #[arg(long, default_value = "11")]
    rounds: NonZeroUsize,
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

pub fn sample(
    running: &Running,
    cores: Cores,
    items: &Items,
    script: &[Exchange],
    time: Duration,
) -> Result<Sample> {
    let clocks = || -> Result<[Duration; 5]> {
        Ok([
            machine::cpu_time(running.measured.pid())?,
            machine::cpu_time(std::process::id())?,
            running.backends.iter().map(|backend| machine::cpu_time(backend.pid())).sum::<Result<_>>()?,
            machine::idle_time(cores.measured)?,
            machine::idle_time(cores.load)?,
        ])
    };
    let mut load = Load::connect(&running.address, items.shape.connections, items, script)?;
    load.run(WARM_UP)?;
    let (before, started) = (clocks()?, Instant::now());
    let keys = load.run(time).map_err(|error| format!("{}: {error}", running.measured.name))?;
    let (elapsed, after) = (started.elapsed().as_secs_f64(), clocks()?);
    let [measured_share, generator_share, backends_share, measured_core_idle, load_core_idle] =
        std::array::from_fn(|index| after[index].saturating_sub(before[index]).as_secs_f64() / elapsed);
    let keys_per_second = keys as f64 / elapsed;
    let keys_per_cpu_second = keys_per_second / measured_share;
    Ok(Sample {
        keys_per_second,
        keys_per_cpu_second,
        generator_share,
        backends_share,
        measured_core_idle,
        load_core_idle,
    })
}

pub fn start_filled(launcher: Launcher, setup: Setup, items: &Items) -> Result<Running> {
    let running = Launcher { value_bytes: items.shape.value_bytes, ..launcher }.start(setup)?;
    load::fill(&running.address, items)?;
    Ok(running)
}

pub fn compare(launcher: Launcher, options: &Options) -> Result<()> {
    println!(
        "Medians of {} pairs of {:?} runs. A pair of figures is ours / theirs.",
        options.rounds, options.seconds
    );
    report::header(&[
        "row",
        "workload",
        "k keys/s",
        "ratio (range)",
        "target",
        "k keys/CPU s",
        "ratio (range)",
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
            bars.push((format!("{}, {}", name(&row), name(&workload)), print_row(row, workload, &pairs)));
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
    let items = Items::new(workload.shape());
    let script = items.script();
    let [ours, theirs] = row.setups().map(|setup| start_filled(launcher, setup, &items));
    let (ours, theirs) = (ours?, theirs?);
    let run = |running| sample(running, launcher.cores, &items, &script, options.seconds);
    let round = |number: usize| {
        // Each side goes first in turn, so that a drift in the machine's speed favours neither.
        if number.is_multiple_of(2) {
            Ok([run(&ours)?, run(&theirs)?])
        } else {
            let first = run(&theirs)?;
            Ok([run(&ours)?, first])
        }
    };
    (0..options.rounds.get()).map(|number| machine::undisturbed(|| round(number))).collect()
}

/// Returns the two median ratios.
fn print_row(row: Row, workload: Workload, pairs: &[[Sample; 2]]) -> [f64; 2] {
    type Figure = fn(&Sample) -> f64;
    let both = |figure: Figure, scale: f64| {
        let [ours, theirs] = [0, 1].map(|side| scale * median(pairs.iter().map(|pair| figure(&pair[side]))));
        format!("{ours:.0} / {theirs:.0}")
    };
    let mut cells = vec![name(&row), name(&workload)];
    let rates: [Figure; 2] = [|run| run.keys_per_second, |run| run.keys_per_cpu_second];
    for (rate, target) in rates.into_iter().zip(row.targets(workload)) {
        let ratios = || pairs.iter().map(|[ours, theirs]| rate(ours) / rate(theirs));
        let (ratio, least, most) =
            (median(ratios()), ratios().fold(f64::MAX, f64::min), ratios().fold(0.0, f64::max));
        cells.push(both(rate, 0.001));
        cells.push(format!("{ratio:.2} ({least:.2}-{most:.2})"));
        cells.push(
            target.map_or("-".into(), |target| format!("{target} {}", report::verdict(ratio >= target))),
        );
    }
    let shares: [Figure; 4] = [
        |run| run.generator_share,
        |run| run.backends_share,
        |run| run.measured_core_idle,
        |run| run.load_core_idle,
    ];
    cells.extend(shares.map(|share| both(share, 100.0)));
    report::row(&cells);
    rates.map(|rate| median(pairs.iter().map(|[ours, theirs]| rate(ours) / rate(theirs))))
}

/// Keeps one setup under load, for a profiler to attach to.
pub fn hold(launcher: Launcher, options: &HoldOptions) -> Result<()> {
    let items = Items::new(options.workload.shape());
    let script = items.script();
    let running = start_filled(launcher, options.setup, &items)?;
    println!("measured pid {} ({})", running.measured.pid(), running.measured.name);
    for backend in &running.backends {
        println!("backend pid {} ({})", backend.pid(), backend.name);
    }
    println!("generator pid {}", std::process::id());
    let run = sample(&running, launcher.cores, &items, &script, options.seconds)?;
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
