//! The planner: a pure function from nodes and their holdings to the steps that repair and balance
//! them. docs/planner.md has its rules.
//!
//! Two amounts are kept even. What a node *stores* counts every copy on it, and what it *serves*
//! counts its primaries.
//!
//! [`plan`] works out what must not change (`constraints`), how much each bucket counts (`sizes`)
//! and each node's share (`targets`). It then improves a `draft` placement by local search,
//! cheapest remedy first:
//!
//! 1. `repair` gives each bucket its copies, in as many zones as possible.
//! 2. `copies` moves copies from fuller nodes to emptier nodes.
//! 3. `roles` swaps primaries with their backups, which copies nothing.
//! 4. `trades` pays with extra copies for what is still uneven.
//!
//! The steps are the difference between the draft and the holdings.

mod constraints;
mod copies;
mod draft;
mod fallback;
mod model;
mod ranking;
mod repair;
mod roles;
mod search;
mod sizes;
mod splits;
mod targets;
#[cfg(test)]
mod tests;
mod trades;

pub use fallback::add_fallback_backups;
pub use model::{Holding, Load, PlanStep, PlannerNode};
pub use search::{is_imbalanced, plan};
pub use splits::oversized;
