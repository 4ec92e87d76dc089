//! What an operator is shown: the cluster's status, its warnings, and its map.
//!
//! | file | job |
//! |---|---|
//! | `view` | the status, as `--json` prints it |
//! | `summary` | works out the status from the state and the nodes' reports |
//! | `warnings` | the status's warnings, each with what to do about it |
//! | `import` | an import's phase and progress, and its warnings |
//! | `mismatches` | settings and clocks that differ between processes |
//! | `map_view` | the map, as `--json` prints it |

mod import;
mod map_view;
mod mismatches;
mod summary;
mod view;
mod warnings;

pub(super) use import::LiveServer;
pub use import::{ImportStatus, OldServerState, OldServerStatus};
pub use map_view::MapView;
pub use mismatches::item_size_mismatch;
pub(super) use mismatches::{compare_nodes, format_size};
pub(super) use summary::{StatusContext, summarize};
pub use view::{ClusterStatus, DeferredBackups, NodeState, NodeStatus, PlannedStep};
