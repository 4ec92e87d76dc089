//! `hashmask cluster import`: moves the items of stock servers into the cluster.

mod advice;
mod args;
mod execute;
mod progress;

pub use args::ImportSubcommand;
pub use execute::run;
