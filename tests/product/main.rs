//! The product as its users meet it: real processes, over real sockets.

#[path = "../support/mod.rs"]
mod support;

mod auto_discovery;
mod backup_reads;
mod cluster;
mod failure;
mod founding;
mod limits;
mod listing;
mod redirects;
mod replayed_deletes;
mod restarts;
mod startup;
mod warnings;
mod wire;
