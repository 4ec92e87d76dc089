//! The recent changes of the map that this process acts on, for the status page and `/api/changes`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Serialize, Serializer};
use tokio::time::sleep;

use super::Port;
use crate::placement::{Bucket, Primaries};
use crate::runtime::offload;

const MAX_CHANGES: usize = 100;
const PERIOD: Duration = Duration::from_secs(1);
/// Moves to one node with no longer a pause between them are one change, so that a rebalance does not fill the history.
const MAX_PAUSE: Duration = Duration::from_secs(5);
/// Shorter, since changes before the first map that is seen are missed.
const FIRST_MAP_POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "change", rename_all = "snake_case")]
enum Change {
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
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Entry {
    #[serde(serialize_with = "rfc3339")]
    time: SystemTime,
    /// The first version of the map that was seen to have all of the change.
    version: u64,
    #[serde(flatten)]
    change: Change,
}

fn rfc3339<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_seconds(*time))
}

#[derive(Default)]
pub(super) struct History(Mutex<VecDeque<Entry>>);

impl History {
    pub fn newest_first(&self) -> Vec<Entry> {
        self.0.lock().iter().cloned().collect()
    }

    fn record(&self, old: &dyn Primaries, new: &dyn Primaries, time: SystemTime) {
        let (changes, (_, version)) = (differences(old, new), new.version());
        let mut entries = self.0.lock();
        for mut change in changes {
            if let Change::Moved {
                bucket,
                buckets,
                node,
            } = &mut change
                && let Some((first, earlier)) = take_recent_move(&mut entries, node, time)
            {
                *bucket = first;
                *buckets += earlier;
            }
            entries.push_front(Entry {
                time,
                version,
                change,
            });
        }
        entries.truncate(MAX_CHANGES);
    }
}

/// Removes the move that one to `target` would continue, and returns its first bucket and its count.
fn take_recent_move(
    entries: &mut VecDeque<Entry>,
    target: &Option<String>,
    now: SystemTime,
) -> Option<(Bucket, usize)> {
    for (index, entry) in entries.iter().enumerate() {
        let is_recent = now
            .duration_since(entry.time)
            .is_ok_and(|pause| pause <= MAX_PAUSE);
        match entry.change {
            Change::Moved {
                bucket,
                buckets,
                ref node,
            } if is_recent && node == target => {
                entries.remove(index);
                return Some((bucket, buckets));
            }
            Change::Moved { .. } if is_recent => {}
            _ => break,
        }
    }
    None
}

/// Runs from start-up, so that there is a history before anyone asks. It makes no call to the cluster.
pub(super) async fn follow(port: Arc<Port>) {
    let mut seen: Option<Arc<dyn Primaries>> = None;
    loop {
        if let Some(new) = port.subject.main.primaries()
            && let Some(old) = seen.replace(new.clone())
            && old.version() != new.version()
        {
            let port = port.clone();
            // A comparison visits every bucket.
            offload::run(move || port.history.record(&*old, &*new, SystemTime::now())).await;
        }
        let awaits_map = seen.is_none() && !port.subject.main.cluster_nodes().is_empty();
        sleep(if awaits_map { FIRST_MAP_POLL } else { PERIOD }).await;
    }
}

fn differences(old: &dyn Primaries, new: &dyn Primaries) -> Vec<Change> {
    let ((old_cluster, _), (cluster, _)) = (old.version(), new.version());
    if cluster != old_cluster {
        return vec![Change::Founded {
            cluster: cluster.to_string(),
        }];
    }
    let before: BTreeMap<Bucket, Option<&str>> = old.buckets().into_iter().collect();
    let mut split = BTreeSet::new();
    let mut moved: BTreeMap<Option<&str>, Vec<Bucket>> = BTreeMap::new();
    for (bucket, primary) in new.buckets() {
        let Some((origin, old_primary)) = bucket
            .lineage()
            .find_map(|ancestor| before.get_key_value(&ancestor))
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
    let (old_nodes, nodes) = (
        BTreeSet::from_iter(old.nodes()),
        BTreeSet::from_iter(new.nodes()),
    );
    let mut changes = Vec::new();
    changes.extend(nodes.difference(&old_nodes).map(|&node| Change::Joined {
        node: node.to_owned(),
    }));
    changes.extend(split.first().map(|&bucket| Change::Split {
        bucket,
        buckets: split.len(),
    }));
    changes.extend(moved.into_iter().map(|(node, buckets)| Change::Moved {
        bucket: buckets[0],
        buckets: buckets.len(),
        node: node.map(str::to_owned),
    }));
    changes.extend(old_nodes.difference(&nodes).map(|&node| Change::Left {
        node: node.to_owned(),
    }));
    changes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::ClusterId;

    #[derive(Clone)]
    struct Fixed {
        version: (ClusterId, u64),
        nodes: Vec<&'static str>,
        buckets: Vec<(Bucket, Option<&'static str>)>,
    }

    impl Primaries for Fixed {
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

    fn all_on(node: &'static str, version: u64) -> Fixed {
        let buckets = Bucket::all(16).map(|bucket| (bucket, Some(node))).collect();
        Fixed {
            version: (ClusterId(1), version),
            nodes: vec!["a", "b"],
            buckets,
        }
    }

    #[test]
    fn a_child_has_moved_only_if_its_primary_is_not_its_parents() {
        let old = all_on("a", 1);
        let mut new = Fixed {
            nodes: vec!["a", "c"],
            ..all_on("a", 2)
        };
        let (parent, _) = new.buckets.remove(0);
        new.buckets
            .extend(parent.children().unwrap().map(|child| (child, Some("a"))));
        let (child, primary) = new.buckets.last_mut().unwrap();
        *primary = Some("c");
        let expected = [
            Change::Joined {
                node: "c".to_owned(),
            },
            Change::Split {
                bucket: parent,
                buckets: 1,
            },
            Change::Moved {
                bucket: *child,
                buckets: 1,
                node: Some("c".to_owned()),
            },
            Change::Left {
                node: "b".to_owned(),
            },
        ];
        assert_eq!(differences(&old, &new), expected);
        assert_eq!(differences(&new, &new), []);
    }

    #[test]
    fn another_clusters_map_is_not_compared_bucket_by_bucket() {
        let new = Fixed {
            version: (ClusterId(2), 1),
            ..all_on("b", 1)
        };
        assert_eq!(
            differences(&all_on("a", 9), &new),
            [Change::Founded {
                cluster: ClusterId(2).to_string()
            }]
        );
    }

    fn move_all(history: &History, node: &'static str, second: u64) {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        history.record(&all_on("a", 0), &all_on(node, second), time);
    }

    #[test]
    fn only_the_newest_changes_are_kept() {
        let history = History::default();
        (1..=150).for_each(|minute| move_all(&history, "b", 60 * minute));
        let minutes = history
            .newest_first()
            .into_iter()
            .map(|entry| entry.version / 60);
        assert!(minutes.eq((51..=150).rev()));
    }

    #[test]
    fn a_long_rebalance_is_one_change_for_each_node() {
        let history = History::default();
        (0..200).for_each(|second| move_all(&history, ["b", "c"][second as usize % 2], second));
        let changes: Vec<Change> = history
            .newest_first()
            .into_iter()
            .map(|entry| entry.change)
            .collect();
        let bucket = Bucket::new(16, 0).unwrap();
        assert_eq!(
            changes,
            ["c", "b"].map(|node| Change::Moved {
                bucket,
                buckets: 1600,
                node: Some(node.into())
            })
        );
    }
}
