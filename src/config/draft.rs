//! What both file formats gather, and the checks that need all of it at once.

use super::tree::Node;
use super::{Config, ListenerConfig, Loaded, PoolConfig, Remark, StockConfig};
use crate::net::Address;
use crate::placement::ring::{Placement, Ring, Server};

/// Bounds the time and memory that a file's rings can take, and the checks between pairs.
const MAX_POOLS: usize = 1024;
const MAX_LISTENERS: usize = 1024;

#[derive(Default)]
pub struct Draft<'a> {
    pub listeners: Vec<(&'a Node, ListenerConfig)>,
    /// Sorted by name.
    pub pools: Vec<(&'a Node, PoolConfig)>,
    pub notes: Vec<Remark>,
    pub warnings: Vec<Remark>,
}

/// A table of pools, sorted by name.
pub fn pools<'a>(table: &'a Node, what: &str) -> Result<Vec<&'a (String, Node)>, Remark> {
    let mut pools: Vec<_> = table.entries(what)?.iter().collect();
    if !(1..=MAX_POOLS).contains(&pools.len()) {
        return Err(table.remark(format!(
            "a file has 1 to {MAX_POOLS} pools, not {}",
            pools.len()
        )));
    }
    for (name, node) in &pools {
        super::values::name(name).map_err(|cause| node.remark(cause))?;
    }
    pools.sort_by_key(|(name, _)| name);
    Ok(pools)
}

impl Draft<'_> {
    pub fn servers(
        &mut self,
        list: &Node,
        placement: Placement,
        read: impl Fn(&Node) -> Result<(Address, Server), Remark>,
    ) -> Result<StockConfig, Remark> {
        let items = list.items();
        let (addresses, servers) = items.iter().map(read).collect::<Result<_, _>>()?;
        let ring = Ring::new(placement, servers).map_err(|error| {
            error
                .server
                .map_or(list, |index| &items[index])
                .remark(error.cause)
        })?;
        let idle = ring.idle().map(|index| {
            items[index].remark("this server gets no keys: its share rounds to nothing")
        });
        self.notes.extend(idle);
        let servers = StockConfig::new(addresses, ring);
        self.warnings
            .extend(servers.unevenness().map(|warning| list.remark(warning)));
        Ok(servers)
    }

    pub fn finish(mut self) -> Result<Loaded, Remark> {
        self.check_listeners()?;
        for (index, (node, pool)) in self.pools.iter().enumerate() {
            if pool.backend.stock().is_some_and(|servers| servers.scrub) {
                pool.check_scrub(self.pools.iter().map(|(_, pool)| pool))
                    .map_err(|cause| node.remark(cause))?;
            }
            let serves = |listener: &ListenerConfig| {
                listener.pool == index || listener.routes.iter().any(|route| route.pool == index)
            };
            if !self.listeners.iter().any(|(_, listener)| serves(listener)) {
                self.notes.push(node.remark(format!(
                    "no listener or route leads to the pool {:?}",
                    pool.name
                )));
            }
        }
        let mut listeners: Vec<_> = self
            .listeners
            .into_iter()
            .map(|(_, listener)| listener)
            .collect();
        listeners.sort_by_cached_key(|listener| listener.address.to_string());
        self.notes.sort_by_key(|note| note.line);
        self.warnings.sort_by_key(|warning| warning.line);
        let pools = self.pools.into_iter().map(|(_, pool)| pool).collect();
        Ok(Loaded {
            config: Config::new(listeners, pools),
            notes: self.notes,
            warnings: self.warnings,
        })
    }

    fn check_listeners(&mut self) -> Result<(), Remark> {
        if let Some((node, _)) = self.listeners.get(MAX_LISTENERS) {
            return Err(node.remark(format!("a file has at most {MAX_LISTENERS} listeners")));
        }
        self.listeners.sort_by_key(|(node, _)| node.line);
        for (index, (node, ListenerConfig { address, .. })) in self.listeners.iter().enumerate() {
            if let Some((earlier, _)) = self.listeners[..index]
                .iter()
                .find(|(_, other)| clash(address, &other.address))
            {
                return Err(node.remark(format!(
                    "{address} is taken by the listener of line {}",
                    earlier.line
                )));
            }
        }
        Ok(())
    }
}

/// Whether two addresses cannot both be bound. Port 0 is a new port each time.
fn clash(one: &Address, other: &Address) -> bool {
    let covers = |wide: &Address, narrow: &Address| {
        wide.ip().zip(narrow.ip()).is_some_and(|(wide, narrow)| {
            wide.is_unspecified() && wide.is_ipv4() == narrow.is_ipv4()
        })
    };
    one.port() == other.port()
        && one.port() != Some(0)
        && (one == other || covers(one, other) || covers(other, one))
}
