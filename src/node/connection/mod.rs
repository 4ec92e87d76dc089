//! The connections to a node's one port. `accept` tells them apart. A worker then serves links from
//! proxies (`link/`) and memcached clients (`plain/`), a turn at a time (`turn`).

mod accept;
mod link;
mod plain;
mod turn;

pub use accept::{AcceptedPeer, Dispatcher, Peer, WorkerQueues};
pub use link::Notifier;
pub use plain::PlainContext;
pub use turn::{ConnectionId, NextTurn, TurnContext};
