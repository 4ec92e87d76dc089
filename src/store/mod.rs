//! Items, the table that holds one bucket's items, and eviction. No sockets and no clock: times are
//! whole seconds that the caller supplies.

mod contents;
mod eviction;
mod heap;
mod index;
mod item;
mod mapping;
mod memory;
mod parts;
mod queue;
mod slot;
mod table;
#[cfg(test)]
mod tests;

pub use contents::{Contents, Remainder};
pub use eviction::EvictionState;
pub use index::{IndexHash, Mixer};
pub use item::{Attributes, Item, Marks, NEVER};
pub use mapping::trim_system_heap;
pub use memory::Memory;
pub use queue::Sweep;
pub use slot::Lent;
pub use table::{ItemTable, Step};
