//! Answers the calls that arrive on control connections.
//!
//! | file | job |
//! |---|---|
//! | `dispatch` | [`CallServer`]: reads each call, and passes it to the part that answers it |
//! | `admin` | forwards an operator's command to the leader; `recover` |
//! | `maps` | gives proxies the map |
//! | `queries` | reports, statistics, hot keys and flushes, which go to the node's buckets |
//! | `error` | why a call is refused |

mod admin;
mod dispatch;
mod error;
mod maps;
mod queries;

pub use admin::AdminForwarder;
pub use dispatch::CallServer;
pub use maps::MapServer;
pub use queries::NodeQueries;
