//! `hashmask scrub`: deletes from each stock server the keys that belong to another.

use std::num::NonZero;
use std::path::PathBuf;

use indicatif::ProgressBar;

use super::{Outcome, say};
use crate::config::{Backend, Config, Servers};
use crate::proxy::{DEFAULT_SCRUB_RATE, Scrub, Tally};

const DEFAULT_RATE: NonZero<u32> = NonZero::new(DEFAULT_SCRUB_RATE).unwrap();

/// Unlike the proxy's, the flags that choose servers read no variables: what is deleted is said on the command line.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).args(["servers", "config"]))]
pub struct Args {
    /// The pool's servers, exactly as the proxy is given them
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',')]
    servers: Vec<String>,
    /// The proxy's TOML or twemproxy YAML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The pool to scrub, if the file has several
    #[arg(long, value_name = "NAME", conflicts_with = "servers")]
    pool: Option<String>,
    /// Count the keys that would be deleted, and delete none
    #[arg(long)]
    dry_run: bool,
    /// The most deletes in a second
    #[arg(long, value_name = "N", default_value_t = DEFAULT_RATE)]
    rate: NonZero<u32>,
    #[command(flatten)]
    tls: super::security::ServerTls,
}

pub async fn run(args: Args) -> Outcome {
    let mut servers = match (&args.config, Backend::servers(&args.servers)) {
        (Some(path), _) => choose(&Config::load(path)?.config, args.pool.as_deref())?,
        (None, backend) => backend?.stock().cloned().ok_or("--servers names no servers")?,
    };
    servers.tls = args.tls.connector()?.or(servers.tls);
    let scrub = Scrub::new(&servers, (!args.dry_run).then_some(args.rate.get())).await;
    let mut failures = 0;
    for index in scrub.targets() {
        let (address, bar) = (&servers.addresses[index], ProgressBar::new_spinner());
        let describe = |Tally { listed, strays, deleted }| {
            let outcome = if args.dry_run { "none".to_owned() } else { deleted.to_string() };
            format!("{address}: {listed} keys, {strays} belong elsewhere, {outcome} deleted")
        };
        let show = |tally: Tally| {
            if tally.deleted > 0 || tally.listed.is_multiple_of(1024) {
                bar.set_message(describe(tally));
            }
        };
        let outcome = scrub.run(index, show).await;
        bar.finish_and_clear();
        match outcome {
            Ok(tally) => say(describe(tally)),
            Err(reason) => {
                eprintln!("{address}: {reason}");
                failures += 1;
            }
        }
    }
    match failures {
        0 => Ok(()),
        _ => Err(format!("{failures} of {} servers were not scrubbed", scrub.targets().count()).into()),
    }
}

fn choose(config: &Config, name: Option<&str>) -> Result<Servers, String> {
    let stock: Vec<_> = config.pools.iter().filter_map(|pool| Some((pool, pool.backend.stock()?))).collect();
    let names = stock.iter().map(|(pool, _)| format!("{:?}", pool.name)).collect::<Vec<_>>().join(", ");
    let (pool, servers) = match (name, &stock[..]) {
        (_, []) => {
            return Err("the file has no pool of stock servers, and a cluster needs no scrub".to_owned());
        }
        (None, [only]) => *only,
        (None, _) => return Err(format!("choose a pool with --pool: {names}")),
        (Some(name), _) => *(stock.iter().find(|(pool, _)| pool.name == name))
            .ok_or_else(|| format!("{name:?} is not among the file's pools of stock servers: {names}"))?,
    };
    pool.check_scrub(&config.pools).map(|()| servers.clone())
}
