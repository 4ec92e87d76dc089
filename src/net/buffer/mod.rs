//! Connections' input and output buffers, each worker's spare buffers, and the limit on all of
//! them.

mod account;
mod budget;
mod chunks;
mod input;
mod output;
mod pool;
mod shedding;
mod trimming;

pub use account::{Account, ReadSize};
pub use budget::{Budget, Pressure, Usage};
pub use chunks::{Chunks, Pinned};
pub use input::{Filled, Input};
pub use output::Output;
pub use pool::Buffers;
pub use shedding::ShedCandidate;
