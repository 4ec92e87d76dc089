//! Why a config file is refused.

use std::fmt;
use std::path::PathBuf;

use super::text::ReadError;
use crate::config::settings::SharedServerError;
use crate::config::value::{Suggestion, ValueError};
use crate::net::Address;
use crate::placement::ring::RingError;
use crate::protocol::MAX_KEY;

/// These bound the time and memory that a file's rings can take, and the checks between pairs of
/// pools or listeners.
pub const MAX_POOLS: usize = 1024;
pub const MAX_LISTENERS: usize = 1024;

/// Prints as `FILE:LINE: cause`, which editors can jump to.
#[derive(Debug, thiserror::Error)]
pub struct ConfigError {
    pub(super) path: PathBuf,
    pub(super) error: LineError,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.display();
        let cause = &self.error.cause;
        match self.error.line {
            Some(line) => write!(formatter, "{path}:{line}: {cause}"),
            None => write!(formatter, "{path}: {cause}"),
        }
    }
}

/// A mistake, and the line that it is on if it has one.
#[derive(Debug)]
pub struct LineError {
    pub line: Option<usize>,
    pub cause: Box<Mistake>,
}

impl From<ReadError> for LineError {
    fn from(error: ReadError) -> Self {
        Self {
            line: None,
            cause: Box::new(Mistake::Unreadable(error)),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Mistake {
    // The text.
    #[error(transparent)]
    Unreadable(ReadError),
    #[error("this line is not UTF-8: save the file as UTF-8")]
    NotUtf8,
    #[error("not valid TOML: {}", .0.message())]
    Toml(::toml::de::Error),
    #[error("not a twemproxy file: {}", .0.to_string().replace(char::is_control, " "))]
    Yaml(yaml_serde::Error),
    #[error("this line has the invisible character U+{:04X}; {cause}", u32::from(*character))]
    InvisibleCharacter { character: char, cause: Box<Self> },
    #[error("this line is a Markdown fence: remove it, and the one that closes it")]
    MarkdownFence,
    #[error("YAML is indented with spaces, and this line has a tab; {0}")]
    IndentedWithTab(Box<Self>),

    // Tables, and the settings in them.
    #[error("{0} must be a table of names and values")]
    NotATable(&'static str),
    #[error("{0:?} is given twice")]
    RepeatedKey(String),
    #[error("{key:?} is not a setting of {table}; {suggestion}")]
    UnknownKey {
        key: String,
        table: &'static str,
        suggestion: Suggestion,
    },
    #[error("{key:?} is not a setting of {table}; it belongs to {belongs_to}")]
    MisplacedKey {
        key: String,
        table: &'static str,
        belongs_to: &'static str,
    },
    #[error("{0} is missing")]
    MissingKey(&'static str),
    #[error("{key} needs {needed}")]
    NeedsKey {
        key: &'static str,
        needed: &'static str,
    },
    #[error("{0} takes a single value")]
    NotASingleValue(String),
    #[error("{key}: {cause}")]
    BadValue { key: String, cause: ValueError },

    // Pools.
    #[error("there is no pool: add a [pools.NAME] table")]
    NoPools,
    #[error("a file has 1 to {MAX_POOLS} pools, not {0}")]
    PoolCount(usize),
    #[error(transparent)]
    PoolName(ValueError),
    #[error("the pool {0:?} needs exactly one of cluster and servers")]
    NotOneBackend(String),
    #[error("cluster needs the address of at least one node")]
    EmptyCluster,
    #[error("points is empty: give at least one, or leave it out")]
    EmptyPoints,
    #[error(transparent)]
    Ring(RingError),
    #[error(transparent)]
    SharedServer(SharedServerError),
    #[error(
        "redis: {redis}; give --skip-redis-pools to serve the other pools, and leave {0:?} to twemproxy",
        redis = ValueError::Redis
    )]
    RedisPool(String),
    #[error("every pool is a Redis pool, which leaves nothing to serve")]
    OnlyRedisPools,

    // Listeners.
    #[error("there is no listener: add a [[listeners]] table with listen = \"127.0.0.1:11211\"")]
    NoListeners,
    #[error("a file has at most {MAX_LISTENERS} listeners")]
    TooManyListeners,
    #[error("{address} is taken by the listener of line {line}")]
    AddressTaken { address: Address, line: usize },
    #[error("pool is missing: name the pool for the keys that no route takes")]
    NoDefaultPool,
    #[error("a route's prefix has 1 to {MAX_KEY} bytes")]
    PrefixLength,
}
