//! Reads the old servers' listings before an import: a sample of each, to judge the placement by,
//! and all of one that may hold an item too large for the nodes.

use std::sync::Arc;
use std::time::Duration;

use crate::placement::ring::{FoundKey, Placement};
use crate::runtime::offload;
use crate::stock::{
    ConnectError, KeyListing, KeySurvey, ListingError, OpenPool, ScrubCounts, canonical_indexes,
    parse_listed,
};

const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum SurveyError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Listing(#[from] ListingError),
}

/// An item that is over the nodes' limit.
pub struct OversizedItem {
    pub key: Vec<u8>,
    pub size: u64,
}

/// The sampled keys are not where the placement says.
#[derive(Debug)]
pub struct Misplacement {
    pub counts: ScrubCounts,
    /// A placement that does put them there.
    pub fitting: Option<Placement>,
}

pub struct PoolSurvey {
    pool: Arc<OpenPool>,
    /// For each server, the first in the list that is the same machine and port.
    canonical: Vec<usize>,
    keys: KeySurvey,
}

impl PoolSurvey {
    pub async fn new(pool: Arc<OpenPool>) -> Self {
        Self {
            canonical: canonical_indexes(&pool).await,
            pool,
            keys: KeySurvey::default(),
        }
    }

    /// A server that is listed twice comes once.
    pub fn servers(&self) -> Vec<usize> {
        let all = 0..self.canonical.len();
        all.filter(|&server| self.canonical[server] == server)
            .collect()
    }

    /// Samples the start of the server's listing, which is in the order of the server's own hash.
    /// With `max_item`, goes on through the rest until it finds an item over that size.
    pub async fn add(
        &mut self,
        server: usize,
        max_item: Option<u64>,
    ) -> Result<Option<OversizedItem>, SurveyError> {
        let (mut connection, _) = self.pool.connect(server, REPLY_TIMEOUT).await?;
        let mut listing = KeyListing::try_start(&mut connection).await?;
        let mut next = listing.next_lines().await?;
        self.sample(server, next.as_deref().unwrap_or_default())?;
        let Some(max_item) = max_item else {
            return Ok(None);
        };
        while let Some(lines) = next {
            if let Some(item) = offload::run(move || find_oversized(&lines, max_item)).await? {
                return Ok(Some(item));
            }
            next = listing.next_lines().await?;
        }
        Ok(None)
    }

    fn sample(&mut self, server: usize, lines: &[u8]) -> Result<(), ListingError> {
        let mut counts = ScrubCounts::default();
        for listed in parse_listed(lines) {
            let key = listed?.key.into_owned();
            counts.listed += 1;
            counts.strays += u64::from(self.canonical[self.pool.ring().server(&key)] != server);
            self.keys.sample(FoundKey { server, key }, counts.listed);
        }
        self.keys.add_server(counts);
        Ok(())
    }

    /// Tries other placements on the sample, which takes long.
    pub async fn misplacement(self) -> Option<Misplacement> {
        offload::run(move || {
            let is_same_server = |chosen: usize, found: usize| self.canonical[chosen] == found;
            let suspicion = self
                .keys
                .suspicion(self.pool.ring().spec(), is_same_server)?;
            Some(Misplacement {
                counts: self.keys.totals(),
                fitting: suspicion.fitting(),
            })
        })
        .await
    }

    /// Of the keys that have been sampled.
    pub fn totals(&self) -> ScrubCounts {
        self.keys.totals()
    }
}

fn find_oversized(lines: &[u8], max_item: u64) -> Result<Option<OversizedItem>, ListingError> {
    for listed in parse_listed(lines) {
        let listed = listed?;
        if listed.size > max_item {
            return Ok(Some(OversizedItem {
                key: listed.key.into_owned(),
                size: listed.size,
            }));
        }
    }
    Ok(None)
}
