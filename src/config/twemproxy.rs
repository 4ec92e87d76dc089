//! twemproxy's file. Each of its settings is honoured, refused, or noted as having no meaning here.

use std::net::Ipv6Addr;
use std::time::Duration;

use super::draft::{self, Draft};
use super::tree::{Kind, Node, Section, boolean, number, one_of};
use super::{
    Backend, DEFAULT_TIMEOUT, ListenerConfig, Loaded, OnReadError, PoolConfig, RedisPools, Remark,
    StockConfig, values,
};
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
        "reuseport",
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
const NO_REDIS: &str = "refused, since hashmask speaks only memcached's protocols";
const MAX_NUMBER: u32 = i32::MAX as u32;

pub fn read(root: &Node, redis: RedisPools) -> Result<Loaded, Remark> {
    let mut draft = Draft::default();
    for (name, node) in draft::pools(root, "the file")? {
        match (redis_setting(node)?, redis) {
            (None, _) => {}
            (Some(setting), RedisPools::Refuse) => {
                return Err(setting.remark(format!(
                    "redis: {NO_REDIS}; give --skip-redis-pools to serve the other pools, and leave {name:?} to \
                     twemproxy"
                )));
            }
            (Some(_), RedisPools::Skip) => {
                draft
                    .notes
                    .push(node.remark(format!("{name:?} is a Redis pool, and is skipped")));
                continue;
            }
        }
        let section = node.section(&POOL, &[])?;
        section.get("redis_auth", |_| Err::<(), _>(NO_REDIS.to_owned()))?;
        let listener = listener(&section, &mut draft)?;
        draft.listeners.push((section.require("listen")?, listener));

        let timeout = section
            .get("timeout", milliseconds)?
            .filter(|timeout| !timeout.is_zero());
        if timeout.is_none() {
            let wait = humantime::format_duration(DEFAULT_TIMEOUT);
            draft.notes.push(node.remark(format!(
                "{name:?} has no timeout: twemproxy would wait forever, and hashmask waits {wait}"
            )));
        }
        let pool = PoolConfig {
            name: name.clone(),
            backend: Backend::Servers(servers(&section, &mut draft)?),
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
            on_read_error: OnReadError::Error,
        };
        draft.pools.push((node, pool));
        note_meaningless(&section, &mut draft.notes)?;
    }
    if draft.pools.is_empty() {
        return Err(root.remark("every pool is a Redis pool, which leaves nothing to serve"));
    }
    draft.finish()
}

/// The pool's `redis` setting, if that is true. Its other settings may be those of any fork of twemproxy.
fn redis_setting(pool: &Node) -> Result<Option<&Node>, Remark> {
    let Some((_, setting)) = pool
        .entries(POOL.what)?
        .iter()
        .find(|(key, _)| key == "redis")
    else {
        return Ok(None);
    };
    Ok(setting.read("redis", boolean)?.then_some(setting))
}

/// The listener of the pool that is added to the draft next.
fn listener(section: &Section<'_>, draft: &mut Draft<'_>) -> Result<ListenerConfig, Remark> {
    let listen = section.require("listen")?;
    let (address, socket_mode) = listen.read("listen", listen_address)?;
    let mut reuse_port = section.get("reuseport", boolean)?.unwrap_or(false);
    if reuse_port && address.port().is_none() {
        draft
            .notes
            .push(listen.remark("reuseport has no meaning for a Unix socket"));
        reuse_port = false;
    }
    Ok(ListenerConfig {
        address,
        pool: draft.pools.len(),
        routes: Vec::new(),
        max_connections: None,
        socket_mode,
        reuse_port,
        access: Default::default(),
    })
}

fn note_meaningless(section: &Section<'_>, notes: &mut Vec<Remark>) -> Result<(), Remark> {
    type Check = fn(&str) -> Result<(), String>;
    let count: Check = |text| number(0..=MAX_NUMBER)(text).map(drop);
    let flag: Check = |text| boolean(text).map(drop);
    for (key, check, reason) in [
        ("backlog", count, "hashmask sets its own backlog"),
        (
            "client_connections",
            count,
            "it has no effect in twemproxy either; --max-connections sets a limit",
        ),
        (
            "preconnect",
            flag,
            "hashmask decides for itself when to connect",
        ),
        (
            "server_connections",
            count,
            "each worker thread has its own connection to each server",
        ),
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

fn servers(section: &Section<'_>, draft: &mut Draft<'_>) -> Result<StockConfig, Remark> {
    let distribution = section
        .get("distribution", distribution)?
        .unwrap_or(Distribution::Ketama);
    let defaults = Placement::from(distribution);
    let placement = Placement {
        hash: section
            .get("hash", |text| values::hash(text, distribution))?
            .unwrap_or(defaults.hash),
        hash_tag: section.get("hash_tag", values::hash_tag)?,
        ..defaults
    };
    let mut servers = draft.servers(section.require("servers")?, placement, |node| {
        node.read("servers", server)
    })?;
    let failure_limit = section.get("server_failure_limit", number(0..=MAX_NUMBER))?;
    let retry_after = section.get("server_retry_timeout", milliseconds)?;
    servers.rehash = section.get("auto_eject_hosts", boolean)?.unwrap_or(false);
    if servers.rehash {
        servers.failure_limit = failure_limit.map_or(servers.failure_limit, |limit| limit.max(1));
        servers.retry_after = retry_after
            .unwrap_or(DEFAULT_RETRY)
            .max(Duration::from_millis(1));
    } else {
        for key in ["server_failure_limit", "server_retry_timeout"] {
            let note = format!("{key} has no meaning without auto_eject_hosts, as in twemproxy");
            draft
                .notes
                .extend(section.find(key).map(|node| node.remark(note)));
        }
    }
    Ok(servers)
}

fn distribution(text: &str) -> Result<Distribution, String> {
    one_of(
        text,
        [
            ("ketama", Some(Distribution::Ketama)),
            ("modula", Some(Distribution::Modula)),
            ("random", None),
        ],
    )?
    .ok_or_else(|| {
        "random is refused, since a read would not find the last write; use ketama or modula"
            .to_owned()
    })
}

fn milliseconds(text: &str) -> Result<Duration, String> {
    number(0..=MAX_NUMBER)(text).map(|count| Duration::from_millis(count.into()))
}

/// `HOST:PORT`, or `PATH [MODE]`.
fn listen_address(text: &str) -> Result<(Address, Option<u32>), String> {
    match text.rsplit_once(' ') {
        Some((path, mode))
            if text.starts_with('/') && mode.starts_with(|c: char| c.is_ascii_digit()) =>
        {
            Ok((values::address(path)?, Some(values::socket_mode(mode)?)))
        }
        // twemproxy's resolver reads this host as every interface.
        None if let Some(port) = text.strip_prefix("*:") => {
            Ok((values::address(&format!("0.0.0.0:{port}"))?, None))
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
    .ok_or_else(|| {
        format!("{text:?} is not HOST:PORT:WEIGHT or PATH:WEIGHT, like 10.0.0.1:11211:1")
    })?;
    let (address, server) = values::located(&bracketed(place))?;
    Ok((
        address,
        Server {
            weight: values::weight(weight)?,
            name,
            ..server
        },
    ))
}

/// twemproxy writes an IPv6 host without brackets.
fn bracketed(text: &str) -> String {
    match text.rsplit_once(':') {
        Some((host, port)) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
        _ => text.to_owned(),
    }
}
