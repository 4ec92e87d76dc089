//! The proxy. It takes memcached clients' requests, sends each key to its node or stock server, and
//! returns the replies in the order asked.
//!
//! # A request's life
//!
//! All of this happens on one worker, in `Worker::turn`.
//!
//! ```text
//!  client                                                                           backend
//!    | set k ...                                                                       |
//!    |--> RequestReader::take_requests       parses, while the window is open          |
//!    |      Intake::add_command              makes a request, last in the Pipeline     |
//!    |        Pool::encode_command           in the form that its pool sends           |
//!    |    Client::send_new                                                             |
//!    |      Pool::link_for                   by routing table or ring                  |
//!    |      Links::send_new                  starts an attempt <--------------+        |
//!    |    Links::write_dirty --------------------------------------------------------->|
//!    |                                                                        |        |
//!    |    read_link <------------------------------------------------------------------|
//!    |      FrameReader::read, Demux::read   find the attempt of each reply   |        |
//!    |      Requests::end_attempt            finds the request, if it waits   |        |
//!    |        |                                                               |        |
//!    |        +-- refused:  Pipeline::hold, Redirects::follow --> Recovery::run        |
//!    |        |                                                   Links::send_held     |
//!    |        +-- answered:  ReplyWriter::accept_reply                                 |
//!    |              |                                                                  |
//!    |    ReplyWriter::deliver                                                         |
//!    |<-- Client::finish_turn                one write, in the order asked             |
//! ```
//!
//! When a link breaks, `lose_link` holds again each request that is safe to repeat, and fails the
//! others. When a request's deadline passes, `expire_requests` fails it. A request that has failed
//! is delivered in its turn, as an error or a miss.
//!
//! # Files
//!
//! Imports point down this list.
//!
//! | file | job |
//! |---|---|
//! | `server.rs` | starts, reloads and drains a proxy |
//! | `listener.rs` | accepts connections, and gives them to the workers |
//! | `metrics.rs` | what the admin port shows |
//! | `worker/` | a worker's loop: replies, broken links, hedges, deadlines, memory |
//! | `client/` | one connection: intake, window, reply order, retries, binary, drain |
//! | `broadcast/` | `flush_all`, `stats`, listings of keys, and auto discovery |
//! | `router.rs` | a worker's pools and links, and which of them a key goes to |
//! | `topology.rs` | the running config, and how the workers learn of a change |
//! | `pool/` | one interface over two kinds of backend, and the links to them |
//! | `pool/cluster/` | routing table, map watcher, frames, probes; redirects are in `redirect.rs` |
//! | `pool/stock/` | ring, folding and demux |
//! | `replay/` | the keys that `--replay-deletes` has yet to delete |
//! | `request/` | a request, and its attempts |
//! | `counters.rs`, `wakeup.rs`, `ids.rs` | small types that the rest share |

mod broadcast;
mod client;
mod counters;
mod ids;
mod listener;
mod metrics;
mod pool;
mod replay;
mod request;
mod router;
mod server;
mod topology;
mod wakeup;
mod worker;

pub use listener::bind_listener;
pub use replay::{ListedDelete, PendingDeletes};
pub use server::Proxy;
#[cfg(feature = "internals")]
pub use {
    crate::config::OnReadError,
    server::{ReloadError, Settings},
};
