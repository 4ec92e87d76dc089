//! The product as its users meet it: real processes, over real sockets.

#[path = "../support/mod.rs"]
mod support;

mod auto_discovery;
mod cluster;
mod failure;
mod founding;
mod limits;
mod listing;
mod redirects;
mod restarts;
mod startup;
mod warnings;
mod wire;
