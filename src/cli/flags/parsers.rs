//! Parsers for the values of flags. Those that config files share are in `config::value`.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::cluster::{InvalidLease, InvalidWeight, check_lease, check_weight};
use crate::config::value::{self, ValueError};
use crate::net::Address;

/// clap prints these after the flag and its value.
#[derive(Debug, thiserror::Error)]
pub enum FlagValueError {
    #[error(transparent)]
    Value(#[from] ValueError),
    #[error("put a comma between addresses, with no space")]
    SeveralAddresses,
    #[error("write HOST:PORT, like 127.0.0.1:11311 or [::1]:11311")]
    NotTcp,
    /// Holds the range in words.
    #[error("it must be {0}")]
    OutOfRange(&'static str),
    #[error(transparent)]
    Weight(#[from] InvalidWeight),
    #[error(transparent)]
    Lease(#[from] InvalidLease),
}

pub fn tcp_address(text: &str) -> Result<Address, FlagValueError> {
    if value::is_several_addresses(text) {
        return Err(FlagValueError::SeveralAddresses);
    }
    match text.parse() {
        Ok(address @ Address::Tcp { .. }) => Ok(address),
        _ => Err(FlagValueError::NotTcp),
    }
}

/// A node's address, spelled as the cluster spells it.
pub fn node_address(text: &str) -> Result<String, FlagValueError> {
    Ok(tcp_address(text)?.to_string())
}

/// A node's address, or a DNS entry like `dns+HOST:PORT` that stands for several.
pub fn node_seed(text: &str) -> Result<String, FlagValueError> {
    match value::source_prefix(text) {
        Some(_) => Ok(value::node_seed(text)?.to_string()),
        None => node_address(text),
    }
}

pub fn node_weight(text: &str) -> Result<f64, FlagValueError> {
    // Text that is no number gets the same message as a number that is out of range.
    let weight = text.parse().unwrap_or(f64::NAN);
    Ok(check_weight(weight)?)
}

/// In milliseconds.
pub fn lease(text: &str) -> Result<u64, FlagValueError> {
    Ok(check_lease(value::duration(text)?)?)
}

pub fn request_timeout(text: &str) -> Result<Duration, FlagValueError> {
    let range = Duration::from_millis(1)..=Duration::from_hours(1);
    duration_within(text, range, "from 1ms to 1h")
}

pub fn client_timeout(text: &str) -> Result<Duration, FlagValueError> {
    let range = Duration::from_millis(100)..=Duration::from_hours(30 * 24);
    duration_within(text, range, "from 100ms to 30d")
}

/// As `client_timeout`, or zero for no timeout.
pub fn optional_client_timeout(text: &str) -> Result<Duration, FlagValueError> {
    if value::duration(text)?.is_zero() {
        Ok(Duration::ZERO)
    } else {
        client_timeout(text)
    }
}

pub fn shutdown_wait(text: &str) -> Result<Duration, FlagValueError> {
    match value::duration(text)? {
        wait if wait.as_secs() <= 3600 => Ok(wait),
        _ => Err(FlagValueError::OutOfRange("at most 1h")),
    }
}

fn duration_within(
    text: &str,
    range: RangeInclusive<Duration>,
    range_in_words: &'static str,
) -> Result<Duration, FlagValueError> {
    match value::duration(text)? {
        duration if range.contains(&duration) => Ok(duration),
        _ => Err(FlagValueError::OutOfRange(range_in_words)),
    }
}
