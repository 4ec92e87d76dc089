//! Imports from stock memcached, with the planned changes and faults of any other seed.
//!
//! | file | job |
//! |---|---|
//! | `tests`, `stories` | the seeds and their planted faults; scripted situations |
//! | `scenario`, `plan` | carries out an import; what a seed decides about it |
//! | `operator` | gives each command, again and again until it is known to have had its effect |
//! | `resting` | the keys that no client touches |
//! | `servers` | the old pool's machines |
//! | `memcached` | what one stock server answers |

mod memcached;
mod operator;
mod plan;
mod resting;
mod scenario;
mod servers;
mod stories;
mod tests;
