//! Lists the keys of a stock server, with `lru_crawler metadump`.

use std::time::Duration;

use percent_encoding::percent_decode;
use tokio::time::{Instant, sleep};

use super::connection::StockConnection;
use super::error::{StockError, UnexpectedReply};
use crate::protocol::{MAX_KEY, reply};

/// A server has one crawler, which may be busy with other work.
const BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(250);
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum ListingError {
    #[error(transparent)]
    Request(#[from] StockError),
    #[error("it does not list its keys with lru_crawler metadump: {0}")]
    Refused(UnexpectedReply),
}

/// A listing in progress. A slow reader stalls the server's crawler, so read to the end before
/// acting on the keys.
pub struct KeyListing<'a> {
    connection: &'a mut StockConnection,
    /// The line that showed that the listing had started, until `next_key` takes it.
    first_line: Option<Vec<u8>>,
}

impl<'a> KeyListing<'a> {
    /// Asks for a walk of the hash table, which misses no key. Older releases have only a walk of
    /// the LRU lists, which can miss keys that are in use.
    pub async fn start(connection: &'a mut StockConnection) -> Result<Self, ListingError> {
        let deadline = Instant::now() + BUSY_TIMEOUT;
        let mut walk = "hash";
        let first_line = loop {
            let request = format!("lru_crawler metadump {walk}\r\n");
            let mut line = connection.ask(request.as_bytes()).await?;
            // Newer releases open the listing with `OK`.
            if line == reply::OK {
                line = connection.line().await?;
            }
            let is_busy = line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked");
            if is_busy && Instant::now() < deadline {
                sleep(BUSY_RETRY_INTERVAL).await;
            } else if line.starts_with(b"BADCLASS") && walk == "hash" {
                walk = "all";
            } else if line.starts_with(b"NOTSTARTED") {
                // The server has no items to crawl.
                break reply::END.to_vec();
            } else if line.starts_with(b"key=") || line == reply::END {
                break line;
            } else {
                return Err(ListingError::Refused(UnexpectedReply::new(&line)));
            }
        };
        Ok(Self {
            connection,
            first_line: Some(first_line),
        })
    }

    /// `None` at the end of the listing, after which the connection can take other requests.
    pub async fn next_key(&mut self) -> Result<Option<Vec<u8>>, ListingError> {
        let line = match self.first_line.take() {
            Some(line) => line,
            None => self.connection.line().await?,
        };
        if line == reply::END {
            return Ok(None);
        }
        match parse_key(&line) {
            Some(key) => Ok(Some(key)),
            None => Err(StockError::unexpected(&line).into()),
        }
    }
}

/// The key in a line such as `key=a%20b exp=-1 ...`.
fn parse_key(line: &[u8]) -> Option<Vec<u8>> {
    let encoded = line
        .strip_prefix(b"key=")?
        .split(u8::is_ascii_whitespace)
        .next()?;
    let key: Vec<u8> = percent_decode(encoded).collect();
    // The decoder passes a malformed escape through, which would name the wrong key. A sound one
    // saves two bytes.
    let escapes = memchr::memchr_iter(b'%', encoded).count();
    let is_well_formed = key.len() + 2 * escapes == encoded.len();
    (is_well_formed && (1..=MAX_KEY).contains(&key.len())).then_some(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listed_key_is_decoded_and_a_malformed_one_is_not() {
        assert_eq!(
            parse_key(b"key=a%20b%2525%ff+ exp=-1\n").unwrap(),
            b"a b%25\xff+"
        );
        assert_eq!(parse_key(b"key=a\r\n").unwrap(), b"a");
        let too_long = format!("key={}\n", "k".repeat(MAX_KEY + 1));
        for line in [
            "key= exp=1\n",
            "key=a%2 0\n",
            "key=%zz\n",
            "key=%%20\n",
            "a\n",
            &too_long,
        ] {
            assert_eq!(parse_key(line.as_bytes()), None, "{line}");
        }
    }
}
