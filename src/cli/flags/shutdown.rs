//! The flags for how a proxy stops.

use std::time::Duration;

use super::parsers;

#[derive(clap::Args)]
#[command(next_help_heading = "Stopping")]
pub struct ShutdownFlags {
    /// How long to go on serving, unready, after SIGTERM
    #[arg(
        long,
        env = "HASHMASK_SHUTDOWN_DELAY",
        value_name = "DURATION",
        default_value = "0s"
    )]
    #[arg(value_parser = parsers::shutdown_wait)]
    pub shutdown_delay: Duration,
    /// How long requests in flight then have to finish
    #[arg(
        long,
        env = "HASHMASK_SHUTDOWN_TIMEOUT",
        value_name = "DURATION",
        default_value = "5s"
    )]
    #[arg(value_parser = parsers::shutdown_wait)]
    pub shutdown_timeout: Duration,
}
