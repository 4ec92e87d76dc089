//! What Raft keeps: the state directory, with the log and the state machine on top of it.
//!
//! | file | job |
//! |---|---|
//! | `format` | the journal's records, and their encoding |
//! | `journal` | the files of a state directory, and how they are replaced safely |
//! | `state_dir` | [`StateDir`]: the journal's contents in memory, kept in step with the files |
//! | `log` | openraft's log, over a [`StateDir`] |
//! | `state_machine` | applies committed entries, and makes and installs snapshots |
//! | `error` | what can go wrong with a state directory |

mod error;
mod format;
mod journal;
mod log;
mod state_dir;
mod state_machine;
#[cfg(test)]
mod tests;

pub use error::DiskError;
pub use format::Identity;
pub use state_dir::StateDir;
pub use state_machine::StateMachine;
