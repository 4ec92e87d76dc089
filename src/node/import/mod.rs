//! A primary's part in an import from stock memcached. docs/internals/import.md has the reasons.
//!
//! `Batch::with_entry` refuses a request that needs the old pool with `Refused::Importing`. The
//! connection then keeps the request, and takes it through these steps with an [`ImportedRequest`]:
//!
//! ```text
//! relay phase   any request ---> the old server runs it ---> its reply
//!
//! copy phase    a read ---> the item is here? --- yes ------------------------------> runs
//!                                  no ---> pull ---> stored, or the old pool has none --^
//!
//!               a write --> the item is here? --- yes --> on the backups --> delete --> runs
//!                                  no ---> pull ---> stored ---^             the old copy ^
//!                                                    the old pool has none ---------------+
//! ```
//!
//! | file | job |
//! |---|---|
//! | `request` | one request's steps |
//! | `flush` | `flush_all`, which reaches the old pool first |
//! | `background` | the pulls that the leader asks for |
//! | `relay` | passes a request on, and turns the server's reply into the node's |
//! | `metrics` | the import's metrics |
//! | `importer` | what the steps share; a pull, and the delete of an old copy |

mod background;
mod flush;
mod importer;
mod metrics;
mod relay;
mod request;

pub use background::BackgroundPulls;
pub use flush::{OldPoolFlush, flush_old_pool};
pub use importer::Importer;
pub use metrics::measure_import;
pub use request::ImportedRequest;
