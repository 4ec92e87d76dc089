//! The flags for how a proxy treats requests.

use std::time::Duration;

use clap::builder::BoolishValueParser;

use super::parsers;
use crate::config::{Config, OnReadError, value};
use crate::net::Address;

#[derive(clap::Args)]
#[command(next_help_heading = "Requests")]
pub struct RequestFlags {
    /// How long a request may take, like 250ms [default: 1s]
    #[arg(long, env = "HASHMASK_TIMEOUT", value_name = "DURATION", value_parser = parsers::request_timeout)]
    timeout: Option<Duration>,
    /// What a client gets for a read that cannot be served in time: miss or error [default: miss]
    #[arg(long, env = "HASHMASK_ON_READ_ERROR", value_name = "WHAT")]
    on_read_error: Option<OnReadError>,
    /// How long a node may be silent before its backups are asked for its reads; 0 for never
    /// [default: 25ms]
    #[arg(long, env = "HASHMASK_HEDGE_AFTER", value_name = "DURATION", value_parser = value::optional_timeout)]
    hedge_after: Option<Duration>,
    /// Read from a backup in this zone, where the primary is in another
    #[arg(long, env = "HASHMASK_ZONE", value_name = "NAME", value_parser = value::zone)]
    zone: Option<String>,
    /// For this long, answer a key whose delete or set has failed as a miss, and try to delete it.
    /// A write then no longer runs at most once: a late delete can remove a newer value. Up to
    /// 24h [default: 0, for not at all]
    #[arg(long, env = "HASHMASK_REPLAY_DELETES", value_name = "DURATION", value_parser = value::optional_timeout)]
    replay_deletes: Option<Duration>,
    /// Refuse flush_all
    #[arg(long, env = "HASHMASK_DISABLE_FLUSH_ALL", value_parser = BoolishValueParser::new())]
    disable_flush_all: bool,
    /// Refuse the requests that list keys: lru_crawler metadump and mgdump, stats cachedump, and
    /// stats detail
    #[arg(long, env = "HASHMASK_DISABLE_DUMP", value_parser = BoolishValueParser::new())]
    disable_dump: bool,
    /// Answer ElastiCache's auto discovery requests with this address, at which clients reach the
    /// proxy
    #[arg(long, env = "HASHMASK_DISCOVERY_ADDRESS", value_name = "HOST:PORT", value_parser = value::tcp_address)]
    discovery_address: Option<Address>,
    /// How long a worker may poll before it sleeps, up to 1ms, trading CPU time for latency; 0 for
    /// never [default: 50us]
    #[arg(long, env = "HASHMASK_BUSY_POLL", value_name = "DURATION", value_parser = value::busy_poll)]
    busy_poll: Option<Duration>,
}

impl RequestFlags {
    /// A flag that is given overrides the config, for every pool.
    pub fn apply(&self, config: &mut Config) {
        config.disable_flush_all |= self.disable_flush_all;
        config.disable_dump |= self.disable_dump;
        if let Some(address) = &self.discovery_address {
            config.discovery_address = Some(address.clone());
        }
        config.hedge_after = self.hedge_after.unwrap_or(config.hedge_after);
        config.zone = self.zone.clone().or(config.zone.take());
        config.replay_deletes = self.replay_deletes.unwrap_or(config.replay_deletes);
        config.busy_poll = self.busy_poll.unwrap_or(config.busy_poll);
        for pool in &mut config.pools {
            pool.timeout = self.timeout.unwrap_or(pool.timeout);
            pool.on_read_error = self.on_read_error.unwrap_or(pool.on_read_error);
        }
    }
}
