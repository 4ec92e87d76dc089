//! Addresses, and stock servers with their weights and names.

use super::error::{COMMA_ADVICE, ValueError};
use super::scalar::{name, number};
use crate::net::Address;
use crate::placement::ring::{MAX_WEIGHT, Server};

/// `HOST:PORT`, or the path of a Unix socket.
pub fn address(text: &str) -> Result<Address, ValueError> {
    if text.contains("://") {
        return Err(ValueError::Url(text.to_owned()));
    }
    match text.trim().parse() {
        Ok(address) => Ok(address),
        Err(_) if is_several_addresses(text) => Err(ValueError::SeveralAddresses(text.to_owned())),
        Err(error) => Err(ValueError::NotAnAddress(error)),
    }
}

/// An address to connect to.
pub fn remote_address(text: &str) -> Result<Address, ValueError> {
    match address(text)? {
        Address::Tcp { port: 0, .. } => Err(ValueError::PortZero(text.to_owned())),
        address => Ok(address),
    }
}

/// `HOST:PORT`, to connect to.
pub fn tcp_address(text: &str) -> Result<Address, ValueError> {
    match remote_address(text)? {
        Address::Unix(_) => Err(ValueError::NotTcp(text.to_owned())),
        address => Ok(address),
    }
}

/// The two sides of the `+`, for text that is written like `dns+HOST:PORT` and not like a path.
pub fn source_prefix(text: &str) -> Option<(&str, &str)> {
    let (prefix, rest) = text.trim().split_once('+')?;
    let is_word = !prefix.is_empty() && prefix.bytes().all(|byte| byte.is_ascii_alphabetic());
    let is_path = rest.ends_with(".sock") || (rest.contains('/') && !rest.contains(':'));
    (is_word && (!is_path || prefix == "zookeeper")).then_some((prefix, rest))
}

/// `ADDRESS[:WEIGHT] [NAME]`: where to connect, and the server that stands for that address on a
/// ring.
pub fn server(text: &str) -> Result<(Address, Server), ValueError> {
    let (weighted_address, name) = split_name(text)?;
    let (address_text, weight) = match weighted_address.rsplit_once(':') {
        Some((before, after)) if address(before).is_ok() => (before, weight(after)?),
        _ => (weighted_address, 1),
    };
    let (address, server) = unweighted_server(address_text)?;
    Ok((
        address,
        Server {
            weight,
            name,
            ..server
        },
    ))
}

/// As [`server`], for an address without a weight or a name.
pub fn unweighted_server(text: &str) -> Result<(Address, Server), ValueError> {
    if source_prefix(text).is_some() {
        return Err(ValueError::SourceUnsupported(text.to_owned()));
    }
    let address = remote_address(text)?;
    // The host keeps its spelling, since that is what the peers hash.
    let server = match (address.port(), text.trim().rsplit_once(':')) {
        (Some(port), Some((host, _))) => Server::new(host.trim_matches(['[', ']']), Some(port)),
        _ => Server::new(text.trim(), None),
    };
    Ok((address, server))
}

/// Splits a server's name, if it has one, from its address and weight.
pub fn split_name(text: &str) -> Result<(&str, Option<String>), ValueError> {
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        [address] => Ok((address, None)),
        [address, second_word] => Ok((address, Some(name(second_word)?))),
        _ if is_several_addresses(text) => Err(ValueError::SeveralServers(text.to_owned())),
        _ => Err(ValueError::NotAServer(text.to_owned())),
    }
}

pub fn weight(text: &str) -> Result<u32, ValueError> {
    number(1..=MAX_WEIGHT)(text).map_err(|cause| ValueError::Weight(Box::new(cause)))
}

/// A warning for `A:1 B:2`, which is read as one server and its name.
pub fn missing_comma(server: &str) -> Option<String> {
    let (address, name) = split_name(server).ok()?;
    let name = name.filter(|name| looks_like_address(name))?;
    Some(format!(
        "{server:?} is one server, {address}, with the name {name:?}; if two servers were meant, {COMMA_ADVICE}"
    ))
}

/// Whether `text` is two or more addresses, each perhaps with a weight.
pub fn is_several_addresses(text: &str) -> bool {
    let mut parts = text
        .split([' ', '\t', '\n', ',', ';'])
        .filter(|part| !part.is_empty());
    parts.clone().count() > 1 && parts.all(looks_like_address)
}

/// `HOST:PORT[:WEIGHT]` or an absolute path. Java's name for a server, `host/ip:port`, is neither.
fn looks_like_address(text: &str) -> bool {
    let is_tcp = |text: &str| {
        text.parse::<Address>()
            .is_ok_and(|address| address.port().is_some())
    };
    text.starts_with('/')
        || is_tcp(text)
        || text
            .rsplit_once(':')
            .is_some_and(|(before, _)| is_tcp(before))
}
