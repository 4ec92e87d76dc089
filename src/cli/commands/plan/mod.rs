//! `hashmask plan`: what a change in the number of servers costs under each way of placing keys.
//!
//! Nothing is estimated: every key goes through the rings and the planner that the proxy and the
//! nodes use.

mod buckets;
mod comparison;
mod keys;

use std::io::{self, Write};
use std::path::PathBuf;

use clap::value_parser;
use comfy_table::{CellAlignment, Table, presets};

use self::comparison::{Comparison, Resize, busiest_percent, deviation_percent};
use crate::cli::output::CommandResult;
use crate::placement::MAX_SLOTS;
use crate::placement::ring::DEFAULT_VIRTUAL_NODES;

const MAX_SERVERS: i64 = 256;

#[derive(clap::Args)]
pub struct Args {
    /// The number of servers now
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_SERVERS))]
    from: u16,
    /// The number of servers afterwards; the last ones join or leave
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=MAX_SERVERS))]
    to: u16,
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
}

pub fn run(args: Args) -> CommandResult {
    let resize = Resize {
        from: args.from.into(),
        to: args.to.into(),
    };
    let mut comparison = Comparison::new(resize, args.virtual_nodes, args.buckets)?;
    match &args.keys {
        Some(path) => keys::each_in_file(path, |key| comparison.count(key))?,
        None => keys::each_generated(args.count, |key| comparison.count(key)),
    }
    write_report(resize, &comparison, &mut io::stdout().lock())?;
    Ok(())
}

fn write_report(resize: Resize, comparison: &Comparison, out: &mut impl Write) -> io::Result<()> {
    let Resize { from, to } = resize;
    let keys = comparison.keys();
    let least = 100.0 * from.abs_diff(to) as f64 / from.max(to) as f64;
    writeln!(
        out,
        "From {from} to {to} servers, with {keys} keys. An even spread must move {least:.1}%."
    )?;
    writeln!(out, "\n{}\n", table(comparison))?;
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

fn table(comparison: &Comparison) -> String {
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
            format!("{:.1}%", deviation_percent(&tally.before)),
            format!("{:.1}%", deviation_percent(&tally.after)),
            format!("+{:.1}%", busiest_percent(&tally.after)),
        ]);
    }
    for column in table.column_iter_mut().skip(1) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.trim_fmt()
}
