//! Secrets, TLS, logins, connection limits, shutdown and takeover: what each refuses and what it
//! allows, with real processes on loopback.

#[path = "../support/mod.rs"]
mod support;

mod certificates;
mod client_tls;
mod cluster_tls;
mod connection_limits;
mod fixtures;
mod logins;
mod secret;
mod shutdown;
mod takeover;
mod threads;
