//! `stats` as data: what a client can ask for, and how the answers of a pool's members become one.
//! A member is a node or a stock server.

mod baseline;
mod fields;
mod group;
mod lines;
mod node;
mod pool;
mod prefixes;
mod settings;
mod sizes;

pub use self::baseline::Baseline;
pub use self::group::Group;
pub use self::lines::{figure, lines, numbers};
pub use self::node::of_node;
pub use self::pool::{MemberStats, PoolTotals};
pub use self::prefixes::Prefixes;
pub use self::settings::Settings;
pub use self::sizes::sizes;

/// The reply to `stats reset`.
pub const RESET: &[u8] = b"RESET\r\n";
