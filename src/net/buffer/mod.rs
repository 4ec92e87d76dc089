//! Connections' input and output buffers, each worker's spare ones, and the limit on all of them.

mod budget;
mod chunks;
mod input;
mod output;
mod pool;

pub use budget::{Account, Budget, Holder, Need, Pressure, Usage};
pub use chunks::{Chunks, Pinned};
pub use input::{Filled, Input};
pub use output::Output;
pub use pool::Buffers;
