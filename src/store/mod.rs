//! Items, the table that holds one bucket's items, and eviction. No sockets and no clock: times are
//! whole seconds that the caller supplies.
//!
//! Imports point down this list. The files marked * have `unsafe` code, each with its argument.
//!
//! | file | job |
//! |---|---|
//! | `hash_scan` | a scan that meets each key once, and can go on in another copy of the bucket |
//! | `bucket_items` | a bucket's table, and what it inherits in a split |
//! | `table` | an index and eviction queues over the same items |
//! | `eviction`, `queue` | S3-FIFO's state for each item, and its queues |
//! | `index`, `spiral`, `slot`* | a hash table of six-byte pointers that grows a part at a time |
//! | `item`* | an item's header, key and value, in one allocation |
//! | `memory`, `heap`*, `mapping`* | a node's memory limit, and the pages that items live on |
//! | `sanitizer`* | tells AddressSanitizer which bytes of those pages hold items |
//! | `hash` | the keyed hash that tables use |

mod bucket_items;
mod eviction;
mod hash;
mod hash_scan;
mod heap;
mod index;
mod item;
mod mapping;
mod memory;
mod queue;
mod sanitizer;
mod slot;
mod spiral;
mod table;
#[cfg(test)]
mod tests;

pub use bucket_items::{BucketItems, BucketSize, ParentTable};
pub use eviction::EvictionState;
pub use hash::{IndexHash, Mixer};
pub use hash_scan::HashCursor;
pub use item::{Attributes, Item, NEVER, StatusBits};
pub use mapping::trim_system_heap;
pub use memory::Memory;
pub use queue::TableCursor;
pub use slot::ItemRef;
pub use table::{EvictionStep, ItemTable};
