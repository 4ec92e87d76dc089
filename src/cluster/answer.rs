//! Answers the calls that arrive on a control connection.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::agent::{Agent, LocalNode, RETRY, Seat};
use super::call::{AdminCommand, Call, CallFailure, NodeInfo, NodeReport};
use super::peers::CallError;
use super::state::ClusterState;
use super::status::{ClusterStatus, MapView, Outlook, survey};
use crate::net::Socket;
use crate::net::peer::handshake::{Hello, Refusal};
use crate::net::peer::message;
use crate::net::peer::message::{Encoded, encode};
use crate::placement::Bucket;
use crate::runtime::clock::Moment;
use crate::runtime::{clock, offload};

/// Longer than callers keep a connection for reuse.
const MAX_IDLE: Duration = Duration::from_secs(60);
/// Long enough to outlast an election.
const LEADER_SEARCH: Duration = Duration::from_millis(2500);
const ORDER_LIMIT: Duration = Duration::from_secs(8);
const STATUS_LIMIT: Duration = Duration::from_millis(1500);

type Answer = Result<Encoded, CallFailure>;

/// Ends if the caller closes the connection, as one does that has given up on its answer.
async fn hang_up(stream: &mut Socket) {
    if let Ok(Some(_)) = stream.peek().await {
        std::future::pending::<()>().await;
    }
}

impl Agent {
    /// Whether this node is the one that a caller wants.
    pub fn admits(&self, hello: &Hello) -> Result<(), Refusal> {
        let verdict = hello.check(self.cluster(), self.id);
        if let (Err(Refusal::OtherCluster(_)), Some(other), Some(_)) =
            (&verdict, hello.cluster, hello.node)
        {
            self.peers.note_stranger(format!(
                "a second cluster, {other}, takes {} for one of its members",
                self.addr()
            ));
        }
        verdict
    }

    pub async fn converse(self: Arc<Self>, mut stream: Socket, hello: Hello) {
        loop {
            let answer = match timeout(
                MAX_IDLE,
                message::receive(&mut stream, message::MAX_MESSAGE),
            )
            .await
            {
                Ok(Ok(mut call))
                    if !self.is_replaced.load(Relaxed) && self.admits(&hello).is_ok() =>
                {
                    let caller = || stream.ips().map(|(_, peer)| peer);
                    match &mut call {
                        Call::Lease(request) if hello.cluster.is_some() => {
                            self.note_caller(&mut request.profile, caller())
                        }
                        Call::FetchMap {
                            max_item: Some(limit),
                            ..
                        } => self.compare_item_size(*limit, caller()),
                        _ => {}
                    }
                    let is_query = call.is_query();
                    tokio::select! {
                        biased;
                        answer = self.answer(call, &hello) => answer,
                        () = hang_up(&mut stream), if is_query => return,
                    }
                }
                // A newer release may know more calls.
                Ok(Err(error)) if error.kind() == ErrorKind::InvalidData => {
                    Err(format!("{} cannot read the call: {error}", self.addr()).into())
                }
                _ => return,
            };
            if !matches!(
                timeout(MAX_IDLE, message::send(&mut stream, &answer)).await,
                Ok(Ok(()))
            ) {
                return;
            }
        }
    }

    async fn answer(&self, call: Call, hello: &Hello) -> Answer {
        let seat = || {
            self.seat()
                .ok_or_else(|| format!("{} is not in a cluster yet", self.addr()))
        };
        let own_seat = || {
            seat().and_then(|seat| {
                if hello.cluster == Some(seat.cluster) {
                    Ok(seat)
                } else {
                    Err("this call is for members".to_owned())
                }
            })
        };
        match call {
            Call::Introduce => Ok(encode(&NodeInfo {
                node: self.id,
                addr: self.addr().to_owned(),
                // Nodes that only know its name must not keep a dead cluster alive between them.
                cluster: self.cluster().filter(|_| self.disk.has_log()),
                clock: clock::now().0,
                sockets: self.known_sockets(),
            })),
            Call::Raft(message) => Ok(own_seat()?.consensus.receive(message).await?),
            Call::Recall { node } => {
                Ok(encode(&self.seat().map(|seat| self.recollect(&seat, node))))
            }
            Call::Report { with_buckets } => Ok(self.own_report(with_buckets).await),
            Call::FetchMap { have, wait, .. } => Ok(self.chart(have, wait).await?),
            Call::Hot => Ok(encode(&self.host.hot_keys())),
            Call::Stats => Ok(self.on_host(|host| encode(&host.stats())).await),
            Call::Flush {
                buckets,
                delay,
                not_after,
            } => self.flush(buckets, delay, Moment(not_after)).await,
            Call::EncodedRaft(_) => unreachable!("it is read as `Call::Raft`"),
            Call::Admin {
                order: AdminCommand::Recover,
                ..
            } => self.refound(&*seat()?).await,
            Call::Admin {
                order,
                forwarded: false,
            } => self.forward(&*seat()?, order).await,
            Call::Admin { .. } | Call::Lease(_) | Call::Propose(_) => {
                self.answer_as_leader(&*own_seat()?, call).await
            }
        }
    }

    pub(super) async fn answer_as_leader(&self, seat: &Seat, call: Call) -> Answer {
        let elsewhere = || {
            let roster = seat.consensus.roster();
            CallFailure::NotLeader(
                roster
                    .leader
                    .and_then(|leader| roster.addrs.get(&leader).cloned()),
            )
        };
        let leader = seat.leader.lock().clone().ok_or_else(elsewhere)?;
        let answer = match call {
            Call::Lease(request) => leader.grant(request).await.map(|grant| Ok(encode(&grant))),
            Call::Propose(change) => leader
                .accept(change)
                .await
                .map(|verdict| Ok(encode(&verdict))),
            Call::Admin { order, .. } => leader.obey(order).await,
            _ => Ok(Err("this call is not for the leader".to_owned())),
        };
        Ok(answer.map_err(|_| elsewhere())??)
    }

    /// Runs a query that goes through the node's buckets on another thread.
    async fn on_host<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn LocalNode) -> T + Send + 'static,
    ) -> T {
        let host = self.host.clone();
        self.queries.run(move || work(&*host)).await
    }

    async fn own_report(&self, with_buckets: bool) -> Encoded {
        let (boot, leased, warning) = (
            self.boot,
            self.lease.covers(clock::now()),
            self.peers.stranger(),
        );
        let absences = self
            .seat()
            .map(|seat| seat.absences.lock().report())
            .unwrap_or_default();
        let warnings = self.warnings.list();
        self.on_host(move |host| {
            encode(&NodeReport {
                boot,
                leased,
                warning,
                warnings,
                absences,
                ..host.report(with_buckets)
            })
        })
        .await
    }

    async fn flush(&self, buckets: Vec<Bucket>, delay: i32, not_after: Moment) -> Answer {
        let host = self.host.clone();
        let confirmed = offload::run(move || host.flush(&buckets, delay, not_after)).await;
        let flushed = confirmed
            .await
            .ok_or_else(|| "a backup did not confirm the flush".to_owned())?;
        Ok(
            offload::run_if(flushed.len() > ClusterState::LARGE, move || {
                encode(&flushed)
            })
            .await,
        )
    }

    /// Passes an order to the leader. Without one, this node still says what it knows.
    async fn forward(&self, seat: &Seat, order: AdminCommand) -> Answer {
        let only_reads = matches!(order, AdminCommand::Status | AdminCommand::Map);
        let give_up = clock::now() + LEADER_SEARCH;
        while clock::now() < give_up {
            let call = Call::Admin {
                order: order.clone(),
                forwarded: true,
            };
            match self
                .ask_leader(
                    seat,
                    call,
                    if only_reads {
                        STATUS_LIMIT
                    } else {
                        ORDER_LIMIT
                    },
                )
                .await
            {
                Ok(answer) => return Ok(answer),
                Err(CallError::Refused(refused @ CallFailure::Refused(_))) => return Err(refused),
                Err(CallError::Unknown(reason)) if !only_reads => {
                    return Err(format!(
                        "the leader did not answer ({reason}), so the order may or may not have been taken"
                    )
                    .into());
                }
                Err(_) => sleep(RETRY).await,
            }
        }
        let Some(state) = self.state().filter(|_| only_reads) else {
            return Err(
                "the cluster has no quorum, so nothing can change; `hashmask cluster status` says what to do"
                    .to_owned()
                    .into(),
            );
        };
        let reports = survey(&self.peers, &state, order == AdminCommand::Map).await;
        let outlook = Outlook {
            roster: seat.consensus.roster(),
            has_quorum: false,
            is_quiet: false,
            planned: &[],
            starting: Vec::new(),
            deferred: None,
        };
        let describe = move |state: &ClusterState| match order {
            AdminCommand::Map => encode(&MapView::new(state, &reports)),
            _ => encode(&ClusterStatus::new(state, &outlook, &reports)),
        };
        Ok(state.compute_in(&self.queries, describe).await)
    }

    async fn refound(&self, seat: &Seat) -> Answer {
        let status: ClusterStatus =
            serde_json::from_str(self.forward(seat, AdminCommand::Status).await?.get())
                .map_err(|error| error.to_string())?;
        if status.quorum || self.lease.covers(clock::now()) {
            return Err(
                "the cluster has a quorum, so there is nothing to recover from; \
                     `forget` removes a node that is gone"
                    .to_owned()
                    .into(),
            );
        }
        if self.state().is_none_or(|state| {
            state
                .members
                .get(&self.id)
                .is_none_or(|member| member.weight == 0.0)
        }) {
            return Err(format!(
                "{} holds no buckets; recover from a node that does",
                self.addr()
            )
            .into());
        }
        self.recover.notify_one();
        timeout(
            ORDER_LIMIT,
            self.until(|state| state.cluster != seat.cluster),
        )
        .await
        .map_err(|_| "the node did not recover in time".to_owned())?;
        Ok(encode(&[(); 0]))
    }
}
