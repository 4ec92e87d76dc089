//! Lists a cluster's keys, a page at a time, from each bucket's primary.
//!
//! The proxy keeps a cursor for each bucket, which holds on any node and in the bucket's children.
//! So after a move, a split or a failover, it only has to ask the new primary.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::error::ListingFailure;
use super::output::ListingOutput;
use crate::cluster::ControlClient;
use crate::cluster::rpc::{BucketCursor, Call, PageAnswer, PageRequest};
use crate::net::peer::features::Feature;
use crate::net::peer::handshake::Hello;
use crate::placement::Bucket;
use crate::proxy::pool::{ClusterMap, RoutingTable};
use crate::runtime::clock::{self, Moment};
use crate::store::HashCursor;

const BUCKETS_PER_CALL: usize = 64;
/// A page is far more work than a request, which is what a pool's timeout is set for.
const MIN_CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// A handover takes a few milliseconds, and a failover seconds.
const MIN_RETRY_INTERVAL: Duration = Duration::from_millis(10);
const MAX_RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How long a listing waits for any of its remaining buckets to be served. This outlasts a failover
/// that needs an election, also with the longest lease.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(25);

pub struct ClusterListing<'a> {
    control: &'a ControlClient,
    map: &'a ClusterMap,
    call_timeout: Duration,
    /// The table that the listing began with.
    first_table: Arc<RoutingTable>,
    /// The buckets that are to be asked for again, under a newer table.
    deferred: Vec<BucketCursor>,
    /// The end of the first round that got no page, and the last call to fail since the last page.
    stuck_since: Option<Moment>,
    last_failure: Option<ListingFailure>,
}

impl<'a> ClusterListing<'a> {
    /// Fails if any node that answers cannot list its keys.
    pub async fn prepare(
        control: &'a ControlClient,
        map: &'a ClusterMap,
        timeout: Duration,
    ) -> Result<Self, ListingFailure> {
        let table = map.table();
        let cluster = table.cluster().ok_or(ListingFailure::NoMap)?;
        let hello = Hello::to(Some(cluster), None);
        let nodes = table.nodes();
        let questions = nodes
            .iter()
            .map(|node| control.features_of(node, hello, timeout));
        let mut old_nodes = Vec::new();
        for (node, features) in nodes.iter().zip(join_all(questions).await) {
            if features.is_ok_and(|features| !features.has(Feature::Listing)) {
                old_nodes.push(node.clone());
            }
        }
        if !old_nodes.is_empty() {
            return Err(ListingFailure::OldNodes(old_nodes));
        }
        Ok(Self {
            control,
            map,
            call_timeout: timeout.max(MIN_CALL_TIMEOUT),
            first_table: table,
            deferred: Vec::new(),
            stuck_since: None,
            last_failure: None,
        })
    }

    /// Works in rounds. Each asks for all the remaining buckets, where the newest table has them.
    pub async fn run(
        mut self,
        is_wanted: impl Fn(&[u8]) -> bool,
        output: &mut ListingOutput,
    ) -> Result<(), ListingFailure> {
        let whole = |&bucket: &Bucket| BucketCursor {
            bucket,
            cursor: HashCursor::default(),
        };
        let mut remaining: Vec<_> = self.first_table.buckets().iter().map(whole).collect();
        let mut bucket_count = remaining.len();
        loop {
            let table = self.map.table();
            if table.cluster() != self.first_table.cluster() {
                return Err(ListingFailure::OtherCluster);
            }
            if table.buckets().len() != bucket_count {
                bucket_count = table.buckets().len();
                remaining = follow_splits(remaining, &table);
            }
            for (primary, buckets) in by_primary(remaining, &table) {
                match primary.map(|node| &table.nodes()[node]) {
                    Some(node) => self.list_node(node, buckets, &is_wanted, output).await?,
                    None => self.deferred.extend(buckets),
                }
            }
            remaining = std::mem::take(&mut self.deferred);
            if remaining.is_empty() || output.is_complete() {
                return Ok(());
            }
            let stuck_for = self.stuck_since.get_or_insert_with(clock::now).elapsed();
            if stuck_for > PROGRESS_TIMEOUT {
                let not_served = ListingFailure::NotServed(remaining[0].bucket);
                return Err(self.last_failure.unwrap_or(not_served));
            }
            self.map.request_refresh(None);
            sleep(stuck_for.clamp(MIN_RETRY_INTERVAL, MAX_RETRY_INTERVAL)).await;
        }
    }

    /// Lists those of the buckets that the node serves, and defers the rest.
    async fn list_node(
        &mut self,
        node: &str,
        mut buckets: Vec<BucketCursor>,
        is_wanted: impl Fn(&[u8]) -> bool,
        output: &mut ListingOutput,
    ) -> Result<(), ListingFailure> {
        let hello = Hello::to(self.first_table.cluster(), None);
        while !buckets.is_empty() && !output.is_complete() {
            let others = buckets.len().saturating_sub(BUCKETS_PER_CALL);
            let call = Call::ListKeys(PageRequest {
                format: output.format(),
                buckets: buckets[others..].to_vec(),
            });
            let control = self.control;
            let answer =
                control.call_if_known(Feature::Listing, node, hello, &call, self.call_timeout);
            let page = match answer.await {
                Ok(Some(PageAnswer::Page(page))) => page,
                Ok(Some(PageAnswer::Importing)) => return Err(ListingFailure::Importing),
                Ok(Some(PageAnswer::Unconfirmed)) => break,
                Ok(None) => return Err(ListingFailure::OldNodes(vec![node.to_owned()])),
                Err(error) => {
                    self.last_failure = Some(ListingFailure::Node(node.to_owned(), error));
                    break;
                }
            };
            let has_progressed = page.refused.len() < buckets.len() - others;
            for (_, line) in page.entries().filter(|(key, _)| is_wanted(key)) {
                output.push(line);
            }
            buckets.truncate(others);
            buckets.extend(page.unfinished);
            self.deferred.extend(page.refused);
            // A wait for the client must not count as time in which the cluster was stuck.
            if has_progressed {
                self.stuck_since = None;
                self.last_failure = None;
                output.send_chunk().await?;
            }
        }
        self.deferred.append(&mut buckets);
        Ok(())
    }
}

/// Replaces each bucket that the table has split by its parts, all with the same cursor.
fn follow_splits(mut buckets: Vec<BucketCursor>, table: &RoutingTable) -> Vec<BucketCursor> {
    let ancestors = |bucket: &Bucket| bucket.lineage().skip(1);
    let split: BTreeSet<Bucket> = table.buckets().iter().flat_map(ancestors).collect();
    let mut unsplit = Vec::new();
    while let Some(rest) = buckets.pop() {
        match rest.bucket.children() {
            Some(children) if split.contains(&rest.bucket) => {
                buckets.extend(children.map(|bucket| BucketCursor {
                    bucket,
                    cursor: rest.cursor.clone(),
                }));
            }
            _ => unsplit.push(rest),
        }
    }
    unsplit
}

fn by_primary(
    buckets: Vec<BucketCursor>,
    table: &RoutingTable,
) -> BTreeMap<Option<usize>, Vec<BucketCursor>> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for rest in buckets {
        let primary = table.primary_of_bucket(rest.bucket);
        groups.entry(primary).or_default().push(rest);
    }
    groups
}
