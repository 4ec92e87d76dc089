//! `hashmask detect`: prints the config under which a live pool's keys are where they are.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::cli::flags::{ChosenPool, PoolChoiceError, StockPoolFlags};
use crate::cli::output::{CommandResult, eprint, print};
use crate::stock::detect::{DetectedConfig, FixedSettings, StatedPlacement, detect};

const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(mut_arg("servers", |servers| servers.help(
    "The pool's servers, each \"ADDR[:WEIGHT] [NAME]\", in any order, by name or by address. \
     dns+HOST:PORT and the other sources that a proxy takes are looked up"
)))]
pub struct Args {
    #[command(flatten)]
    pool: StockPoolFlags,
}

/// A pool whose placement may be yet to be found.
pub(super) fn load(flags: &StockPoolFlags, stated: &StatedPlacement) -> CommandResult<ChosenPool> {
    let loaded = flags.load(stated.placement);
    if let Err(PoolChoiceError::Servers(cause)) = &loaded
        && let Some(placement) = stated.for_repeats(cause)
    {
        return Ok(flags.load(placement)?);
    }
    Ok(loaded?)
}

pub async fn run(args: Args) -> CommandResult {
    let pool = &load(&args.pool, &StatedPlacement::default())?.servers;
    let mut waited_for = BTreeSet::new();
    let on_busy = |server: &str| {
        if waited_for.insert(server.to_owned()) {
            eprint(format_args!(
                "Waiting for the crawler of {server}, which is busy with other work."
            ));
        }
    };
    let detection = &detect(pool, FixedSettings::default(), BUSY_TIMEOUT, on_busy).await?;
    print(DetectedConfig { pool, detection });
    // The config is often sent to a file, where nobody would see these.
    for warning in &detection.warnings {
        eprint(format_args!("warning: {warning}"));
    }
    Ok(())
}
