//! Finds the placement that explains where a live pool keeps its keys.
//!
//! | file | job |
//! |---|---|
//! | `stated` | what the operator has said, and is not searched for |
//! | `sample` | reads some keys of each server, and changes nothing |
//! | `spellings` | other ways in which clients may have written the servers, from DNS |
//! | `search` | tries every distribution, hash and hash tag on a list of servers |
//! | `order` | works out the order of the list, where only that places keys |
//! | `evidence` | whether a fit could be chance |
//! | `verdict` | what was found, or why nothing was |
//! | `config_file` | writes what was found as a proxy's config |

mod config_file;
mod evidence;
mod order;
mod sample;
mod search;
mod spellings;
mod stated;
#[cfg(test)]
mod tests;
mod verdict;

use std::time::Duration;

pub use self::config_file::DetectedConfig;
use self::sample::PoolSample;
use self::search::PlacementSearch;
pub use self::stated::{FixedSettings, StatedPlacement};
pub use self::verdict::{DetectError, Detection};
use crate::config::StockConfig;
use crate::runtime::offload;

/// What a command that detects a placement and then acts on it has to tell on the way.
pub enum DetectEvent<'a> {
    /// This server's crawler has to be waited for.
    Busy(&'a str),
    Detected(&'a Detection),
    Warning(&'a str),
}

/// Samples the pool's servers. Among placements that explain the keys equally well, the pool's own
/// is preferred.
///
/// A server's crawler is waited for up to `busy_timeout`, and `on_busy` is told of it meanwhile.
pub async fn detect(
    pool: &StockConfig,
    fixed: FixedSettings,
    busy_timeout: Duration,
    on_busy: impl FnMut(&str),
) -> Result<Detection, DetectError> {
    let sample = PoolSample::take(pool, busy_timeout, on_busy).await?;
    let mut search = PlacementSearch::new(pool.ring_spec().clone(), fixed, sample);
    if let Some(settled) = verdict::without_search(pool, &search) {
        return settled;
    }
    search = offload::run(move || search.try_as_listed()).await;
    if !search.has_explained_every_key() {
        let spellings = spellings::look_up(pool).await;
        search = offload::run(move || search.try_spellings(&spellings)).await;
    }
    let pool = pool.clone();
    offload::run(move || verdict::after_search(&pool, &search)).await
}
