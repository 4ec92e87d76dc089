//! Lists the keys of stock servers, one server after another. Each is read at its own pace, and
//! the next only when the client has caught up.
//!
//! Every format is made from a server's walk of its hash table, since its other listings miss keys
//! that are in use.

use std::collections::BTreeSet;
use std::time::Duration;

use super::backlog::ChunkBacklog;
use super::error::ListingFailure;
use super::output::ListingOutput;
use crate::placement::ring::Ring;
use crate::protocol::listing::ListingFormat;
use crate::proxy::pool::StockServers;
use crate::stock::listing::{ClassDump, has_items_in_class};
use crate::stock::{KeyListing, ListingError, MonitoredServer, parse_listed};

/// A crawler sends nothing while it passes expired items, or sleeps.
const MIN_READ_TIMEOUT: Duration = Duration::from_secs(10);

pub struct StockListing<'a> {
    /// As it was when the listing began.
    ring: Ring,
    /// Those that keys go to, with their indexes in the ring.
    servers: Vec<(usize, &'a MonitoredServer)>,
    timeout: Duration,
}

impl<'a> StockListing<'a> {
    /// Fails if a server that keys go to is marked down.
    pub fn prepare(servers: &'a StockServers, timeout: Duration) -> Result<Self, ListingFailure> {
        if !servers.is_known() {
            return Err(ListingFailure::NoServers);
        }
        let live = servers.live_ring();
        let without_keys: BTreeSet<_> = live.ring.servers_without_points().collect();
        let mut with_keys = Vec::new();
        for (index, (server, health)) in servers.iter().zip(&live.health).enumerate() {
            if without_keys.contains(&index) {
                continue;
            }
            if health.is_down {
                return Err(ListingFailure::ServerDown(server.address().to_string()));
            }
            with_keys.push((index, &**server));
        }
        Ok(Self {
            ring: live.ring.clone(),
            servers: with_keys,
            timeout: timeout.max(MIN_READ_TIMEOUT),
        })
    }

    pub async fn run(
        self,
        is_wanted: impl Fn(&[u8]) -> bool,
        output: &mut ListingOutput,
    ) -> Result<(), ListingFailure> {
        for &(index, server) in &self.servers {
            if output.is_complete() {
                break;
            }
            let listing = ServerListing {
                server,
                timeout: self.timeout,
                // A key that a get would not look for here is left over from another placement.
                is_wanted: |key: &[u8]| self.ring.server(key) == index && is_wanted(key),
            };
            let mut backlog = ChunkBacklog::new(std::env::temp_dir());
            listing.run(output, &mut backlog).await?;
            output.send_backlog(backlog).await?;
        }
        Ok(())
    }
}

struct ServerListing<'a, F> {
    server: &'a MonitoredServer,
    timeout: Duration,
    is_wanted: F,
}

impl<F: Fn(&[u8]) -> bool> ServerListing<'_, F> {
    async fn run(
        &self,
        output: &mut ListingOutput,
        backlog: &mut ChunkBacklog,
    ) -> Result<(), ListingFailure> {
        let server = self.server;
        let connection = server.open_connection(self.timeout).await;
        let mut connection = connection.map_err(blame(server))?;
        let mut dump = None;
        if output.format() == ListingFormat::Cachedump {
            // Tools ask for each of the 64 classes in turn, and most are empty.
            let class = output.selection().first_class();
            let has_items = has_items_in_class(&mut connection, class).await;
            if !has_items.map_err(blame(server))? {
                return Ok(());
            }
            let read = ClassDump::read(&mut connection, class).await;
            dump = Some(read.map_err(blame(server))?);
        }
        let mut listing = match (KeyListing::start(&mut connection).await, &dump) {
            (Err(ListingError::Refused(_)), Some(dump)) if dump.is_whole() => {
                for (_, item) in dump.iter().filter(|(key, _)| (self.is_wanted)(key)) {
                    output.push(&item.line);
                }
                return output.offer_chunk(backlog).await;
            }
            (started, _) => started.map_err(blame(server))?,
        };
        while !output.is_complete()
            && let Some(lines) = listing.next_lines().await.map_err(blame(server))?
        {
            let converted = self.convert(&lines, dump.as_ref(), output);
            converted.map_err(blame(server))?;
            output.offer_chunk(backlog).await?;
        }
        Ok(())
    }

    /// Adds the wanted keys among the lines of a `metadump` to the output, in its format.
    fn convert(
        &self,
        lines: &[u8],
        dump: Option<&ClassDump>,
        output: &mut ListingOutput,
    ) -> Result<(), ListingError> {
        let (format, selection) = (output.format(), output.selection());
        let mut line = Vec::new();
        for listed in parse_listed(lines) {
            let listed = listed?;
            let is_selected = selection.has_class(listed.number("cls").unwrap_or(0));
            if !is_selected || !format.can_show(&listed.key) || !(self.is_wanted)(&listed.key) {
                continue;
            }
            if format == ListingFormat::Metadump {
                output.push(listed.line);
                continue;
            }
            let mut metadata = listed.metadata();
            // An older release lists no flags, without which an item's size does not give its
            // value's length.
            if let Some(dumped) = dump.and_then(|dump| dump.get(&listed.key))
                && listed.number("flags").is_none()
            {
                metadata.value_length = dumped.value_length;
            }
            line.clear();
            format.write_line(&metadata, &mut line);
            output.push(&line);
        }
        Ok(())
    }
}

fn blame<E: Into<ListingError>>(server: &MonitoredServer) -> impl FnOnce(E) -> ListingFailure {
    |error| ListingFailure::Server(server.address().to_string(), error.into())
}
