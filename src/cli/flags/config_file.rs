//! The flags of commands that read a config file.

use clap::builder::BoolishValueParser;

use crate::config::RedisPools;

#[derive(clap::Args)]
#[command(next_help_heading = "Config file")]
pub struct ConfigFileFlags {
    /// Leave out a twemproxy file's Redis pools, rather than refuse the file
    #[arg(long, env = "HASHMASK_SKIP_REDIS_POOLS", value_parser = BoolishValueParser::new())]
    skip_redis_pools: bool,
}

impl ConfigFileFlags {
    pub fn redis_pools(&self) -> RedisPools {
        if self.skip_redis_pools {
            RedisPools::Skip
        } else {
            RedisPools::Refuse
        }
    }
}
