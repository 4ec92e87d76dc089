//! Reads a stock server's own `stats cachedump`. That has only the cold part of a slab class, up to
//! 2 MiB, with items that have expired or were flushed. So it stands in for a crawl only if the
//! server has no crawler.

use std::collections::BTreeMap;

use crate::protocol::stats::{figure, lines};
use crate::protocol::{counter, reply};
use crate::stock::connection::StockConnection;
use crate::stock::error::StockError;

/// memcached leaves out the lines that would take its reply past this.
const MAX_REPLY: usize = 2 << 20;
const MAX_REPLY_LINE: usize = 512;

/// A server's reply to `stats cachedump CLASS 0`.
pub struct ClassDump {
    /// By key.
    items: BTreeMap<Vec<u8>, DumpedItem>,
    bytes: usize,
    /// Whether the server has hot and warm lists, which the reply leaves out.
    is_segmented: bool,
}

pub struct DumpedItem {
    pub line: Vec<u8>,
    pub value_length: usize,
}

impl ClassDump {
    pub async fn read(connection: &mut StockConnection, class: u64) -> Result<Self, StockError> {
        let settings = connection.stats("settings").await?;
        let mut dump = Self {
            items: BTreeMap::new(),
            bytes: 0,
            is_segmented: lines(&settings).any(|line| line == ("lru_segmented", "yes")),
        };
        let request = format!("stats cachedump {class} 0\r\n");
        let mut line = connection.ask(request.as_bytes()).await?;
        while line != reply::END {
            dump.bytes += line.len();
            let Some((key, value_length)) = parse_line(&line).filter(|_| dump.bytes <= MAX_REPLY)
            else {
                return Err(StockError::unexpected(&line));
            };
            let key = key.to_vec();
            dump.items.insert(key, DumpedItem { line, value_length });
            line = connection.line().await?;
        }
        Ok(dump)
    }

    /// Whether it is sure to have every item of the class.
    pub fn is_whole(&self) -> bool {
        !self.is_segmented && self.bytes + MAX_REPLY_LINE < MAX_REPLY
    }

    pub fn get(&self, key: &[u8]) -> Option<&DumpedItem> {
        self.items.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &DumpedItem)> {
        self.items.iter().map(|(key, item)| (key.as_slice(), item))
    }
}

/// Whether a crawl for this class could find anything. The count of items misses one that is
/// between two LRU lists, and the count of chunks one that is kept in other classes' chunks.
pub async fn has_items_in_class(
    connection: &mut StockConnection,
    class: u64,
) -> Result<bool, StockError> {
    let chunks = format!("{class}:used_chunks");
    let items = format!("items:{class}:number");
    Ok(figure(&connection.stats("slabs").await?, &chunks) > Some(0)
        || figure(&connection.stats("items").await?, &items) > Some(0))
}

/// The key and the value's length in a line such as `ITEM a [5 b; 0 s]`.
fn parse_line(line: &[u8]) -> Option<(&[u8], usize)> {
    let fields = line.strip_prefix(b"ITEM ")?;
    let bracket = memchr::memmem::rfind(fields, b" [")?;
    let length = counter(&fields[bracket + 2..])?;
    Some((&fields[..bracket], length.try_into().ok()?))
}
