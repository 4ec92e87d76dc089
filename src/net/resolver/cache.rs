//! The host names that the process has used.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::name::HostName;
use crate::runtime::clock::{self, Moment};

/// Past this many names, the least recently used is forgotten, unless it is being watched or looked
/// up.
const MAX_NAMES: usize = 16_384;

struct CachedName {
    name: Arc<HostName>,
    last_used: Moment,
}

static NAMES: LazyLock<Mutex<HashMap<String, CachedName>>> = LazyLock::new(Mutex::default);

pub fn get(host: &str) -> Arc<HostName> {
    let mut names = NAMES.lock();
    let now = clock::now();
    if names.len() >= MAX_NAMES && !names.contains_key(host) {
        evict_one(&mut names);
    }
    let cached = names.entry(host.to_owned()).or_insert_with(|| CachedName {
        name: Arc::new(HostName::new(host)),
        last_used: now,
    });
    cached.last_used = now;
    cached.name.clone()
}

fn evict_one(names: &mut HashMap<String, CachedName>) {
    let oldest = names
        .iter()
        .filter(|(_, cached)| Arc::strong_count(&cached.name) == 1)
        .min_by_key(|(_, cached)| cached.last_used);
    if let Some((host, _)) = oldest {
        names.remove(&host.clone());
    }
}
