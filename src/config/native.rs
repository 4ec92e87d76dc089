//! hashmask's own file, in TOML.

use std::cmp::Reverse;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::draft::{self, Draft};
use super::text::Lines;
use super::tree::{Kind, Node, Section, Value, boolean, number, one_of};
use super::{
    Backend, DEFAULT_TIMEOUT, ListenerConfig, Loaded, PoolConfig, Remark, Route, StockConfig,
    guards, units, values,
};
use crate::net::Address;
use crate::placement::ring::{Distribution, MAX_POINTS, Placement, Server};
use crate::protocol::MAX_KEY;

const FILE: Kind = Kind {
    what: "the top of the file",
    keys: &[
        "listeners",
        "pools",
        "max-item-size",
        "max-connections",
        "disable-flush-all",
        "busy-poll",
    ],
};
const LISTENER: Kind = Kind {
    what: "a listener",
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
const POOL: Kind = Kind {
    what: "a pool",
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
    ],
};
const CLUSTER: Kind = Kind {
    what: "a cluster's pool",
    keys: &["cluster", "timeout", "on-read-error"],
};
const STOCK: Kind = Kind {
    what: "a pool of servers",
    keys: POOL.keys,
};
const SERVER: Kind = Kind {
    what: "a server",
    keys: &["address", "weight", "name", "points"],
};
const KINDS: &[&Kind] = &[&FILE, &LISTENER, &POOL, &SERVER];

pub fn read(text: &str) -> Result<Loaded, Remark> {
    let lines = Lines::of(text.as_bytes());
    let table = DeTable::parse(text).map_err(|error| Remark {
        line: error.span().map(|span| lines.at(span.start)),
        text: format!("not valid TOML: {}", error.message()),
    })?;
    let root = Node {
        line: 1,
        value: from_table(table.get_ref(), &lines),
    };
    let file = root.section(&FILE, KINDS)?;

    let mut draft = Draft::default();
    let pools = file
        .find("pools")
        .ok_or_else(|| root.remark("there is no pool: add a [pools.NAME] table"))?;
    for (name, node) in draft::pools(pools, "pools")? {
        let pool = pool(name, node, &mut draft)?;
        draft.pools.push((node, pool));
    }
    for node in file.find("listeners").map_or(&[][..], Node::items) {
        let listener = listener(node, &draft)?;
        draft.listeners.push((node, listener));
    }
    if draft.listeners.is_empty() {
        return Err(root.remark(
            "there is no listener: add a [[listeners]] table with listen = \"127.0.0.1:11211\"",
        ));
    }

    let mut loaded = draft.finish()?;
    let config = &mut loaded.config;
    config.max_item_size = file
        .get("max-item-size", units::item_size)?
        .unwrap_or(config.max_item_size);
    config.max_connections = file
        .get("max-connections", connections)?
        .unwrap_or(config.max_connections);
    config.disable_flush_all = file.get("disable-flush-all", boolean)?.unwrap_or(false);
    config.busy_poll = file
        .get("busy-poll", units::busy_poll)?
        .unwrap_or(config.busy_poll);
    Ok(loaded)
}

fn listener(node: &Node, draft: &Draft<'_>) -> Result<ListenerConfig, Remark> {
    let section = node.section(&LISTENER, KINDS)?;
    let names = || {
        draft
            .pools
            .iter()
            .enumerate()
            .map(|(index, (_, pool))| (pool.name.as_str(), index))
    };
    let address = section.require("listen")?.read("listen", values::address)?;
    let pool = match section.get("pool", |name| one_of(name, names()))? {
        Some(pool) => pool,
        None if draft.pools.len() == 1 => 0,
        None => {
            return Err(
                node.remark("pool is missing: name the pool for the keys that no route takes")
            );
        }
    };
    let mut routes = Vec::new();
    for (prefix, target) in section
        .find("routes")
        .map_or(Ok(&[][..]), |routes| routes.entries("routes"))?
    {
        if !(1..=MAX_KEY).contains(&prefix.len()) {
            return Err(target.remark(format!("a route's prefix has 1 to {MAX_KEY} bytes")));
        }
        let pool = target.read(&format!("the route {prefix:?}"), |name| {
            one_of(name, names())
        })?;
        routes.push(Route {
            prefix: prefix.clone(),
            pool,
        });
    }
    routes.sort_by_cached_key(|route| (Reverse(route.prefix.len()), route.prefix.clone()));
    let socket_mode = section.get("socket-mode", |text| match address {
        Address::Unix(_) => values::socket_mode(text),
        Address::Tcp { .. } => Err("only a Unix socket has one".to_owned()),
    })?;
    let reuse_port = section.get("reuse-port", |text| match (boolean(text)?, &address) {
        (true, Address::Unix(_)) => Err("only a TCP port can be shared".to_owned()),
        (reuse_port, _) => Ok(reuse_port),
    })?;
    Ok(ListenerConfig {
        address,
        pool,
        routes,
        max_connections: section.get("max-connections", connections)?,
        socket_mode,
        reuse_port: reuse_port.unwrap_or(false),
        access: guards::gate(&section)?,
    })
}

fn pool(name: &str, node: &Node, draft: &mut Draft<'_>) -> Result<PoolConfig, Remark> {
    let section = node.section(&POOL, KINDS)?;
    let backend = match (section.find("cluster"), section.find("servers")) {
        (Some(nodes), None) => {
            node.section(&CLUSTER, &[&STOCK])?;
            if nodes.items().is_empty() {
                return Err(nodes.remark("cluster needs the address of at least one node"));
            }
            let addresses = nodes
                .items()
                .iter()
                .map(|item| item.read("cluster", values::remote));
            Backend::Cluster(addresses.collect::<Result<_, _>>()?)
        }
        (None, Some(list)) => {
            let defaults = draft.servers(list, placement(&section)?, server)?;
            for item in list.items() {
                if let Value::Text(text) = &item.value {
                    draft
                        .warnings
                        .extend(values::missing_comma(text).map(|warning| item.remark(warning)));
                }
            }
            Backend::Servers(StockConfig {
                rehash: section.get("rehash", boolean)?.unwrap_or(defaults.rehash),
                scrub: section.get("scrub", boolean)?.unwrap_or(defaults.scrub),
                failure_limit: section
                    .get("failure-limit", number(1..=u32::MAX))?
                    .unwrap_or(defaults.failure_limit),
                retry_after: section
                    .get("retry-after", values::wait)?
                    .unwrap_or(defaults.retry_after),
                tls: guards::connector(&section)?,
                ..defaults
            })
        }
        _ => {
            return Err(node.remark(format!(
                "the pool {name:?} needs exactly one of cluster and servers"
            )));
        }
    };
    Ok(PoolConfig {
        name: name.to_owned(),
        backend,
        timeout: section
            .get("timeout", values::wait)?
            .unwrap_or(DEFAULT_TIMEOUT),
        on_read_error: section
            .get("on-read-error", str::parse)?
            .unwrap_or_default(),
    })
}

fn placement(section: &Section<'_>) -> Result<Placement, Remark> {
    let choices = Distribution::ALL.map(|distribution| (distribution.name(), distribution));
    let distribution = section
        .get("distribution", |text| one_of(text, choices))?
        .unwrap_or(Distribution::Ketama);
    let defaults = Placement::from(distribution);
    let virtual_nodes = section.get("virtual-nodes", |text| match distribution {
        Distribution::Ring => number(1..=MAX_POINTS)(text),
        _ => Err(format!(
            "only the distribution ring has them, not {}",
            distribution.name()
        )),
    })?;
    Ok(Placement {
        distribution,
        hash: section
            .get("hash", |text| values::hash(text, distribution))?
            .unwrap_or(defaults.hash),
        hash_tag: section.get("hash-tag", values::hash_tag)?,
        virtual_nodes: virtual_nodes.unwrap_or(defaults.virtual_nodes),
    })
}

fn server(node: &Node) -> Result<(Address, Server), Remark> {
    if let Value::Text(_) = node.value {
        return node.read("servers", values::server);
    }
    let section = node.section(&SERVER, KINDS)?;
    let (address, mut server) = section
        .require("address")?
        .read("address", values::located)?;
    server.weight = section.get("weight", values::weight)?.unwrap_or(1);
    server.name = section.get("name", values::name)?;
    if let Some(points) = section.find("points") {
        let each = points
            .items()
            .iter()
            .map(|point| point.read("points", number(0..=u32::MAX)));
        server.points = each.collect::<Result<_, _>>()?;
        if server.points.is_empty() {
            return Err(points.remark("points is empty: give at least one, or leave it out"));
        }
    }
    Ok((address, server))
}

fn connections(text: &str) -> Result<usize, String> {
    number(1..=i32::MAX as usize)(text)
}

fn from_table(table: &DeTable<'_>, lines: &Lines) -> Value {
    let mut entries: Vec<_> = (table.iter())
        .map(|(key, value)| {
            (
                key.get_ref().to_string(),
                Node {
                    line: lines.at(key.span().start),
                    ..from_value(value, lines)
                },
            )
        })
        .collect();
    entries.sort_by_key(|(_, node)| node.line);
    Value::Table(entries)
}

/// The parser limits nesting, and so this recursion.
fn from_value(spanned: &Spanned<DeValue<'_>>, lines: &Lines) -> Node {
    let value = match spanned.get_ref() {
        DeValue::String(text) => Value::Text(text.to_string()),
        // In decimal, but for an octal number, which only a file mode takes.
        DeValue::Integer(integer) => Value::Text(
            match i128::from_str_radix(integer.as_str(), integer.radix()) {
                Ok(number) if integer.radix() != 8 => number.to_string(),
                _ => integer.to_string(),
            },
        ),
        DeValue::Float(float) => Value::Text(float.as_str().to_owned()),
        DeValue::Boolean(boolean) => Value::Text(boolean.to_string()),
        DeValue::Datetime(datetime) => Value::Text(datetime.to_string()),
        DeValue::Array(items) => {
            Value::List(items.iter().map(|item| from_value(item, lines)).collect())
        }
        DeValue::Table(table) => from_table(table, lines),
    };
    Node {
        line: lines.at(spanned.span().start),
        value,
    }
}
