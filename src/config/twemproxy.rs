//! twemproxy 0.5's file. Each of its settings is honoured, refused, or noted as having no meaning here.

use std::net::Ipv6Addr;
use std::time::Duration;

use super::draft::{self, Draft};
use super::tree::{Kind, Node, Section, boolean, number, one_of};
use super::{Backend, DEFAULT_TIMEOUT, Listener, Loaded, OnReadError, Pool, Remark, Servers, values};
use crate::net::Address;
use crate::placement::ring::{Distribution, Placement, Server};

pub const POOL: Kind = Kind {
    what: "a twemproxy pool",
    keys: &[
        "listen",
        "hash",
        "hash_tag",
        "distribution",
        "timeout",
        "backlog",
        "client_connections",
        "redis",
        "tcpkeepalive",
        "redis_auth",
        "redis_db",
        "preconnect",
        "auto_eject_hosts",
        "server_connections",
        "server_retry_timeout",
        "server_failure_limit",
        "servers",
    ],
};

const DEFAULT_RETRY: Duration = Duration::from_secs(30);
const LARGEST_NUMBER: u32 = i32::MAX as u32;

pub fn read(root: &Node) -> Result<Loaded, Remark> {
    let mut draft = Draft::default();
    let pools = draft::pools(root, "the file")?;
    for (index, (name, node)) in pools.into_iter().enumerate() {
        let section = node.section(&POOL, &[])?;
        refuse_redis(&section)?;
        let listen = section.require("listen")?;
        let (address, socket_mode) = listen.read("listen", listen_address)?;
        // For twemproxy, 0 is no limit.
        let limit = section
            .get("client_connections", number(0..=LARGEST_NUMBER as usize))?
            .filter(|&limit| limit > 0);
        draft.listeners.push((
            listen,
            Listener {
                address,
                pool: index,
                routes: Vec::new(),
                max_connections: limit,
                socket_mode,
                gate: Default::default(),
            },
        ));

        let timeout = section.get("timeout", milliseconds)?.filter(|timeout| !timeout.is_zero());
        if timeout.is_none() {
            let wait = humantime::format_duration(DEFAULT_TIMEOUT);
            draft.notes.push(node.remark(format!(
                "{name:?} has no timeout: twemproxy would wait forever, and hashmask waits {wait}"
            )));
        }
        let pool = Pool {
            name: name.clone(),
            backend: Backend::Servers(servers(&section, &mut draft)?),
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
            on_read_error: OnReadError::Error,
        };
        draft.pools.push((node, pool));
        note_meaningless(&section, &mut draft.notes)?;
    }
    draft.finish()
}

fn refuse_redis(section: &Section<'_>) -> Result<(), Remark> {
    let refusal = || Err("refused, since hashmask speaks only memcached's protocols".to_owned());
    section.get("redis", |text| if boolean(text)? { refusal() } else { Ok(()) })?;
    section.get("redis_auth", |_| refusal()).map(drop)
}

fn note_meaningless(section: &Section<'_>, notes: &mut Vec<Remark>) -> Result<(), Remark> {
    type Check = fn(&str) -> Result<(), String>;
    let count: Check = |text| number(0..=LARGEST_NUMBER)(text).map(drop);
    let flag: Check = |text| boolean(text).map(drop);
    for (key, check, reason) in [
        ("backlog", count, "hashmask sets its own backlog"),
        ("preconnect", flag, "hashmask decides for itself when to connect"),
        ("server_connections", count, "each worker thread has its own connection to each server"),
        ("tcpkeepalive", flag, "hashmask sets its own socket options"),
        ("redis_db", count, "it is for Redis"),
    ] {
        if let Some(node) = section.find(key) {
            node.read(key, check)?;
            notes.push(node.remark(format!("{key} has no meaning here: {reason}")));
        }
    }
    Ok(())
}

fn servers(section: &Section<'_>, draft: &mut Draft<'_>) -> Result<Servers, Remark> {
    let distribution = section.get("distribution", distribution)?.unwrap_or(Distribution::Ketama);
    let defaults = Placement::from(distribution);
    let placement = Placement {
        hash: section.get("hash", |text| values::hash(text, distribution))?.unwrap_or(defaults.hash),
        hash_tag: section.get("hash_tag", values::hash_tag)?,
        ..defaults
    };
    let mut servers =
        draft.servers(section.require("servers")?, placement, |node| node.read("servers", server))?;
    let failure_limit = section.get("server_failure_limit", number(0..=LARGEST_NUMBER))?;
    let retry_after = section.get("server_retry_timeout", milliseconds)?;
    servers.rehash = section.get("auto_eject_hosts", boolean)?.unwrap_or(false);
    if servers.rehash {
        servers.failure_limit = failure_limit.map_or(servers.failure_limit, |limit| limit.max(1));
        servers.retry_after = retry_after.unwrap_or(DEFAULT_RETRY).max(Duration::from_millis(1));
    } else {
        for key in ["server_failure_limit", "server_retry_timeout"] {
            let note = format!("{key} has no meaning without auto_eject_hosts, as in twemproxy");
            draft.notes.extend(section.find(key).map(|node| node.remark(note)));
        }
    }
    Ok(servers)
}

fn distribution(text: &str) -> Result<Distribution, String> {
    one_of(
        text,
        [("ketama", Some(Distribution::Ketama)), ("modula", Some(Distribution::Modula)), ("random", None)],
    )?
    .ok_or_else(|| {
        "random is refused, since a read would not find the last write; use ketama or modula".to_owned()
    })
}

fn milliseconds(text: &str) -> Result<Duration, String> {
    number(0..=LARGEST_NUMBER)(text).map(|count| Duration::from_millis(count.into()))
}

/// `HOST:PORT`, or `PATH [MODE]`.
fn listen_address(text: &str) -> Result<(Address, Option<u32>), String> {
    match text.rsplit_once(' ') {
        Some((path, mode)) if text.starts_with('/') => {
            Ok((values::address(path)?, Some(values::socket_mode(mode)?)))
        }
        _ => Ok((values::address(&bracketed(text))?, None)),
    }
}

/// `HOST:PORT:WEIGHT [NAME]`, or `PATH:WEIGHT [NAME]`.
fn server(text: &str) -> Result<(Address, Server), String> {
    let (place, name) = values::named(text)?;
    let (place, weight) = (place
        .rsplit_once(':')
        .filter(|(place, _)| place.starts_with('/') || place.contains(':')))
    .ok_or_else(|| format!("{text:?} is not HOST:PORT:WEIGHT or PATH:WEIGHT, like 10.0.0.1:11211:1"))?;
    let (address, server) = values::located(&bracketed(place))?;
    Ok((address, Server { weight: values::weight(weight)?, name, ..server }))
}

/// twemproxy writes an IPv6 host without brackets.
fn bracketed(text: &str) -> String {
    match text.rsplit_once(':') {
        Some((host, port)) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
        _ => text.to_owned(),
    }
}
