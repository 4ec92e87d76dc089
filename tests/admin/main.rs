//! The admin port, hot keys and logs, on real processes. tests/operations has what needs other
//! programs.

#[path = "../support/mod.rs"]
mod support;

mod api;
mod guards;
mod health;
mod history;
mod http;
mod import;
mod observability;
mod status;
