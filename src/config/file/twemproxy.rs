//! Reads the settings of twemproxy's file. Each is honoured, refused, or noted as having no meaning
//! here.

use std::net::Ipv6Addr;
use std::time::Duration;

use super::draft::{self, Draft};
use super::error::{LineError, Mistake};
use super::loaded::Loaded;
use super::tree::{Element, Section, TableSchema};
use crate::config::server_list::ServerEntry;
use crate::config::settings::{
    DEFAULT_TIMEOUT, ListenerConfig, OnReadError, PoolConfig, StockConfig,
};
use crate::config::value::{self, ValueError, boolean, number, one_of};
use crate::net::Address;
use crate::placement::ring::{Distribution, Placement};

pub const POOL: TableSchema = TableSchema {
    name: "a twemproxy pool",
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

const DEFAULT_RETRY_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_RETRY_TIMEOUT: Duration = Duration::from_millis(1);

/// A setting that has no effect here. Its value is checked all the same.
struct IgnoredSetting {
    key: &'static str,
    check: fn(&str) -> Result<(), ValueError>,
    reason: &'static str,
}

const IGNORED_SETTINGS: [IgnoredSetting; 6] = [
    IgnoredSetting {
        key: "backlog",
        check: check_count,
        reason: "hashmask sets its own backlog",
    },
    IgnoredSetting {
        key: "client_connections",
        check: check_count,
        reason: "it has no effect in twemproxy either; --max-connections sets a limit",
    },
    IgnoredSetting {
        key: "preconnect",
        check: check_boolean,
        reason: "hashmask decides for itself when to connect",
    },
    IgnoredSetting {
        key: "server_connections",
        check: check_count,
        reason: "each worker thread has its own connection to each server",
    },
    IgnoredSetting {
        key: "tcpkeepalive",
        check: check_boolean,
        reason: "hashmask sets its own socket options",
    },
    IgnoredSetting {
        key: "redis_db",
        check: check_count,
        reason: "it is for Redis",
    },
];

/// What to do with a Redis pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RedisPools {
    Refuse,
    Skip,
}

pub fn read(root: &Element, redis: RedisPools) -> Result<Loaded, LineError> {
    let mut draft = Draft::default();
    for (name, element) in draft::sorted_pools(root, "the file")? {
        match (redis_setting(element)?, redis) {
            (None, _) => add_pool(name, element, &mut draft)?,
            (Some(setting), RedisPools::Refuse) => {
                return Err(setting.error(Mistake::RedisPool(name.clone())));
            }
            (Some(_), RedisPools::Skip) => {
                draft.note(element.remark(format!("{name:?} is a Redis pool, and is skipped")));
            }
        }
    }
    if draft.pool_count() == 0 {
        return Err(root.error(Mistake::OnlyRedisPools));
    }
    draft.finish()
}

/// The pool's `redis` setting, if it is true. The other keys go unchecked, since they may be from a
/// fork of twemproxy.
fn redis_setting(pool: &Element) -> Result<Option<&Element>, LineError> {
    match pool
        .entries(POOL.name)?
        .iter()
        .find(|(key, _)| key == "redis")
    {
        Some((_, setting)) if setting.parse("redis", boolean)? => Ok(Some(setting)),
        _ => Ok(None),
    }
}

/// Each of twemproxy's pools is a pool here, and a listener that leads to it.
fn add_pool<'a>(name: &str, element: &'a Element, draft: &mut Draft<'a>) -> Result<(), LineError> {
    let section = element.section(&POOL, &[])?;
    section.get("redis_auth", |_| Err::<(), _>(ValueError::Redis))?;
    add_listener(&section, draft)?;
    let timeout = match section.get("timeout", milliseconds)? {
        Some(timeout) if !timeout.is_zero() => timeout,
        _ => {
            let default = humantime::format_duration(DEFAULT_TIMEOUT);
            draft.note(element.remark(format!(
                "{name:?} has no timeout: twemproxy would wait forever, and hashmask waits {default}"
            )));
            DEFAULT_TIMEOUT
        }
    };
    let placement = placement(&section)?;
    let list = section.require("servers")?;
    let mut backend = draft.stock_backend(list, placement, list.parse_items("servers", server)?)?;
    if let Some(servers) = backend.stock_settings_mut() {
        read_ejection(&section, servers, draft)?;
    }
    let pool = PoolConfig {
        name: name.to_owned(),
        backend,
        timeout,
        on_read_error: OnReadError::Error,
    };
    draft.add_pool(element, pool);
    note_ignored_settings(&section, draft)
}

/// Adds the listener of the pool that will be added next.
fn add_listener<'a>(pool: &Section<'a>, draft: &mut Draft<'a>) -> Result<(), LineError> {
    let listen = pool.require("listen")?;
    let (address, socket_mode) = listen.parse("listen", listen_address)?;
    let mut listener = ListenerConfig::new(address, draft.pool_count());
    listener.socket_mode = socket_mode;
    pool.set(&mut listener.reuse_port, "reuseport", boolean)?;
    if listener.reuse_port && listener.address.port().is_none() {
        draft.note(listen.remark("reuseport has no meaning for a Unix socket"));
        listener.reuse_port = false;
    }
    draft.add_listener(listen, listener);
    Ok(())
}

fn placement(pool: &Section<'_>) -> Result<Placement, LineError> {
    let distribution = pool
        .get("distribution", distribution)?
        .unwrap_or(Distribution::Ketama);
    let mut placement = Placement::from(distribution);
    pool.set(&mut placement.hash, "hash", |text| {
        value::hash(text, distribution)
    })?;
    placement.hash_tag = pool.get("hash_tag", value::hash_tag)?;
    Ok(placement)
}

/// Reads `auto_eject_hosts`, and the two settings that count only with it.
fn read_ejection(
    pool: &Section<'_>,
    servers: &mut StockConfig,
    draft: &mut Draft<'_>,
) -> Result<(), LineError> {
    let failure_limit = pool.get("server_failure_limit", count)?;
    let retry_timeout = pool.get("server_retry_timeout", milliseconds)?;
    pool.set(&mut servers.rehash, "auto_eject_hosts", boolean)?;
    if servers.rehash {
        if let Some(limit) = failure_limit {
            servers.failure_limit = limit.max(1);
        }
        servers.retry_after = retry_timeout
            .unwrap_or(DEFAULT_RETRY_TIMEOUT)
            .max(MIN_RETRY_TIMEOUT);
        return Ok(());
    }
    for key in ["server_failure_limit", "server_retry_timeout"] {
        if let Some(setting) = pool.find(key) {
            let note = format!("{key} has no meaning without auto_eject_hosts, as in twemproxy");
            draft.note(setting.remark(note));
        }
    }
    Ok(())
}

fn note_ignored_settings(pool: &Section<'_>, draft: &mut Draft<'_>) -> Result<(), LineError> {
    for IgnoredSetting { key, check, reason } in IGNORED_SETTINGS {
        if let Some(setting) = pool.find(key) {
            setting.parse(key, check)?;
            draft.note(setting.remark(format!("{key} has no meaning here: {reason}")));
        }
    }
    Ok(())
}

fn distribution(text: &str) -> Result<Distribution, ValueError> {
    let choices = [
        ("ketama", Some(Distribution::Ketama)),
        ("modula", Some(Distribution::Modula)),
        ("random", None),
    ];
    one_of(text, choices)?.ok_or(ValueError::RandomDistribution)
}

/// twemproxy keeps its numbers in C's `int`.
fn count(text: &str) -> Result<u32, ValueError> {
    number(0..=i32::MAX as u32)(text)
}

fn milliseconds(text: &str) -> Result<Duration, ValueError> {
    Ok(Duration::from_millis(count(text)?.into()))
}

fn check_count(text: &str) -> Result<(), ValueError> {
    count(text).map(drop)
}

fn check_boolean(text: &str) -> Result<(), ValueError> {
    boolean(text).map(drop)
}

/// `HOST:PORT`, or `PATH [MODE]`.
fn listen_address(text: &str) -> Result<(Address, Option<u32>), ValueError> {
    match text.rsplit_once(' ') {
        Some((path, mode))
            if text.starts_with('/') && mode.starts_with(|c: char| c.is_ascii_digit()) =>
        {
            Ok((value::address(path)?, Some(value::socket_mode(mode)?)))
        }
        // twemproxy's resolver reads this host as every interface.
        None if let Some(port) = text.strip_prefix("*:") => {
            Ok((value::address(&format!("0.0.0.0:{port}"))?, None))
        }
        _ => Ok((value::address(&with_brackets(text))?, None)),
    }
}

/// `HOST:PORT:WEIGHT [NAME]`, or `PATH:WEIGHT [NAME]`. A source is written as anywhere else.
fn server(text: &str) -> Result<ServerEntry, ValueError> {
    if value::source_prefix(text).is_some() {
        return ServerEntry::parse(text);
    }
    let (weighted_address, name) = value::split_name(text)?;
    let (address, weight) = weighted_address
        .rsplit_once(':')
        .filter(|(address, _)| address.starts_with('/') || address.contains(':'))
        .ok_or_else(|| ValueError::NotATwemproxyServer(text.to_owned()))?;
    let (address, mut server) = value::unweighted_server(&with_brackets(address))?;
    server.weight = value::weight(weight)?;
    server.name = name;
    Ok(ServerEntry::Fixed(address, server))
}

/// twemproxy writes an IPv6 host without brackets.
fn with_brackets(address: &str) -> String {
    match address.rsplit_once(':') {
        Some((host, port)) if host.parse::<Ipv6Addr>().is_ok() => format!("[{host}]:{port}"),
        _ => address.to_owned(),
    }
}
