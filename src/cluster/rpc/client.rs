//! Makes calls over control connections, one call at a time on each, and keeps a few connections
//! open for later calls.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, timeout_at};

use super::call::{Call, NodeInfo};
use super::error::{CallError, CallFailure, NoAnswer};
use super::other_cluster::{OtherClusterSighting, OtherClusterWarning};
use crate::net::auth::Credentials;
use crate::net::peer::features::{Feature, Features};
use crate::net::peer::handshake::{ConnectionKind, DialError, Hello, Refusal};
use crate::net::peer::{handshake, message};
use crate::net::{Socket, resolver};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// However long a call may take, a node finishes the handshake sooner than this.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that has been idle for this long is not reused.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_IDLE_PER_ADDRESS: usize = 4;

/// A client's connections belong to the thread that first used them.
#[derive(Default)]
pub struct ControlClient {
    credentials: Credentials,
    idle: IdleConnections,
    other_cluster: OtherClusterWarning,
    own_ip: Mutex<Option<IpAddr>>,
}

impl ControlClient {
    pub fn new(credentials: Credentials) -> Self {
        Self {
            credentials,
            ..Self::default()
        }
    }

    /// A client with the same credentials, which shares no connection with this one.
    pub fn with_own_connections(&self) -> Self {
        Self::new(self.credentials.clone())
    }

    /// `hello` names the cluster and the member that the caller expects at `addr`. `T` is the type
    /// of the call's answer.
    pub async fn call<T: DeserializeOwned + Send + 'static>(
        &self,
        addr: &str,
        hello: Hello,
        call: &Call,
        timeout: Duration,
    ) -> Result<T, CallError> {
        let deadline = Instant::now() + timeout;
        let connection = self.connect(addr, hello, deadline).await?;
        self.exchange(addr, connection, call, deadline).await
    }

    /// As [`Self::call`], for a call that needs `feature`. A node without it is sent nothing, and
    /// the answer is then `None`.
    pub async fn call_if_known<T: DeserializeOwned + Send + 'static>(
        &self,
        feature: Feature,
        addr: &str,
        hello: Hello,
        call: &Call,
        timeout: Duration,
    ) -> Result<Option<T>, CallError> {
        let deadline = Instant::now() + timeout;
        let connection = self.connect(addr, hello, deadline).await?;
        if !connection.features.has(feature) {
            return Ok(None);
        }
        let answer = self.exchange(addr, connection, call, deadline).await?;
        Ok(Some(answer))
    }

    /// The features that the node at `addr` lists when a connection opens.
    pub async fn features_of(
        &self,
        addr: &str,
        hello: Hello,
        timeout: Duration,
    ) -> Result<Features, CallError> {
        let connection = self.connect(addr, hello, Instant::now() + timeout).await?;
        let features = connection.features;
        self.idle.put(addr, connection);
        Ok(features)
    }

    async fn connect(
        &self,
        addr: &str,
        hello: Hello,
        deadline: Instant,
    ) -> Result<ControlConnection, CallError> {
        match self.idle.take(addr, hello) {
            Some(connection) => Ok(connection),
            None => self.dial(addr, hello, deadline).await,
        }
    }

    async fn exchange<T: DeserializeOwned + Send + 'static>(
        &self,
        addr: &str,
        mut connection: ControlConnection,
        call: &Call,
        deadline: Instant,
    ) -> Result<T, CallError> {
        let socket = &mut connection.socket;
        let exchange = async {
            message::send(socket, call).await?;
            message::receive::<Result<T, CallFailure>>(socket, message::MAX_MESSAGE).await
        };
        match timeout_at(deadline, exchange).await {
            Ok(Ok(answer)) => {
                connection.last_used = clock::now();
                self.idle.put(addr, connection);
                answer.map_err(CallError::Refused)
            }
            Ok(Err(error)) => Err(CallError::OutcomeUnknown(NoAnswer::Io(error))),
            Err(_) => {
                // Whatever silenced this connection has probably silenced the others.
                self.idle.close_all_to(addr);
                Err(CallError::OutcomeUnknown(NoAnswer::Timeout))
            }
        }
    }

    /// Asks which node is at `addr`, whatever its cluster.
    pub async fn identify(&self, addr: &str, timeout: Duration) -> Result<NodeInfo, CallError> {
        self.call(addr, Hello::to(None, None), &Call::Introduce, timeout)
            .await
    }

    /// The IP address from which this process last reached another machine.
    pub fn own_ip(&self) -> Option<IpAddr> {
        *self.own_ip.lock()
    }

    pub fn other_cluster_warning(&self) -> &OtherClusterWarning {
        &self.other_cluster
    }

    async fn dial(
        &self,
        addr: &str,
        hello: Hello,
        deadline: Instant,
    ) -> Result<ControlConnection, CallError> {
        self.idle.close_expired();
        if let Ok(address) = addr.parse() {
            timeout_at(deadline, resolver::ready(&address))
                .await
                .map_err(|_| CallError::ResolveTimeout)?
                .map_err(CallError::Unresolved)?;
        }
        let deadline = deadline.min(Instant::now() + DIAL_TIMEOUT);
        let dial = handshake::dial(&self.credentials, addr, ConnectionKind::Control, hello);
        match timeout_at(deadline, dial).await {
            Ok(Ok((socket, welcome))) => {
                if let Some((own_ip, _)) = socket.ips()
                    && !own_ip.is_loopback()
                {
                    *self.own_ip.lock() = Some(own_ip);
                }
                Ok(ControlConnection {
                    hello,
                    features: welcome.features,
                    socket,
                    last_used: clock::now(),
                })
            }
            Ok(Err(DialError::Refused(refusal))) => {
                if let Refusal::OtherCluster(other) = refusal
                    && hello.node.is_some()
                {
                    let sighting = OtherClusterSighting::AtMemberAddress { addr, other };
                    self.other_cluster.raise(sighting);
                }
                Err(CallError::HelloRefused(refusal))
            }
            Ok(Err(DialError::Io(error))) if error.kind() == ErrorKind::ConnectionRefused => {
                Err(CallError::Absent(error))
            }
            Ok(Err(DialError::Io(error))) => Err(match error.downcast() {
                Ok(wrong_protocol) => CallError::NotANode(wrong_protocol),
                Err(error) => CallError::DialFailed(NoAnswer::Io(error)),
            }),
            Err(_) => Err(CallError::DialFailed(NoAnswer::Timeout)),
        }
    }
}

struct ControlConnection {
    /// A connection is reused only for a call with the hello that opened it.
    hello: Hello,
    /// The callee's.
    features: Features,
    socket: Socket,
    last_used: Moment,
}

/// The connections that no call is using, by address, the oldest first.
#[derive(Default)]
struct IdleConnections(Mutex<BTreeMap<String, Vec<ControlConnection>>>);

impl IdleConnections {
    /// The newest connection that is still usable. Newer ones that are not usable are closed.
    fn take(&self, addr: &str, hello: Hello) -> Option<ControlConnection> {
        let mut by_addr = self.0.lock();
        let connections = by_addr.get_mut(addr)?;
        loop {
            let newest = connections.iter().rposition(|idle| idle.hello == hello)?;
            let mut idle = connections.remove(newest);
            // A node sends nothing unasked, so an idle connection is readable only if it has ended.
            if idle.last_used.elapsed() < IDLE_TIMEOUT
                && idle.socket.read_u8().now_or_never().is_none()
            {
                return Some(idle);
            }
        }
    }

    fn put(&self, addr: &str, connection: ControlConnection) {
        let mut by_addr = self.0.lock();
        let connections = by_addr.entry(addr.to_owned()).or_default();
        if connections.len() == MAX_IDLE_PER_ADDRESS {
            connections.remove(0);
        }
        connections.push(connection);
    }

    fn close_all_to(&self, addr: &str) {
        self.0.lock().remove(addr);
    }

    /// Forgets each address that has no connection young enough to reuse.
    fn close_expired(&self) {
        let now = clock::now();
        self.0.lock().retain(|_, connections| {
            connections
                .iter()
                .any(|idle| now - idle.last_used < IDLE_TIMEOUT)
        });
    }
}
