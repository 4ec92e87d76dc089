//! The operator's client, which `hashmask cluster` and the HTTP API use. The leader's side of each
//! command is in `leader::commands`.

mod client;
mod error;
mod import;

pub use client::{AdminClient, AdminOutcome, Location};
pub use error::AdminError;
pub use import::{ImportClient, ImportOutcome};
