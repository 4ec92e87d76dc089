//! The control plane's part in an import from stock memcached. The primaries' part, which is what
//! keeps the items right, is in `src/node/import`. docs/internals/import.md explains both.
//!
//! | file | runs on | job |
//! |---|---|---|
//! | `check` | the node that the operator calls | the checks before `start` |
//! | `survey` | the same | samples the old pool's keys, and looks for an item that is too large |
//! | `commands` | the leader | `start`, `copy`, `rollback` and `finish` |
//! | `driver` | the leader | runs the next two for each round, and commits their progress |
//! | `copy` | the leader | lists one server, and has the primaries pull its keys |
//! | `monitor` | the leader | abandons a server that has stopped answering |
//! | `pull` | the leader | sends keys to their primaries, at the rate that was asked for |
//! | `spool` | the leader | keeps a listing on disk |
//! | `live` | the leader | the progress that is not committed yet |
//! | `members` | any | calls to all the members that are up |

mod check;
mod commands;
mod copy;
mod driver;
mod live;
mod members;
mod monitor;
mod pull;
mod spool;
mod survey;

pub use check::{check, inspect};
pub use commands::{ImportCommandError, execute};
pub use driver::ImportDriver;
