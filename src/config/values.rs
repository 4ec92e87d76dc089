//! The values that flags and both file formats share: addresses, servers, hashes and waits.

use std::time::Duration;

use super::{tree, units};
use crate::net::Address;
use crate::placement::ring::{Distribution, HashFunction, MAX_WEIGHT, Server};

const MAX_WAIT: Duration = Duration::from_secs(24 * 60 * 60);
const MAX_NAME: usize = 255;
const SEPARATE: &str = "put a comma between them (in a file, give each its own item in the list)";

pub fn address(text: &str) -> Result<Address, String> {
    if text.contains("://") {
        return Err(format!(
            "{text:?} is a URL: write only HOST:PORT, or a socket's path"
        ));
    }
    text.trim().parse::<Address>().map_err(|error| {
        if is_several(text) {
            format!("{text:?} is several addresses: {SEPARATE}")
        } else {
            error.to_string()
        }
    })
}

/// Whether `text` is two or more addresses, each perhaps with a weight, where one was expected.
pub fn is_several(text: &str) -> bool {
    let mut parts = text
        .split([' ', '\t', '\n', ',', ';'])
        .filter(|part| !part.is_empty());
    parts.clone().count() > 1 && parts.all(is_place)
}

/// `HOST:PORT[:WEIGHT]` or an absolute path. Java's name for a server, `host/ip:port`, is neither.
fn is_place(text: &str) -> bool {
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

/// A warning for `A:1 B:2`, which is one server and its name.
pub fn missing_comma(server: &str) -> Option<String> {
    let (place, name) = named(server).ok()?;
    let name = name.filter(|name| is_place(name))?;
    Some(format!(
        "{server:?} is one server, {place}, with the name {name:?}; if two servers were meant, {SEPARATE}"
    ))
}

/// An address to connect to.
pub fn remote(text: &str) -> Result<Address, String> {
    match address(text)? {
        Address::Tcp { port: 0, .. } => {
            Err(format!("{text:?} has port 0, where nothing can listen"))
        }
        address => Ok(address),
    }
}

/// An address to connect to, and the server that stands for it on a ring.
pub fn located(text: &str) -> Result<(Address, Server), String> {
    let address = remote(text)?;
    // The host keeps its spelling, since that is what the peers hash.
    let server = match (address.port(), text.trim().rsplit_once(':')) {
        (Some(port), Some((host, _))) => Server::new(host.trim_matches(['[', ']']), Some(port)),
        _ => Server::new(text.trim(), None),
    };
    Ok((address, server))
}

/// `ADDRESS[:WEIGHT] [NAME]`.
pub fn server(text: &str) -> Result<(Address, Server), String> {
    let (place, name) = named(text)?;
    let (place, weight) = match place.rsplit_once(':') {
        Some((before, weight)) if address(before).is_ok() => (before, self::weight(weight)?),
        _ => (place, 1),
    };
    let (address, server) = located(place)?;
    Ok((
        address,
        Server {
            weight,
            name,
            ..server
        },
    ))
}

/// Splits a server's name, if it has one, from the rest.
pub fn named(text: &str) -> Result<(&str, Option<String>), String> {
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        [place] => Ok((place, None)),
        [place, label] => Ok((place, Some(name(label)?))),
        _ if is_several(text) => Err(format!("{text:?} is several servers: {SEPARATE}")),
        _ => Err(format!(
            "{text:?} is not one server: write ADDRESS:WEIGHT, and then its name if it has one"
        )),
    }
}

pub fn name(text: &str) -> Result<String, String> {
    if (1..=MAX_NAME).contains(&text.len()) && !text.contains(char::is_control) {
        Ok(text.to_owned())
    } else {
        Err(format!(
            "{text:?} is not a name: a name has 1 to {MAX_NAME} bytes and no control characters"
        ))
    }
}

pub fn weight(text: &str) -> Result<u32, String> {
    tree::number(1..=MAX_WEIGHT)(text).map_err(|cause| format!("the weight {cause}"))
}

pub fn hash(text: &str, distribution: Distribution) -> Result<HashFunction, String> {
    let hashes = distribution
        .hashes()
        .iter()
        .map(|&hash| (hash.name(), hash));
    let known = Distribution::ALL
        .iter()
        .flat_map(|other| other.hashes())
        .any(|hash| hash.name() == text);
    tree::one_of(text, hashes.clone()).map_err(|cause| {
        let names: Vec<_> = hashes.map(|(name, _)| name).collect();
        if known {
            format!(
                "{} takes {}, not {text}",
                distribution.name(),
                names.join(", ")
            )
        } else {
            cause
        }
    })
}

pub fn hash_tag(text: &str) -> Result<[u8; 2], String> {
    let pair = text.as_bytes().try_into().ok().filter(|_| text.is_ascii());
    pair.ok_or_else(|| format!("{text:?} is not two ASCII characters, like \"{{}}\""))
}

pub fn socket_mode(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8)
        .ok()
        .filter(|&mode| mode <= 0o777);
    mode.ok_or_else(|| format!("{text:?} is not a file mode in octal, like \"660\""))
}

pub fn wait(text: &str) -> Result<Duration, String> {
    Some(units::duration(text)?)
        .filter(|wait| (Duration::from_millis(1)..=MAX_WAIT).contains(wait))
        .ok_or_else(|| format!("{text:?} is not from 1ms to 24h"))
}
