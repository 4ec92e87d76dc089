//! The nodes that `--cluster` or `--join` names, with its DNS entries kept up to date.

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::follower::Follower;
use crate::config::ServerAccess;
use crate::config::value::{self, NodeSeed, ServerSource};

/// A list of plain addresses starts no task.
pub struct NodeList {
    fixed: Vec<String>,
    /// Each with its entry's text.
    followers: Vec<(String, Follower)>,
    kept: Mutex<Option<String>>,
}

impl NodeList {
    pub fn follow(seeds: &[String]) -> Self {
        let mut fixed = Vec::new();
        let mut followers = Vec::new();
        for seed in seeds {
            if let Ok(NodeSeed::Dns(query)) = value::node_seed(seed) {
                let source = ServerSource::Dns(query);
                let follower = Follower::start(&source, &ServerAccess::default(), || {});
                followers.push((seed.clone(), follower));
            } else {
                fixed.push(seed.clone());
            }
        }
        Self {
            fixed,
            followers,
            kept: Mutex::default(),
        }
    }

    /// Whether any entry is looked up, and so may list only some of the nodes.
    pub fn is_discovered(&self) -> bool {
        !self.followers.is_empty()
    }

    /// The addresses that are known now.
    pub fn addrs(&self) -> Vec<String> {
        let mut addrs = self.fixed.clone();
        for list in self.followers.iter().filter_map(|(_, it)| it.list()) {
            addrs.extend(list.iter().map(|node| node.address().to_string()));
        }
        let kept = self.kept.lock().clone();
        addrs.extend(kept.filter(|kept| !addrs.contains(kept)));
        addrs
    }

    /// Keeps one address on the list, even if DNS drops it.
    pub fn keep(&self, addr: &str) {
        *self.kept.lock() = Some(addr.to_owned());
    }

    /// The entries that have never listed a node.
    pub fn unanswered(&self) -> impl Iterator<Item = &str> {
        let followers = self.followers.iter();
        followers
            .filter(|(_, follower)| follower.list().is_none_or(|list| list.is_empty()))
            .map(|(seed, _)| seed.as_str())
    }

    /// Waits until each entry has been looked up once, with success or not.
    pub async fn first_lookups(&self) {
        let lookups = self.followers.iter().map(|(_, it)| it.first_lookup());
        join_all(Vec::from_iter(lookups)).await;
    }

    /// Has the entries looked up again soon, because the known addresses are of no use.
    pub fn refresh(&self) {
        for (_, follower) in &self.followers {
            follower.refresh();
        }
    }
}
