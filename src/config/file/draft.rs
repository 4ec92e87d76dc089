//! A config in the making: what the reader of either format gathers, and the checks that need all
//! of it at once.

use super::error::{LineError, MAX_LISTENERS, MAX_POOLS, Mistake};
use super::loaded::{Loaded, Remark, ServerLines};
use super::tree::Element;
use crate::config::server_list::ServerEntry;
use crate::config::settings::{Backend, Config, ListenerConfig, PoolConfig};
use crate::config::value;
use crate::net::Address;
use crate::placement::ring::{Placement, RingError};

/// The entries of a table of pools, sorted by name. `table_name` is what an error calls the table.
pub fn sorted_pools<'a>(
    table: &'a Element,
    table_name: &'static str,
) -> Result<Vec<&'a (String, Element)>, LineError> {
    let mut pools: Vec<_> = table.entries(table_name)?.iter().collect();
    if !(1..=MAX_POOLS).contains(&pools.len()) {
        return Err(table.error(Mistake::PoolCount(pools.len())));
    }
    for (name, element) in &pools {
        value::name(name).map_err(|cause| element.error(Mistake::PoolName(cause)))?;
    }
    pools.sort_by_key(|(name, _)| name);
    Ok(pools)
}

/// Each listener and pool is kept with the element that an error about it points to.
#[derive(Default)]
pub struct Draft<'a> {
    listeners: Vec<(&'a Element, ListenerConfig)>,
    pools: Vec<(&'a Element, PoolConfig)>,
    server_lines: Vec<ServerLines>,
    notes: Vec<Remark>,
    warnings: Vec<Remark>,
}

impl<'a> Draft<'a> {
    /// Pools must be added in the order of their names.
    pub fn add_pool(&mut self, element: &'a Element, pool: PoolConfig) {
        self.pools.push((element, pool));
    }

    pub fn add_listener(&mut self, element: &'a Element, listener: ListenerConfig) {
        self.listeners.push((element, listener));
    }

    pub fn note(&mut self, note: Remark) {
        self.notes.push(note);
    }

    pub fn warn(&mut self, warning: Remark) {
        self.warnings.push(warning);
    }

    /// This is also the index that the next pool will have.
    pub fn pool_count(&self) -> usize {
        self.pools.len()
    }

    /// Each pool's name and index.
    pub fn pool_names(&self) -> impl Iterator<Item = (&str, usize)> {
        self.pools
            .iter()
            .map(|(_, pool)| pool.name.as_str())
            .zip(0..)
    }

    /// Checks that the servers of the pool that will be added next make a ring. `entries` has one
    /// for each item of `list`.
    pub fn stock_backend(
        &mut self,
        list: &Element,
        placement: Placement,
        entries: Vec<ServerEntry>,
    ) -> Result<Backend, LineError> {
        let items = list.items();
        self.server_lines.push(ServerLines {
            pool: self.pool_count(),
            list: list.line,
            servers: items.iter().map(|item| item.line).collect(),
        });
        Backend::from_entries(placement, entries).map_err(|error| {
            let at_fault = match error {
                RingError::Server { index, .. } => &items[index],
                _ => list,
            };
            at_fault.error(Mistake::Ring(error))
        })
    }

    pub fn finish(mut self) -> Result<Loaded, LineError> {
        self.check_listeners()?;
        self.check_scrubs()?;
        self.note_unused_pools();
        let mut listeners: Vec<_> = self
            .listeners
            .into_iter()
            .map(|(_, listener)| listener)
            .collect();
        listeners.sort_by_cached_key(|listener| listener.address.to_string());
        let pools = self.pools.into_iter().map(|(_, pool)| pool).collect();
        self.notes.sort_by_key(|note| note.line);
        self.warnings.sort_by_key(|warning| warning.line);
        Ok(Loaded {
            config: Config::new(listeners, pools),
            notes: self.notes,
            warnings: self.warnings,
            server_lines: self.server_lines,
        })
    }

    fn check_listeners(&mut self) -> Result<(), LineError> {
        if let Some((element, _)) = self.listeners.get(MAX_LISTENERS) {
            return Err(element.error(Mistake::TooManyListeners));
        }
        // Of two listeners that clash, the later one in the file is blamed.
        self.listeners.sort_by_key(|(element, _)| element.line);
        for (index, (element, listener)) in self.listeners.iter().enumerate() {
            for (earlier_element, earlier) in &self.listeners[..index] {
                if clash(&listener.address, &earlier.address) {
                    return Err(element.error(Mistake::AddressTaken {
                        address: listener.address.clone(),
                        line: earlier_element.line,
                    }));
                }
            }
        }
        Ok(())
    }

    fn check_scrubs(&self) -> Result<(), LineError> {
        for (element, pool) in &self.pools {
            if pool.backend.stock().is_some_and(|servers| servers.scrub) {
                pool.check_scrub(self.pools.iter().map(|(_, pool)| pool))
                    .map_err(|cause| element.error(Mistake::SharedServer(cause)))?;
            }
        }
        Ok(())
    }

    fn note_unused_pools(&mut self) {
        for (index, (element, pool)) in self.pools.iter().enumerate() {
            if !self
                .listeners
                .iter()
                .any(|(_, listener)| listener.leads_to(index))
            {
                let note = format!("no listener or route leads to the pool {:?}", pool.name);
                self.notes.push(element.remark(note));
            }
        }
    }
}

/// Whether two addresses cannot both be bound. Port 0 is a new port each time.
fn clash(one: &Address, other: &Address) -> bool {
    one.port() == other.port()
        && one.port() != Some(0)
        && (one == other || is_wildcard_for(one, other) || is_wildcard_for(other, one))
}

/// Whether `wildcard` is `0.0.0.0` or `[::]`, and `address` an IP address of the same family.
fn is_wildcard_for(wildcard: &Address, address: &Address) -> bool {
    match (wildcard.ip(), address.ip()) {
        (Some(wildcard), Some(ip)) => {
            wildcard.is_unspecified() && wildcard.is_ipv4() == ip.is_ipv4()
        }
        _ => false,
    }
}
