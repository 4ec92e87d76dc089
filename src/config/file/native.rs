//! Reads the settings of hashmask's own TOML file.
//!
//! A new setting needs its key in a schema here, and a line that reads it.

use std::cmp::Reverse;

use super::draft::{self, Draft};
use super::error::{LineError, Mistake};
use super::loaded::Loaded;
use super::security;
use super::tree::{Element, Section, TableSchema};
use crate::config::server_list::{ServerEntry, default_distribution};
use crate::config::settings::{
    Backend, Config, DEFAULT_TIMEOUT, ListenerConfig, PoolConfig, PrefixRoute, StockConfig,
};
use crate::config::value::{self, ValueError, boolean, number, one_of};
use crate::net::Address;
use crate::placement::ring::{Distribution, MAX_POINTS, Placement};
use crate::protocol::MAX_KEY;

const FILE: TableSchema = TableSchema {
    name: "the top of the file",
    keys: &[
        "listeners",
        "pools",
        "max-item-size",
        "max-connections",
        "disable-flush-all",
        "disable-dump",
        "discovery-address",
        "busy-poll",
        "hedge-after",
        "zone",
        "replay-deletes",
    ],
};
const LISTENER: TableSchema = TableSchema {
    name: "a listener",
    keys: &[
        "listen",
        "pool",
        "routes",
        "max-connections",
        "socket-mode",
        "reuse-port",
        "tls-cert",
        "tls-key",
        "tls-client-ca",
        "auth-file",
    ],
};
const POOL: TableSchema = TableSchema {
    name: "a pool",
    keys: &[
        "cluster",
        "timeout",
        "on-read-error",
        "servers",
        "distribution",
        "hash",
        "hash-tag",
        "virtual-nodes",
        "rehash",
        "scrub",
        "failure-limit",
        "retry-after",
        "tls-ca",
        "tls-cert",
        "tls-key",
        "tls-name",
        "user",
        "password-file",
    ],
};
/// This and `STOCK_POOL` only word the error for a setting of stock servers in a cluster's pool.
const CLUSTER_POOL: TableSchema = TableSchema {
    name: "a cluster's pool",
    keys: &["cluster", "timeout", "on-read-error"],
};
const STOCK_POOL: TableSchema = TableSchema {
    name: "a pool of servers",
    keys: POOL.keys,
};
const SERVER: TableSchema = TableSchema {
    name: "a server",
    keys: &["address", "weight", "name", "points"],
};
const SCHEMAS: &[&TableSchema] = &[&FILE, &LISTENER, &POOL, &SERVER];

pub fn read(root: &Element) -> Result<Loaded, LineError> {
    let file = root.section(&FILE, SCHEMAS)?;
    let mut draft = Draft::default();

    let pools = file
        .find("pools")
        .ok_or_else(|| root.error(Mistake::NoPools))?;
    for (name, element) in draft::sorted_pools(pools, "pools")? {
        let pool = pool(name, element, &mut draft)?;
        draft.add_pool(element, pool);
    }

    let listeners = file.find("listeners").map_or(&[][..], Element::items);
    if listeners.is_empty() {
        return Err(root.error(Mistake::NoListeners));
    }
    for element in listeners {
        let listener = listener(element, &draft)?;
        draft.add_listener(element, listener);
    }

    let mut loaded = draft.finish()?;
    read_proxy_settings(&file, &mut loaded.config)?;
    Ok(loaded)
}

fn read_proxy_settings(file: &Section<'_>, config: &mut Config) -> Result<(), LineError> {
    file.set(&mut config.max_item_size, "max-item-size", value::item_size)?;
    file.set(
        &mut config.max_connections,
        "max-connections",
        connection_limit,
    )?;
    file.set(&mut config.disable_flush_all, "disable-flush-all", boolean)?;
    file.set(&mut config.disable_dump, "disable-dump", boolean)?;
    config.discovery_address = file.get("discovery-address", value::tcp_address)?;
    file.set(
        &mut config.hedge_after,
        "hedge-after",
        value::optional_timeout,
    )?;
    config.zone = file.get("zone", value::zone)?;
    file.set(
        &mut config.replay_deletes,
        "replay-deletes",
        value::optional_timeout,
    )?;
    file.set(&mut config.busy_poll, "busy-poll", value::busy_poll)
}

fn listener(element: &Element, draft: &Draft<'_>) -> Result<ListenerConfig, LineError> {
    let section = element.section(&LISTENER, SCHEMAS)?;
    let address = section.require("listen")?.parse("listen", value::address)?;
    let pool = match section.get("pool", |name| one_of(name, draft.pool_names()))? {
        Some(pool) => pool,
        None if draft.pool_count() == 1 => 0,
        None => return Err(element.error(Mistake::NoDefaultPool)),
    };
    let routes = match section.find("routes") {
        Some(table) => routes(table, draft)?,
        None => Vec::new(),
    };
    let socket_mode = section.get("socket-mode", |text| match address {
        Address::Unix(_) => value::socket_mode(text),
        Address::Tcp { .. } => Err(ValueError::SocketModeOnTcp),
    })?;
    let reuse_port = section.get("reuse-port", |text| match (boolean(text)?, &address) {
        (true, Address::Unix(_)) => Err(ValueError::ReusePortOnUnix),
        (reuse_port, _) => Ok(reuse_port),
    })?;
    Ok(ListenerConfig {
        address,
        pool,
        routes,
        max_connections: section.get("max-connections", connection_limit)?,
        socket_mode,
        reuse_port: reuse_port.unwrap_or(false),
        access: security::access_policy(&section)?,
    })
}

/// Longest prefix first.
fn routes(table: &Element, draft: &Draft<'_>) -> Result<Vec<PrefixRoute>, LineError> {
    let mut routes = Vec::new();
    for (prefix, pool_name) in table.entries("routes")? {
        if !(1..=MAX_KEY).contains(&prefix.len()) {
            return Err(pool_name.error(Mistake::PrefixLength));
        }
        let key = format!("the route {prefix:?}");
        routes.push(PrefixRoute {
            prefix: prefix.clone(),
            pool: pool_name.parse(&key, |name| one_of(name, draft.pool_names()))?,
        });
    }
    routes.sort_by_cached_key(|route| (Reverse(route.prefix.len()), route.prefix.clone()));
    Ok(routes)
}

fn pool(name: &str, element: &Element, draft: &mut Draft<'_>) -> Result<PoolConfig, LineError> {
    let section = element.section(&POOL, SCHEMAS)?;
    let backend = match (section.find("cluster"), section.find("servers")) {
        (Some(nodes), None) => {
            element.section(&CLUSTER_POOL, &[&STOCK_POOL])?;
            if nodes.items().is_empty() {
                return Err(nodes.error(Mistake::EmptyCluster));
            }
            Backend::Cluster(nodes.parse_items("cluster", value::node_seed)?)
        }
        (None, Some(list)) => stock_backend(&section, list, draft)?,
        _ => return Err(element.error(Mistake::NotOneBackend(name.to_owned()))),
    };
    Ok(PoolConfig {
        name: name.to_owned(),
        backend,
        timeout: section
            .get("timeout", value::timeout)?
            .unwrap_or(DEFAULT_TIMEOUT),
        on_read_error: section
            .get("on-read-error", str::parse)?
            .unwrap_or_default(),
    })
}

fn stock_backend(
    pool: &Section<'_>,
    list: &Element,
    draft: &mut Draft<'_>,
) -> Result<Backend, LineError> {
    let entries = list.items().iter().map(server);
    let entries: Vec<_> = entries.collect::<Result<_, _>>()?;
    let placement = placement(pool, default_distribution(&entries))?;
    let mut backend = draft.stock_backend(list, placement, entries)?;
    for item in list.items() {
        if let Some(warning) = item.text().and_then(value::missing_comma) {
            draft.warn(item.remark(warning));
        }
    }
    if let Some(servers) = backend.stock_settings_mut() {
        read_stock_settings(pool, servers)?;
    }
    Ok(backend)
}

fn read_stock_settings(pool: &Section<'_>, servers: &mut StockConfig) -> Result<(), LineError> {
    pool.set(&mut servers.rehash, "rehash", boolean)?;
    pool.set(&mut servers.scrub, "scrub", boolean)?;
    pool.set(
        &mut servers.failure_limit,
        "failure-limit",
        number(1..=u32::MAX),
    )?;
    pool.set(&mut servers.retry_after, "retry-after", value::timeout)?;
    servers.tls = security::connector(pool)?;
    servers.login = security::server_login(pool)?;
    Ok(())
}

fn placement(pool: &Section<'_>, default: Distribution) -> Result<Placement, LineError> {
    let distribution = pool
        .get("distribution", value::distribution)?
        .unwrap_or(default);
    let virtual_nodes = |text: &str| match distribution {
        Distribution::Ring => number(1..=MAX_POINTS)(text),
        _ => Err(ValueError::VirtualNodesUnsupported(distribution)),
    };
    let mut placement = Placement::from(distribution);
    pool.set(&mut placement.virtual_nodes, "virtual-nodes", virtual_nodes)?;
    pool.set(&mut placement.hash, "hash", |text| {
        value::hash(text, distribution)
    })?;
    placement.hash_tag = pool.get("hash-tag", value::hash_tag)?;
    Ok(placement)
}

/// A server is either text, as in `--servers`, or a table.
fn server(element: &Element) -> Result<ServerEntry, LineError> {
    if element.text().is_some() {
        return element.parse("servers", ServerEntry::parse);
    }
    let section = element.section(&SERVER, SCHEMAS)?;
    let address = section.require("address")?;
    if let Some(source) = address.parse("address", value::source)? {
        for key in ["name", "points"] {
            if let Some(setting) = section.find(key) {
                let cause = ValueError::NamedSource(source.to_string());
                let key = key.to_owned();
                return Err(setting.error(Mistake::BadValue { key, cause }));
            }
        }
        let weight = section.get("weight", value::weight)?;
        return Ok(ServerEntry::Source(source, weight.unwrap_or(1)));
    }
    let (address, mut server) = address.parse("address", value::unweighted_server)?;
    section.set(&mut server.weight, "weight", value::weight)?;
    server.name = section.get("name", value::name)?;
    if let Some(points) = section.find("points") {
        server.points = points.parse_items("points", number(0..=u32::MAX))?;
        if server.points.is_empty() {
            return Err(points.error(Mistake::EmptyPoints));
        }
    }
    Ok(ServerEntry::Fixed(address, server))
}

fn connection_limit(text: &str) -> Result<usize, ValueError> {
    let limit = number(1..=i32::MAX as u32)(text)?;
    Ok(limit as usize)
}
