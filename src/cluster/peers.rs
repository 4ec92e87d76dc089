//! Makes calls over control connections, one at a time on each, and keeps a few open for the next.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, timeout_at};

use super::call::{Call, CallFailure};
use crate::net::auth::Credentials;
use crate::net::peer::handshake::{ConnectionKind, DialError, Hello, Refusal};
use crate::net::peer::{handshake, message};
use crate::net::{Socket, resolver};
use crate::runtime::clock;
use crate::runtime::clock::Moment;

/// However long a call may take, a node says hello sooner than this.
const DIAL_LIMIT: Duration = Duration::from_secs(5);
const IDLE_PER_ADDRESS: usize = 4;
const MAX_IDLE: Duration = Duration::from_secs(20);
/// How long a sighting of another cluster is reported for.
const STRANGER_MEMORY: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// Nothing listens there.
    #[error("{0}")]
    Absent(String),
    /// Its name has no known address.
    #[error("{0}")]
    Unresolved(String),
    /// What listens there is not a node.
    #[error("{0}")]
    Foreign(message::WrongProtocol),
    #[error("{0}")]
    NotSent(String),
    /// The hello was refused.
    #[error(transparent)]
    Turned(Refusal),
    #[error(transparent)]
    Refused(CallFailure),
    /// The call may have been acted on.
    #[error("{0}")]
    Unknown(String),
}

impl CallError {
    /// For a call to an address that a user typed.
    pub fn with_hint(&self) -> String {
        match self {
            Self::NotSent(reason) => {
                format!("{reason}; a proxy's port or an admin port is not a node's")
            }
            _ => self.to_string(),
        }
    }
}

struct Idle {
    hello: Hello,
    stream: Socket,
    since: Moment,
}

/// Its connections belong to the thread that first used them.
#[derive(Default)]
pub struct ControlClient {
    credentials: Credentials,
    idle: Mutex<BTreeMap<String, Vec<Idle>>>,
    stranger: Mutex<Option<(Moment, String)>>,
    own_ip: Mutex<Option<IpAddr>>,
}

impl ControlClient {
    pub fn new(credentials: Credentials) -> Self {
        Self {
            credentials,
            ..Self::default()
        }
    }

    pub async fn call<T: DeserializeOwned + Send + 'static>(
        &self,
        addr: &str,
        hello: Hello,
        call: &Call,
        limit: Duration,
    ) -> Result<T, CallError> {
        let deadline = Instant::now() + limit;
        let mut stream = match self.reuse(addr, hello) {
            Some(stream) => stream,
            None => self.dial(addr, hello, deadline).await?,
        };
        let exchange = async {
            message::send(&mut stream, call).await?;
            message::receive::<Result<T, CallFailure>>(&mut stream, message::MAX_MESSAGE).await
        };
        let answer = match timeout_at(deadline, exchange).await {
            Ok(answer) => answer.map_err(|error| CallError::Unknown(error.to_string()))?,
            Err(_) => {
                // Whatever silenced this connection has probably silenced the others.
                self.idle.lock().remove(addr);
                return Err(CallError::Unknown("no answer in time".to_owned()));
            }
        };
        self.keep(addr, hello, stream);
        answer.map_err(CallError::Refused)
    }

    async fn dial(&self, addr: &str, hello: Hello, deadline: Instant) -> Result<Socket, CallError> {
        let now = clock::now();
        self.idle
            .lock()
            .retain(|_, idle| idle.iter().any(|idle| now - idle.since < MAX_IDLE));
        if let Ok(address) = addr.parse() {
            match timeout_at(deadline, resolver::ready(&address)).await {
                Ok(ready) => ready.map_err(|error| CallError::Unresolved(error.to_string()))?,
                Err(_) => {
                    return Err(CallError::Unresolved(
                        "DNS has not answered for its name yet".to_owned(),
                    ));
                }
            }
        }
        match timeout_at(
            deadline.min(Instant::now() + DIAL_LIMIT),
            handshake::dial(&self.credentials, addr, ConnectionKind::Control, hello),
        )
        .await
        {
            Ok(Ok((stream, _))) => {
                if let Some((own, _)) = stream.ips().filter(|(own, _)| !own.is_loopback()) {
                    *self.own_ip.lock() = Some(own);
                }
                Ok(stream)
            }
            Ok(Err(DialError::Refused(refusal))) => {
                if let (Refusal::OtherCluster(other), Some(_)) = (&refusal, hello.node) {
                    self.note_stranger(format!(
                        "{addr}, a member's address, now belongs to a second cluster, {other}"
                    ));
                }
                Err(CallError::Turned(refusal))
            }
            Ok(Err(DialError::Io(error))) if error.kind() == ErrorKind::ConnectionRefused => {
                Err(CallError::Absent(error.to_string()))
            }
            Ok(Err(DialError::Io(error))) => Err(match error.downcast() {
                Ok(foreign) => CallError::Foreign(foreign),
                Err(error) => CallError::NotSent(error.to_string()),
            }),
            Err(_) => Err(CallError::NotSent("no answer in time".to_owned())),
        }
    }

    fn reuse(&self, addr: &str, hello: Hello) -> Option<Socket> {
        let mut all = self.idle.lock();
        let idle = all.get_mut(addr)?;
        loop {
            let Idle {
                mut stream, since, ..
            } = idle.remove(idle.iter().rposition(|idle| idle.hello == hello)?);
            // Anything readable on an idle connection is its end.
            if since.elapsed() < MAX_IDLE && stream.read_u8().now_or_never().is_none() {
                return Some(stream);
            }
        }
    }

    fn keep(&self, addr: &str, hello: Hello, stream: Socket) {
        let mut all = self.idle.lock();
        let idle = all.entry(addr.to_owned()).or_default();
        if idle.len() == IDLE_PER_ADDRESS {
            idle.remove(0);
        }
        idle.push(Idle {
            hello,
            stream,
            since: clock::now(),
        });
    }

    /// The address that this process last reached another machine from.
    pub fn own_ip(&self) -> Option<IpAddr> {
        *self.own_ip.lock()
    }

    pub fn note_stranger(&self, sighting: String) {
        let advice = "Stop the nodes of the one that you do not want, delete their state directories, and start them with --join";
        let warning = format!("Two clusters share addresses: {sighting}. {advice}.");
        if self.stranger().is_none() {
            tracing::warn!("{warning}");
        }
        *self.stranger.lock() = Some((clock::now(), warning));
    }

    /// A warning, if another cluster was lately met where this one was expected.
    pub fn stranger(&self) -> Option<String> {
        self.stranger
            .lock()
            .as_ref()
            .filter(|(seen, _)| seen.elapsed() < STRANGER_MEMORY)
            .map(|(_, warning)| warning.clone())
    }
}
