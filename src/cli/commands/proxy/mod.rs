//! `hashmask proxy`: runs a proxy, and reloads its config file.

mod args;
mod loader;
mod reload;
mod serve;
mod watch;

pub use args::Args;
pub use serve::run;
