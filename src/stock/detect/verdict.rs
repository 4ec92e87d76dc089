//! What a search found, or why it found nothing.

use std::fmt;

use super::evidence::is_beyond_chance;
use super::sample::{PoolSample, SampleError};
use super::search::{Fit, ListChange, PlacementSearch};
use crate::config::{ServerEntry, StockConfig};
use crate::net::Address;
use crate::placement::ring::{Placement, Server};

/// With more keys unexplained than this, the settings may be only nearly right.
const MAX_LEFTOVER_PERCENT: f64 = 10.0;
/// With this many keys, a partial fit is no longer blamed on the sample.
const AMPLE_KEYS: usize = 200;
/// Made-up keys on which two fits are compared, and how many may differ for both to be as good.
const PROBES: usize = 1000;
const MAX_DIFFERING_PROBES: usize = 5;
/// Of servers or placements in one sentence.
const MAX_NAMED: usize = 5;

#[derive(Debug, thiserror::Error)]
pub enum DetectError {
    #[error(transparent)]
    Sample(#[from] SampleError),
    #[error(
        "the placement cannot be told, since key listing is turned off: memcached's -X and -o \
         no_lru_crawler do that, and a hashmask node lists no keys either"
    )]
    ListingOff,
    #[error("the placement cannot be told, since no server listed a key: the pool is empty")]
    Empty,
    #[error(
        "the placement cannot be told, since every sampled key is on {0}, and the other servers \
         are empty"
    )]
    OneHolder(Address),
    #[error(
        "the placement cannot be told from so few keys ({0}), since a wrong one could explain \
         them by chance"
    )]
    TooFewKeys(usize),
    #[error(
        "no placement fits: none explains two thirds of the {0} sampled keys, and more than \
         chance would. Check that the list has every server of one pool and no other, with the \
         names and weights that its clients give them"
    )]
    NothingFits(usize),
}

/// The settings that explain where a pool's keys are.
#[derive(Debug)]
pub struct Detection {
    pub placement: Placement,
    /// As the clients have them, which may be in another order or under other names than were given.
    pub servers: Vec<(Address, Server)>,
    pub sampled: usize,
    pub explained: usize,
    /// Sentences on what was changed in the list, and what else would do.
    pub remarks: Vec<String>,
    /// Sentences on what the sample leaves in doubt.
    pub warnings: Vec<String>,
}

impl Detection {
    /// The servers, as `--servers` takes them.
    pub fn list(&self) -> Vec<String> {
        let servers = self.servers.iter().cloned();
        let entries = servers.map(|(address, server)| ServerEntry::Fixed(address, server));
        entries.map(|entry| entry.to_string()).collect()
    }

    /// Rounded down, so that 100 means every key.
    fn percent(&self) -> f64 {
        match self.sampled {
            0 => 100.0,
            sampled => (1000 * self.explained / sampled) as f64 / 10.0,
        }
    }
}

impl fmt::Display for Detection {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{} explains {}% of the sampled keys ({} of {}).",
            self.placement,
            self.percent(),
            self.explained,
            self.sampled
        )
    }
}

/// The verdict on a sample that no search could learn from.
pub fn without_search(
    pool: &StockConfig,
    search: &PlacementSearch,
) -> Option<Result<Detection, DetectError>> {
    let sample = search.sample();
    if sample.servers().count() == 1 {
        let members = pool.members().iter().cloned();
        return Some(Ok(Detection {
            placement: *pool.placement(),
            servers: pool.addresses.iter().cloned().zip(members).collect(),
            sampled: sample.keys.len(),
            explained: sample.keys.len(),
            remarks: Vec::new(),
            warnings: vec![
                "The list has only one server, so placements cannot be told apart: all put every \
                 key there."
                    .to_owned(),
            ],
        }));
    }
    let is_some_listing_off = sample.counts.contains(&None);
    let error = match sample.holders().collect::<Vec<_>>()[..] {
        [] if is_some_listing_off => DetectError::ListingOff,
        [] => DetectError::Empty,
        [only] if !is_some_listing_off => DetectError::OneHolder(pool.addresses[only].clone()),
        _ => return None,
    };
    Some(Err(error))
}

pub fn after_search(
    pool: &StockConfig,
    search: &PlacementSearch,
) -> Result<Detection, DetectError> {
    let sample = search.sample();
    let sampled = sample.keys.len();
    let best = search.best();
    let Some((fit, equals)) = best.split_first() else {
        return Err(DetectError::NothingFits(sampled));
    };
    let members = fit.ring.spec().servers().iter().cloned();
    let addresses = fit.origins.iter().map(|&each| pool.addresses[each].clone());
    let mut detection = Detection {
        placement: *fit.placement(),
        servers: addresses.zip(members).collect(),
        sampled,
        explained: fit.explained,
        remarks: changes(pool, fit),
        warnings: Vec::new(),
    };
    let unexplained = 100.0 - detection.percent();
    if !is_beyond_chance(fit, sample) {
        if fit.explained < sampled && sampled >= AMPLE_KEYS {
            return Err(DetectError::NothingFits(sampled));
        }
        return Err(DetectError::TooFewKeys(sampled));
    }
    if unexplained > MAX_LEFTOVER_PERCENT {
        detection.warnings.push(format!(
            "{unexplained:.0}% of the sampled keys are elsewhere. They are leftovers if the pool \
             has changed lately. If not, the list lacks a weight or a name, or has a server too many."
        ));
    }
    detection.warnings.extend(unconfirmed(pool, sample));
    compare_with_equals(&mut detection, fit, equals, sample);
    Ok(detection)
}

fn changes(pool: &StockConfig, fit: &Fit) -> Vec<String> {
    let given = fit.origins.iter().map(|&origin| &pool.members()[origin]);
    let pairs = given.zip(fit.ring.spec().servers());
    let is_renamed = pairs.clone().any(|(old, new)| old.name != new.name);
    let has_lost_weights = pairs.clone().any(|(old, new)| old.weight != new.weight);
    let is_numbered = fit.change == ListChange::Numbered;
    let changes = [
        (
            fit.change == ListChange::Reordered,
            "The clients list the servers in another order than was given.",
        ),
        (
            is_numbered,
            "The clients sort the servers by names that were not found, so these have made-up names \
             that sort the same way.",
        ),
        (
            is_renamed && !is_numbered,
            "The clients spell the servers in another way than was given. A server's name is the \
             text that they use for it.",
        ),
        (
            has_lost_weights,
            "The weights that were given have no effect.",
        ),
    ];
    let made = changes.into_iter().filter(|(is_made, _)| *is_made);
    made.map(|(_, text)| text.to_owned()).collect()
}

fn unconfirmed(pool: &StockConfig, sample: &PoolSample) -> impl Iterator<Item = String> {
    let causes = [(None, "Key listing is off"), (Some(0), "No key was found")];
    causes.into_iter().filter_map(|(count, cause)| {
        let servers = sample
            .servers()
            .filter(|&each| sample.counts[each] == count);
        let named = some_of(
            servers
                .map(|each| pool.addresses[each].to_string())
                .collect(),
        )?;
        Some(format!(
            "{cause} on {named}, so the sample does not confirm the name, weight or place in the \
             list of every server."
        ))
    })
}

/// Of the fits that explain as many keys, some place every key alike, and the rest are rivals.
fn compare_with_equals(detection: &mut Detection, fit: &Fit, equals: &[&Fit], sample: &PoolSample) {
    let sampled = sample.keys.iter().cycle().zip(0..PROBES);
    let probes: Vec<(Vec<u8>, usize)> = sampled
        .map(|(found, number)| {
            let number = number.to_string().into_bytes();
            let key = [&number[..], &found.key, &number].concat();
            let server = fit.server(&key, sample);
            (key, server)
        })
        .collect();
    let mut alike = Vec::new();
    let mut rivals = Vec::new();
    for other in equals {
        let mut differing = probes
            .iter()
            .filter(|(key, server)| other.server(key, sample) != *server);
        let is_same_placement = other.placement() == fit.placement();
        if differing.nth(MAX_DIFFERING_PROBES).is_some() {
            rivals.push(match is_same_placement {
                true => "another order or spelling of the list".to_owned(),
                false => other.placement().to_string(),
            });
        } else if other.placement().distribution != fit.placement().distribution
            && other.change <= fit.change
        {
            alike.push(other.placement().to_string());
        }
    }
    detection
        .remarks
        .extend(some_of(alike).map(|named| format!("On these servers, {named} would do as well.")));
    detection.warnings.extend(some_of(rivals).map(|named| {
        format!("The sample cannot tell this from {named}, which would put other keys elsewhere.")
    }));
}

/// The first few, without repeats. `None` if there are none.
fn some_of(all: Vec<String>) -> Option<String> {
    let mut distinct = Vec::new();
    for each in all {
        if !distinct.contains(&each) {
            distinct.push(each);
        }
    }
    let named = distinct[..distinct.len().min(MAX_NAMED)].join("; ");
    match distinct.len() {
        0 => None,
        1..=MAX_NAMED => Some(named),
        count => Some(format!("{named} and {} more", count - MAX_NAMED)),
    }
}
