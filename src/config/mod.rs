//! A proxy's settings: one validated [`Config`], from flags, a TOML file or twemproxy's YAML.
//!
//! This module turns text into settings, and builds nothing from them: no ring, and no listener.

mod file;
mod server_list;
mod settings;
pub mod value;

pub use file::{ConfigError, Loaded, ReadError, RedisPools, Remark, load, read, read_text};
pub use server_list::{FoundServer, FoundServers, ServerEntry};
pub use settings::{
    Backend, Config, DEFAULT_MAX_CONNECTIONS, DEFAULT_MAX_ITEM_SIZE, DiscoveredPool,
    ListenerConfig, OnReadError, PoolConfig, ServerAccess, StockConfig,
};
