//! The checks before an import starts. Each failure says what to do.

use std::sync::Arc;

use futures_util::future::join_all;

use super::members::call_members;
use super::survey::{Misplacement, PoolSurvey, SurveyError};
use crate::cluster::rpc::{
    CallError, ControlClient, ImportCall, ImportCheck, Inspection, MissingFeature, NodeReports,
};
use crate::cluster::state::{ChangeError, ClusterState};
use crate::cluster::status::format_size;
use crate::config::value::ValueError;
use crate::net::peer::features::Feature;
use crate::protocol::dialect::Dialect;
use crate::stock::{ListingError, OpenPool, PoolSource, ServerFacts};

/// Up to this percentage of the keys may be left over from an old change of the pool, unremarked.
const MAX_LEFTOVER_PERCENT: f64 = 10.0;

/// Why the cluster cannot take any import now. Nodes are named by address.
#[derive(Debug, thiserror::Error)]
pub enum ClusterUnready {
    #[error(transparent)]
    Change(#[from] ChangeError),
    #[error(transparent)]
    MissingFeature(#[from] MissingFeature),
    #[error(
        "the cluster is not empty: it holds {} item{}. If this pool has been imported already, \
         there is nothing to do, and a second import would bring back old values. Otherwise stop \
         the cluster's clients, and empty it with flush_all through a proxy",
        .0,
        if *.0 == 1 { "" } else { "s" }
    )]
    NotEmpty(u64),
}

#[derive(Debug, thiserror::Error)]
enum CheckError {
    #[error(transparent)]
    Cluster(#[from] ClusterUnready),
    #[error("the old pool's settings cannot be used: {0}")]
    Source(#[from] ValueError),
    #[error("{node} could not check the old servers ({error}); try again")]
    NodeFailed { node: String, error: CallError },
    #[error(
        "{node} cannot reach the old server {server}: {reason}. Every node must reach every old \
         server, so check that address from that node"
    )]
    Unreachable {
        node: String,
        server: String,
        reason: String,
    },
    #[error(
        "{server} is one server as seen from {}, and another as seen from {}; give an address that \
         means the same on every node",
        nodes[0],
        nodes[1]
    )]
    Ambiguous { server: String, nodes: [String; 2] },
    #[error(
        "{0} gives no statistics, as memcached would. If it is twemproxy, give its file with \
         --config, or name the servers behind it"
    )]
    NoStatistics(String),
    #[error("{0} is a hashmask node or proxy; name the stock memcached servers themselves")]
    NotStock(String),
    #[error(
        "the old server {server} is too old: it is version {version}, and an import needs \
         memcached 1.6.10 or later. Upgrade it, or move in with a cold cache"
    )]
    TooOld { server: String, version: String },
    #[error(
        "the cluster has too little memory: the old pool's items take {} MiB, and it can hold \
         {} MiB, since it keeps {copies} of each. Add nodes, or give them more --memory",
        needed.div_ceil(1 << 20),
        usable >> 20
    )]
    TooLittleMemory {
        needed: u64,
        usable: u64,
        copies: u64,
    },
    #[error(
        "the old server {server} holds an item of {size} bytes, \"{}\", which is larger than the \
         nodes' --max-item-size of {}. Raise that on every node and proxy, or delete the item",
        key.escape_ascii(),
        format_size(*limit)
    )]
    ItemTooLarge {
        server: String,
        key: Vec<u8>,
        size: u64,
        limit: u64,
    },
    #[error("{}", describe_misplacement(.0))]
    WrongPlacement(Box<Misplacement>),
    #[error("the old server {server} could not be listed: {error}")]
    Survey { server: String, error: SurveyError },
    #[error("the crawler of {0} is busy")]
    Busy(String),
}

fn describe_misplacement(Misplacement { counts, fitting }: &Misplacement) -> String {
    let advice = match fitting {
        Some(placement) => format!(
            "They lie where --distribution {} --hash {} puts them",
            placement.distribution.name(),
            placement.hash.name()
        ),
        None => "Give the distribution, the hash, and the servers' addresses, order, names and \
                 weights just as the applications have them"
            .to_owned(),
    };
    format!(
        "the placement is wrong: {} of {} sampled keys are not on the server that it gives them. \
         {advice}",
        counts.strays, counts.listed
    )
}

/// The leader makes these checks again, just before it commits.
pub(super) fn check_cluster(
    state: &ClusterState,
    reports: &NodeReports,
) -> Result<(), ClusterUnready> {
    if let Some(import) = &state.import {
        return Err(ChangeError::ImportUnderWay(import.phase).into());
    }
    reports.require_feature(state, Feature::Import)?;
    let items = reports.values().map(|report| report.primary_items).sum();
    if items > 0 {
        Err(ClusterUnready::NotEmpty(items))
    } else {
        Ok(())
    }
}

/// Answers [`ImportCall::Check`].
pub async fn check(
    client: &ControlClient,
    state: &ClusterState,
    source: Arc<PoolSource>,
) -> ImportCheck {
    match check_all(client, state, source).await {
        Ok(warnings) => ImportCheck::Passed { warnings },
        Err(CheckError::Busy(server)) => ImportCheck::Busy { server },
        Err(error) => ImportCheck::Failed(error.to_string()),
    }
}

/// Answers [`ImportCall::Inspect`].
pub async fn inspect(source: Arc<PoolSource>) -> Result<Vec<Inspection>, ValueError> {
    let pool = &OpenPool::new_offloaded(source).await?;
    let inspect_server = async |server| match ServerFacts::of(pool, server).await {
        Ok(facts) => Inspection::Answered(facts),
        Err(error) if error.is_refusal() => Inspection::NoStatistics,
        Err(error) => Inspection::Failed(error.to_string()),
    };
    Ok(join_all((0..pool.addresses().len()).map(inspect_server)).await)
}

async fn check_all(
    client: &ControlClient,
    state: &ClusterState,
    source: Arc<PoolSource>,
) -> Result<Vec<String>, CheckError> {
    let reports = NodeReports::collect(client, state, false).await;
    check_cluster(state, &reports)?;
    let pool = Arc::new(OpenPool::new_offloaded(source).await?);
    let facts = inspect_from_every_node(client, state, pool.source()).await?;
    let survey = PoolSurvey::new(pool.clone()).await;
    let needed = survey
        .servers()
        .into_iter()
        .map(|server| facts[server].bytes);
    check_memory(state, &reports, needed.sum())?;
    let max_item = reports.values().filter_map(|report| report.max_item).min();
    check_keys(survey, pool.source(), &facts, max_item.unwrap_or(u64::MAX)).await
}

/// The facts of each server, as the first node found them.
async fn inspect_from_every_node(
    client: &ControlClient,
    state: &ClusterState,
    source: &Arc<PoolSource>,
) -> Result<Vec<ServerFacts>, CheckError> {
    let call = ImportCall::Inspect(source.clone());
    let mut first: Vec<(String, ServerFacts)> = Vec::new();
    for (id, answer) in call_members(client, state, call, ImportCall::TIMEOUT).await {
        let node = state.addr(id).to_owned();
        let inspections: Vec<Inspection> = match answer {
            Ok(inspections) => inspections,
            Err(error) => return Err(CheckError::NodeFailed { node, error }),
        };
        for (index, (server, inspection)) in source.addrs().zip(inspections).enumerate() {
            let facts = check_server(&node, server, inspection)?;
            match first.get(index) {
                None => first.push((node.clone(), facts)),
                Some((_, known)) if known.pid == facts.pid => {}
                Some((other, _)) => {
                    return Err(CheckError::Ambiguous {
                        server: server.to_owned(),
                        nodes: [other.clone(), node],
                    });
                }
            }
        }
    }
    if first.len() != source.addrs().len() {
        let members = state.members.keys().map(|id| state.addr(*id).to_owned());
        return Err(ClusterUnready::from(MissingFeature::Silent(
            Feature::Import,
            members.collect(),
        ))
        .into());
    }
    Ok(first.into_iter().map(|(_, facts)| facts).collect())
}

fn check_server(
    node: &str,
    server: &str,
    inspection: Inspection,
) -> Result<ServerFacts, CheckError> {
    let server = server.to_owned();
    match inspection {
        Inspection::Failed(reason) => Err(CheckError::Unreachable {
            node: node.to_owned(),
            server,
            reason,
        }),
        Inspection::NoStatistics => Err(CheckError::NoStatistics(server)),
        Inspection::Answered(facts) if facts.is_hashmask => Err(CheckError::NotStock(server)),
        Inspection::Answered(facts) if Dialect::of(facts.version.as_bytes()) == Dialect::NoMeta => {
            let version = facts.version;
            Err(CheckError::TooOld { server, version })
        }
        Inspection::Answered(facts) => Ok(facts),
    }
}

/// A node needs about as many bytes for an item as memcached counts for it.
fn check_memory(
    state: &ClusterState,
    reports: &NodeReports,
    needed: u64,
) -> Result<(), CheckError> {
    let holders = reports
        .iter()
        .filter(|(id, _)| state.members[id].is_eligible());
    let copies = 1 + state.possible_backups() as u64;
    let usable = holders.map(|(_, report)| report.memory).sum::<u64>() / copies;
    if needed <= usable {
        return Ok(());
    }
    Err(CheckError::TooLittleMemory {
        needed,
        usable,
        copies,
    })
}

/// Returns warnings of what could not be checked.
async fn check_keys(
    mut survey: PoolSurvey,
    source: &PoolSource,
    facts: &[ServerFacts],
    limit: u64,
) -> Result<Vec<String>, CheckError> {
    let mut warnings = Vec::new();
    for index in survey.servers() {
        let server = source.addr(index).to_owned();
        let max_item = (facts[index].item_size_bound > limit).then_some(limit);
        match survey.add(index, max_item).await {
            Ok(None) => {}
            Ok(Some(item)) => {
                return Err(CheckError::ItemTooLarge {
                    server,
                    key: item.key,
                    size: item.size,
                    limit,
                });
            }
            Err(SurveyError::Listing(ListingError::Busy)) => {
                return Err(CheckError::Busy(server));
            }
            Err(SurveyError::Listing(ListingError::Refused(reply))) => {
                let unchecked = match max_item {
                    Some(_) => "placement and the sizes of its items were",
                    None => "placement was",
                };
                warnings.push(format!(
                    "{server} has key listing turned off ({reply}), so its items will be copied \
                     on demand only, and its {unchecked} not checked."
                ));
            }
            Err(error) => return Err(CheckError::Survey { server, error }),
        }
    }
    let sampled = survey.totals();
    if let Some(misplacement) = survey.misplacement().await {
        return Err(CheckError::WrongPlacement(Box::new(misplacement)));
    }
    if sampled.stray_percent() > MAX_LEFTOVER_PERCENT {
        warnings.push(format!(
            "{:.0}% of the sampled keys are not on the server that the placement gives them. They \
             are taken for leftovers of an earlier change, and will not be copied. If the pool has \
             not changed lately, check its list of servers.",
            sampled.stray_percent()
        ));
    }
    Ok(warnings)
}
