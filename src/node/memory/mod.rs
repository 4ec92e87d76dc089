//! Keeps a node within its memory limit. Writes evict and compact as they go, and the periodic task
//! sweeps up what has expired or was flushed.

mod compact;
mod evict;
mod sweep;

pub use evict::Evictor;
pub use sweep::MemorySweeper;
