//! `hashmask plan`: what a change of the servers costs under each way of placing keys.
//!
//! Nothing is estimated: every key goes through the rings and the planner that the proxy and the
//! nodes use.

mod buckets;
mod comparison;
mod keys;
mod resize;
mod rows;

use std::io::{self, Write};
use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use clap::{ArgGroup, value_parser};
use comfy_table::{CellAlignment, Table, presets};

use self::comparison::{Comparison, busiest_percent, deviation_percent};
use self::resize::Resize;
use crate::cli::flags::StockPoolFlags;
use crate::cli::output::CommandResult;
use crate::config::{Backend, StockConfig, value};
use crate::placement::MAX_SLOTS;
use crate::placement::ring::{DEFAULT_VIRTUAL_NODES, Distribution, Placement, Server};
use crate::stock::discovery::resolve_blocking;

const MAX_SERVERS: i64 = 256;
const EVERY_DISTRIBUTION: &str = "all";

#[derive(clap::Args)]
#[command(mut_group("source", |group| group.arg("from")))]
#[command(group = ArgGroup::new("target").required(true).args(["to", "to_servers"]))]
pub struct Args {
    /// The number of servers now, in place of --servers or --config
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_SERVERS))]
    #[arg(conflicts_with = "pool")]
    from: Option<u16>,
    /// The number of servers afterwards; the last ones join or leave
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_SERVERS))]
    to: Option<u16>,
    /// The servers afterwards, written as for --servers
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',')]
    #[arg(conflicts_with = "from")]
    to_servers: Vec<String>,
    /// The distributions to compare, each with its own hash [default: the pool's, or else modulo,
    /// ring and ketama with md5]
    #[arg(long, value_name = "D,...", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(
        Distribution::ALL.iter().map(|each| each.name()).chain([EVERY_DISTRIBUTION])
    ))]
    distribution: Vec<String>,
    /// Another hash for those distributions
    #[arg(long, value_name = "H", requires = "distribution")]
    hash: Option<String>,
    /// A file of keys, one a line, to use instead of generated ones
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// How many keys to generate
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1_000_000,
        conflicts_with = "keys"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=100_000_000))]
    count: u32,
    /// Points for each server on the plain ring
    #[arg(long, value_name = "N", default_value_t = DEFAULT_VIRTUAL_NODES)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    virtual_nodes: u32,
    /// The buckets that the hashmask cluster was founded with
    #[arg(long, value_name = "N", default_value_t = 256)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MAX_SLOTS)))]
    buckets: u32,
    #[command(flatten)]
    pool: StockPoolFlags,
}

#[derive(Debug, thiserror::Error)]
#[error("a plan is for up to {MAX_SERVERS} servers, not {0}")]
struct TooManyServers(usize);

impl Args {
    fn chosen_rows(&self) -> CommandResult<Vec<(String, Placement)>> {
        let mut distributions = Vec::new();
        for name in &self.distribution {
            match name.as_str() {
                EVERY_DISTRIBUTION => distributions.extend(Distribution::ALL),
                name => distributions.push(value::distribution(name)?),
            }
        }
        let mut chosen = rows::chosen(&distributions, self.virtual_nodes);
        if let Some(name) = &self.hash {
            for row in &mut chosen {
                let hash = value::hash(name, row.1.distribution)?;
                *row = rows::named(Placement { hash, ..row.1 });
            }
        }
        Ok(chosen)
    }

    /// The change, and the placements to compare on it.
    fn load(&self) -> CommandResult<(Resize, Vec<(String, Placement)>)> {
        let mut placements = self.chosen_rows()?;
        let to = self.to.map(usize::from);
        if let (Some(from), Some(to)) = (self.from, to) {
            if placements.is_empty() {
                placements = rows::classic(self.virtual_nodes);
            }
            return Ok((Resize::of_counts(from.into(), to), placements));
        }
        let first = placements.first().map(|(_, placement)| *placement);
        let pool = self.pool.load(first)?.servers;
        if placements.iter().all(|(_, each)| each != pool.placement()) {
            placements.insert(0, rows::named(*pool.placement()));
        }
        let before = pool.members().to_vec();
        let resize = match to {
            Some(to) => Resize::of_pool(before, to),
            None => Resize::between(before, self.servers_afterwards(&pool)?),
        };
        match resize.lists().iter().map(Vec::len).max() {
            Some(count) if count > MAX_SERVERS as usize => Err(TooManyServers(count).into()),
            _ => Ok((resize, placements)),
        }
    }

    /// A source is asked with the pool's TLS settings and login.
    fn servers_afterwards(&self, pool: &StockConfig) -> CommandResult<Vec<Server>> {
        let mut backend = Backend::servers(Some(*pool.placement()), &self.to_servers)?;
        if let Some(settings) = backend.stock_settings_mut() {
            settings.tls = pool.tls.clone();
            settings.login = pool.login.clone();
        }
        resolve_blocking(vec![&mut backend]).swap_remove(0)?;
        let servers = backend.stock().expect("it has been looked up");
        Ok(servers.members().to_vec())
    }
}

pub fn run(args: Args) -> CommandResult {
    let (resize, placements) = args.load()?;
    let mut comparison = Comparison::new(&resize, placements, args.buckets)?;
    match &args.keys {
        Some(path) => keys::each_in_file(path, |key| comparison.count(key))?,
        None => keys::each_generated(args.count, |key| comparison.count(key)),
    }
    write_report(&resize, &comparison, &mut io::stdout().lock())?;
    Ok(())
}

fn write_report(resize: &Resize, comparison: &Comparison, out: &mut impl Write) -> io::Result<()> {
    let [from, to] = resize.lists().each_ref().map(Vec::len);
    let keys = comparison.keys();
    let least = resize.least_moved_percent();
    writeln!(
        out,
        "From {from} to {to} servers, with {keys} keys. An even spread must move {least:.1}%."
    )?;
    writeln!(out, "\n{}\n", table(resize, comparison))?;
    writeln!(
        out,
        "Deviation is the standard deviation of keys per server, and busiest the excess, over the mean."
    )?;
    let [before, after] = comparison.buckets_per_node();
    writeln!(
        out,
        "Buckets on a hashmask node: {before} before, {after} after."
    )?;
    writeln!(
        out,
        "Keys that hashmask moves are copied; under the others they are misses."
    )
}

fn table(resize: &Resize, comparison: &Comparison) -> String {
    let [before, after] = resize.shares();
    let mut table = Table::new();
    table.load_preset(presets::NOTHING);
    table.set_header([
        "placement",
        "keys moved",
        "deviation before",
        "deviation after",
        "busiest after",
    ]);
    for tally in comparison.tallies() {
        table.add_row([
            tally.name.clone(),
            format!("{:.1}%", tally.moved_percent()),
            format!("{:.1}%", deviation_percent(&tally.before, &before)),
            format!("{:.1}%", deviation_percent(&tally.after, &after)),
            format!("+{:.1}%", busiest_percent(&tally.after, &after)),
        ]);
    }
    for column in table.column_iter_mut().skip(1) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.trim_fmt()
}
