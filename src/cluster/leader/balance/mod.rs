//! Decides where buckets go, with the planner, and starts those moves.
//!
//! | file | job |
//! |---|---|
//! | `input` | the state in the planner's terms, and the planner's steps in the state's |
//! | `capacity` | whether nodes can take new copies without evicting |
//! | `plan` | the goals and splits for one state, and what waits for stopped nodes |
//! | `rollout` | how much of a plan has been committed, and what to commit next |
//! | `balancer` | the loop that plans and commits |
//! | `load_monitor` | the loop that splits oversized buckets, and balances by measured load |

mod balancer;
mod capacity;
mod input;
mod load_monitor;
mod plan;
mod rollout;

pub use balancer::Balancer;
pub use load_monitor::LoadMonitor;
pub use plan::Plan;
