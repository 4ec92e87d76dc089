//! Lists the keys of a stock server, with `lru_crawler metadump`.

mod cachedump;

pub use cachedump::{ClassDump, has_items_in_class};

use std::borrow::Cow;
use std::time::Duration;

use percent_encoding::percent_decode;
use tokio::time::{Instant, sleep};

use super::connection::StockConnection;
use super::error::{StockError, UnexpectedReply};
use crate::protocol::listing::ItemMetadata;
use crate::protocol::stats::figure;
use crate::protocol::{MAX_KEY, MAX_LINE, counter, item_size, reply};

/// A server has one crawler, which may be busy with other work. It is also busy for a moment after
/// each listing, so the first retry comes soon.
const MIN_BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(5);
const MAX_BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(250);
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);
/// About how much of a listing is returned at a time.
const CHUNK_SIZE: usize = 256 << 10;
/// A server with CAS turned off saves this much of each item's size.
const CAS_SIZE: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum ListingError {
    #[error(transparent)]
    Request(#[from] StockError),
    #[error("its crawler is busy with other work")]
    Busy,
    #[error("it does not list its keys with lru_crawler metadump: {0}")]
    Refused(UnexpectedReply),
}

/// A listing in progress. A slow reader stalls the server's crawler, so read to the end before
/// acting on the keys.
pub struct KeyListing<'a> {
    connection: &'a mut StockConnection,
    /// What has been read and not yet returned. `None` once the listing has ended.
    unreturned: Option<Vec<u8>>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct ListedKey<'a> {
    pub key: Cow<'a, [u8]>,
    /// Of the item, as [`crate::protocol::item_size`] counts it. 0 if the server did not say.
    pub size: u64,
    /// As the server sent it.
    pub line: &'a [u8],
}

impl ListedKey<'_> {
    /// A field of the line that is a number. An item that never expires has no `exp`.
    pub fn number(&self, name: &str) -> Option<u64> {
        field(self.line, name).and_then(counter)
    }

    /// If the line has no `flags` they are taken for 0, and the value's length is then 4 too high
    /// for an item that has some.
    pub fn metadata(&self) -> ItemMetadata<'_> {
        let number = |name| self.number(name).unwrap_or(0);
        let (cas, flags) = (number("cas"), number("flags") as u32);
        let overhead = item_size(self.key.len(), flags, 0) - if cas == 0 { CAS_SIZE } else { 0 };
        ItemMetadata {
            key: &self.key,
            is_base64: false,
            expires: self.number("exp"),
            accessed: number("la"),
            cas,
            was_fetched: field(self.line, "fetch") == Some(b"yes"),
            class: number("cls"),
            flags,
            value_length: (self.size as usize).saturating_sub(overhead),
        }
    }
}

impl<'a> KeyListing<'a> {
    /// As [`Self::try_start`], but waits a while for a busy crawler.
    pub async fn start(connection: &'a mut StockConnection) -> Result<Self, ListingError> {
        let deadline = Instant::now() + BUSY_TIMEOUT;
        let mut interval = MIN_BUSY_RETRY_INTERVAL;
        loop {
            match first_line(connection).await {
                Err(ListingError::Busy) if Instant::now() < deadline => {
                    sleep(interval).await;
                    interval = MAX_BUSY_RETRY_INTERVAL.min(2 * interval);
                }
                line => return Ok(Self::after(line?, connection)),
            }
        }
    }

    /// Asks for a walk of the hash table, which misses no key. Older releases have only a walk of
    /// the LRU lists, which can miss keys that are in use.
    pub async fn try_start(connection: &'a mut StockConnection) -> Result<Self, ListingError> {
        Ok(Self::after(first_line(connection).await?, connection))
    }

    fn after(first_line: Vec<u8>, connection: &'a mut StockConnection) -> Self {
        Self {
            connection,
            unreturned: Some(first_line),
        }
    }

    /// Some whole lines, for [`parse_listed`]. `None` at the end of the listing, after which the
    /// connection can take other requests.
    pub async fn next_lines(&mut self) -> Result<Option<Vec<u8>>, ListingError> {
        let Some(mut lines) = self.unreturned.take() else {
            return Ok(None);
        };
        lines.reserve(CHUNK_SIZE + MAX_LINE);
        let line_start = |lines: &[u8]| memchr::memrchr(b'\n', lines).map_or(0, |feed| feed + 1);
        loop {
            let end = line_start(&lines);
            let last = line_start(&lines[..end.saturating_sub(1)]);
            let last_line = &lines[last..end];
            if last_line == reply::END {
                lines.truncate(last);
                return Ok(Some(lines));
            }
            if end > 0 && !last_line.starts_with(b"key=") {
                return Err(StockError::unexpected(last_line).into());
            }
            if lines.len() - end >= MAX_LINE {
                return Err(StockError::unexpected(&lines[end..]).into());
            }
            if lines.len() >= CHUNK_SIZE {
                self.unreturned = Some(lines.split_off(end));
                return Ok(Some(lines));
            }
            self.connection.read_more(&mut lines).await?;
        }
    }
}

/// Asks once for a listing, and returns the line that shows that it has begun.
async fn first_line(connection: &mut StockConnection) -> Result<Vec<u8>, ListingError> {
    if is_listing_for_another(connection).await? {
        return Err(ListingError::Busy);
    }
    let mut line = Vec::new();
    for walk in ["hash", "all"] {
        let request = format!("lru_crawler metadump {walk}\r\n");
        line = connection.ask(request.as_bytes()).await?;
        // Newer releases open the listing with `OK`.
        if line == reply::OK {
            line = connection.line().await?;
        }
        if !line.starts_with(b"BADCLASS") {
            break;
        }
    }
    if line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked") {
        Err(ListingError::Busy)
    } else if line.starts_with(b"NOTSTARTED") {
        // The server has no items to crawl.
        Ok(reply::END.to_vec())
    } else if line.starts_with(b"key=") || line == reply::END {
        Ok(line)
    } else {
        Err(ListingError::Refused(UnexpectedReply::new(&line)))
    }
}

/// A crawler keeps its lock while it waits for a slow reader. A request for another listing then
/// gets no answer, and blocks one of the server's threads, with all of that thread's clients. So no
/// such request is made while another client may be reading a listing.
async fn is_listing_for_another(connection: &mut StockConnection) -> Result<bool, StockError> {
    match connection.stats("").await {
        Ok(general) if figure(&general, "lru_crawler_running") == Some(1) => {}
        Ok(_) | Err(StockError::Refused(_)) => return Ok(false),
        Err(error) => return Err(error),
    }
    // The crawler's own search for expired items has no reader, and gives way when it is asked to.
    let mut has_reader = false;
    let mut line = connection.ask(b"stats conns\r\n").await?;
    while line.starts_with(b"STAT ") {
        has_reader |= line.ends_with(b":state conn_watch\r\n");
        line = connection.line().await?;
    }
    Ok(has_reader)
}

/// The keys in a result of [`KeyListing::next_lines`].
pub fn parse_listed(lines: &[u8]) -> impl Iterator<Item = Result<ListedKey<'_>, ListingError>> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', lines).map(move |feed| {
        let line = &lines[start..=feed];
        start = feed + 1;
        parse_line(line).ok_or_else(|| StockError::unexpected(line).into())
    })
}

/// Reads a line such as `key=a%20b exp=-1 size=68`.
fn parse_line(line: &[u8]) -> Option<ListedKey<'_>> {
    let fields = line.strip_prefix(b"key=")?.trim_ascii_end();
    let encoded = &fields[..memchr::memchr(b' ', fields).unwrap_or(fields.len())];
    let escapes = memchr::memchr_iter(b'%', encoded).count();
    let key: Cow<[u8]> = match escapes {
        0 => encoded.into(),
        _ => percent_decode(encoded).into(),
    };
    // The decoder passes a malformed escape through, which would name the wrong key. A sound one
    // saves two bytes.
    if key.len() + 2 * escapes != encoded.len() || !(1..=MAX_KEY).contains(&key.len()) {
        return None;
    }
    let size = field(line, "size").and_then(counter).unwrap_or(0);
    Some(ListedKey { key, size, line })
}

/// Looks from the end of the line, since the key is at its start and can be long.
fn field<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut last_first = line.trim_ascii_end().rsplit(|byte| *byte == b' ');
    last_first.find_map(|field| field.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lines are memcached 1.6.45's, for values of one byte.
    #[test]
    fn a_values_length_follows_from_its_items_size() {
        for (line, expires) in [
            (
                "key=a%3Ab exp=9 la=7 cas=2 fetch=no cls=1 size=67 flags=5 \n",
                Some(9),
            ),
            (
                "key=abc exp=-1 la=7 cas=3 fetch=no cls=1 size=63 flags=0 \n",
                None,
            ),
            (
                "key=abc exp=-1 la=7 cas=0 fetch=no cls=1 size=55 flags=0 \n",
                None,
            ),
        ] {
            let listed = parse_line(line.as_bytes()).unwrap();
            let metadata = listed.metadata();
            assert_eq!((metadata.value_length, metadata.expires), (1, expires));
        }
    }

    #[test]
    fn a_listed_key_is_decoded_and_a_malformed_one_is_not() {
        let listed = parse_line(b"key=a%20b%2525%ff+ exp=-1 size=68 flags=0\n").unwrap();
        assert_eq!((&*listed.key, listed.size), (&b"a b%25\xff+"[..], 68));
        assert_eq!(*parse_line(b"key=a\r\n").unwrap().key, *b"a");
        let too_long = format!("key={}\n", "k".repeat(MAX_KEY + 1));
        for line in [
            "key= exp=1\n",
            "key=a%2 0\n",
            "key=%zz\n",
            "key=%%20\n",
            "a\n",
            &too_long,
        ] {
            assert_eq!(parse_line(line.as_bytes()), None, "{line}");
        }
    }
}
