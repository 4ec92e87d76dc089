//! Client connections: from the bytes that a client sends to requests, and from finished requests
//! to replies in the order asked.
//!
//! | file | job |
//! |---|---|
//! | `table.rs` | all of one worker's clients |
//! | `connection.rs` | one client, made of the parts below |
//! | `reader.rs` | reads and parses, while the window is open |
//! | `intake.rs` | makes requests of what was parsed, and sends a turn's new ones |
//! | `pipeline.rs` | the client's requests, in the order sent |
//! | `window.rs` | how much the client may have under way |
//! | `recovery.rs` | sends held requests again, in each key's order |
//! | `refetch.rs` | drops a reply that does not fit, to fetch it again later |
//! | `writer.rs` | puts replies in the output, in order |
//! | `binary.rs` | translates replies for a client of the binary protocol |
//! | `drain.rs` | when to close a client, while the proxy shuts down |
//! | `context.rs` | the parts of its worker that a client uses |

mod binary;
mod connection;
mod context;
mod drain;
mod intake;
mod pipeline;
mod reader;
mod recovery;
mod refetch;
mod table;
mod window;
mod writer;

pub use connection::{Client, ClientPermit};
pub use context::{ClientContext, ClientSchedule};
pub use drain::DRAIN_GRACE;
pub use pipeline::Pipeline;
pub use table::Clients;
pub use writer::BackendReply;
