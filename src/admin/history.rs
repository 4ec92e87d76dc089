//! The recent changes of the map that this process acts on, for the status page and `/api/changes`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Serialize, Serializer};
use tokio::time::sleep;

use super::process::ObservedProcess;
use crate::placement::{Bucket, Primaries};
use crate::runtime::offload;

const MAX_CHANGES: usize = 100;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Moves to one node that are at most this far apart count as one change, so that a rebalance does
/// not fill the history.
const MAX_PAUSE: Duration = Duration::from_secs(5);
/// Short, since changes that come before the first map is seen are missed.
const FIRST_MAP_POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "change", rename_all = "snake_case")]
enum MapChange {
    Joined {
        node: String,
    },
    Left {
        node: String,
    },
    /// `bucket` is the first of the `buckets` that were split.
    Split {
        bucket: Bucket,
        buckets: usize,
    },
    /// `bucket` is the first of the `buckets` that `node` became the primary of.
    Moved {
        bucket: Bucket,
        buckets: usize,
        node: Option<String>,
    },
    /// Another cluster took the place of the earlier one, as after `recover`.
    Founded {
        cluster: String,
    },
    /// An import entered a phase, or with `None` it ended.
    Import {
        phase: Option<&'static str>,
    },
}

#[derive(Clone, Debug, Serialize)]
pub struct HistoryEntry {
    #[serde(serialize_with = "rfc3339")]
    time: SystemTime,
    /// The first version of the map that was seen to have all of the change.
    version: u64,
    #[serde(flatten)]
    change: MapChange,
}

fn rfc3339<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_seconds(*time))
}

/// Newest first.
#[derive(Default)]
pub struct MapHistory(Mutex<VecDeque<HistoryEntry>>);

impl MapHistory {
    pub fn newest_first(&self) -> Vec<HistoryEntry> {
        self.0.lock().iter().cloned().collect()
    }

    fn record(&self, old: &dyn Primaries, new: &dyn Primaries, time: SystemTime) {
        self.add(differences(old, new), new, time);
    }

    fn add(&self, changes: Vec<MapChange>, map: &dyn Primaries, time: SystemTime) {
        let (_, version) = map.version();
        let mut entries = self.0.lock();
        for mut change in changes {
            if let MapChange::Moved {
                bucket,
                buckets,
                node,
            } = &mut change
                && let Some((first, earlier)) = take_recent_move(&mut entries, node, time)
            {
                *bucket = first;
                *buckets += earlier;
            }
            entries.push_front(HistoryEntry {
                time,
                version,
                change,
            });
        }
        entries.truncate(MAX_CHANGES);
    }
}

/// Removes the recent move to `target` that a new move would continue, and returns its first bucket
/// and its count. Any change other than a move ends the search.
fn take_recent_move(
    entries: &mut VecDeque<HistoryEntry>,
    target: &Option<String>,
    now: SystemTime,
) -> Option<(Bucket, usize)> {
    for (index, entry) in entries.iter().enumerate() {
        let is_recent = now
            .duration_since(entry.time)
            .is_ok_and(|pause| pause <= MAX_PAUSE);
        match entry.change {
            MapChange::Moved {
                bucket,
                buckets,
                ref node,
            } if is_recent && node == target => {
                entries.remove(index);
                return Some((bucket, buckets));
            }
            MapChange::Moved { .. } if is_recent => {}
            _ => break,
        }
    }
    None
}

/// Records the changes of the service's map. It runs from start-up, so that there is a history
/// before anyone asks, and makes no call to the cluster.
pub async fn follow_map(history: Arc<MapHistory>, process: Arc<ObservedProcess>) {
    let service = &process.service;
    let mut seen: Option<Arc<dyn Primaries>> = None;
    let mut seen_phase = None;
    loop {
        if let Some(new) = service.primaries()
            && let Some(old) = seen.replace(new.clone())
            && old.version() != new.version()
        {
            let history = history.clone();
            // A comparison visits every bucket.
            offload::run(move || history.record(&*old, &*new, SystemTime::now())).await;
        }
        // Proxies know nothing of an import, so this asks the nodes even where there is a proxy.
        if let Some(map) = process.node_map() {
            let phase = map.import_phase();
            if seen_phase.replace(phase).is_some_and(|old| old != phase) {
                history.add(vec![MapChange::Import { phase }], &*map, SystemTime::now());
            }
        }
        let awaits_first_map = seen.is_none() && !service.cluster_nodes().is_empty();
        let interval = if awaits_first_map {
            FIRST_MAP_POLL_INTERVAL
        } else {
            POLL_INTERVAL
        };
        sleep(interval).await;
    }
}

/// In the order in which they would have happened: joins, splits, moves, departures.
fn differences(old: &dyn Primaries, new: &dyn Primaries) -> Vec<MapChange> {
    let (old_cluster, _) = old.version();
    let (cluster, _) = new.version();
    if cluster != old_cluster {
        let cluster = cluster.to_string();
        return vec![MapChange::Founded { cluster }];
    }
    let old_nodes = BTreeSet::from_iter(old.nodes());
    let new_nodes = BTreeSet::from_iter(new.nodes());
    let mut changes = Vec::new();
    for &node in new_nodes.difference(&old_nodes) {
        changes.push(MapChange::Joined {
            node: node.to_owned(),
        });
    }
    changes.extend(bucket_differences(old, new));
    for &node in old_nodes.difference(&new_nodes) {
        changes.push(MapChange::Left {
            node: node.to_owned(),
        });
    }
    changes
}

/// One change for all splits, and then one for each node that became a primary.
fn bucket_differences(old: &dyn Primaries, new: &dyn Primaries) -> Vec<MapChange> {
    let old_primaries: BTreeMap<Bucket, Option<&str>> = old.buckets().into_iter().collect();
    let mut split = BTreeSet::new();
    let mut moved: BTreeMap<Option<&str>, Vec<Bucket>> = BTreeMap::new();
    for (bucket, primary) in new.buckets() {
        let Some((origin, old_primary)) = bucket
            .lineage()
            .find_map(|ancestor| old_primaries.get_key_value(&ancestor))
        else {
            continue;
        };
        if *origin != bucket {
            split.insert(*origin);
        }
        if *old_primary != primary {
            moved.entry(primary).or_default().push(bucket);
        }
    }
    let mut changes = Vec::new();
    if let Some(&bucket) = split.first() {
        changes.push(MapChange::Split {
            bucket,
            buckets: split.len(),
        });
    }
    for (node, buckets) in moved {
        changes.push(MapChange::Moved {
            bucket: buckets[0],
            buckets: buckets.len(),
            node: node.map(str::to_owned),
        });
    }
    changes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::ClusterId;

    #[derive(Clone)]
    struct FakeMap {
        version: (ClusterId, u64),
        nodes: Vec<&'static str>,
        buckets: Vec<(Bucket, Option<&'static str>)>,
    }

    impl Primaries for FakeMap {
        fn version(&self) -> (ClusterId, u64) {
            self.version
        }

        fn nodes(&self) -> Vec<&str> {
            self.nodes.clone()
        }

        fn buckets(&self) -> Vec<(Bucket, Option<&str>)> {
            self.buckets.clone()
        }
    }

    fn all_on(node: &'static str, version: u64) -> FakeMap {
        let buckets = Bucket::all(16).map(|bucket| (bucket, Some(node))).collect();
        FakeMap {
            version: (ClusterId(1), version),
            nodes: vec!["a", "b"],
            buckets,
        }
    }

    #[test]
    fn a_child_has_moved_only_if_its_primary_is_not_its_parents() {
        let old = all_on("a", 1);
        let mut new = FakeMap {
            nodes: vec!["a", "c"],
            ..all_on("a", 2)
        };
        let (parent, _) = new.buckets.remove(0);
        new.buckets
            .extend(parent.children().unwrap().map(|child| (child, Some("a"))));
        let (child, primary) = new.buckets.last_mut().unwrap();
        *primary = Some("c");
        let expected = [
            MapChange::Joined {
                node: "c".to_owned(),
            },
            MapChange::Split {
                bucket: parent,
                buckets: 1,
            },
            MapChange::Moved {
                bucket: *child,
                buckets: 1,
                node: Some("c".to_owned()),
            },
            MapChange::Left {
                node: "b".to_owned(),
            },
        ];
        assert_eq!(differences(&old, &new), expected);
        assert_eq!(differences(&new, &new), []);
    }

    #[test]
    fn another_clusters_map_is_not_compared_bucket_by_bucket() {
        let new = FakeMap {
            version: (ClusterId(2), 1),
            ..all_on("b", 1)
        };
        assert_eq!(
            differences(&all_on("a", 9), &new),
            [MapChange::Founded {
                cluster: ClusterId(2).to_string()
            }]
        );
    }

    fn move_all(history: &MapHistory, node: &'static str, second: u64) {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        history.record(&all_on("a", 0), &all_on(node, second), time);
    }

    #[test]
    fn only_the_newest_changes_are_kept() {
        let history = MapHistory::default();
        for minute in 1..=150 {
            move_all(&history, "b", 60 * minute);
        }
        let minutes = history
            .newest_first()
            .into_iter()
            .map(|entry| entry.version / 60);
        assert!(minutes.eq((51..=150).rev()));
    }

    #[test]
    fn a_long_rebalance_is_one_change_for_each_node() {
        let history = MapHistory::default();
        for second in 0..200 {
            move_all(&history, ["b", "c"][second as usize % 2], second);
        }
        let changes: Vec<MapChange> = history
            .newest_first()
            .into_iter()
            .map(|entry| entry.change)
            .collect();
        let bucket = Bucket::new(16, 0).unwrap();
        assert_eq!(
            changes,
            ["c", "b"].map(|node| MapChange::Moved {
                bucket,
                buckets: 1600,
                node: Some(node.into())
            })
        );
    }
}
