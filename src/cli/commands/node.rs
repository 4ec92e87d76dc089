//! `hashmask node`: runs one node of a cluster.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use crate::admin::ProcessRole;
use crate::cli::flags::{ProcessFlags, StorageFlags, parsers};
use crate::cli::output::{CommandResult, print};
use crate::cli::process::{AdminListener, MainPort, Process, bind};
use crate::cluster::{NodeProfile, StateDir, StopReason};
use crate::config::value;
use crate::net::{Address, Security};
use crate::node::{self, Node};
use crate::placement::Bucket;
use crate::stock::discovery::NodeList;

/// A majority of up to five nodes.
const DEFAULT_MIN_FOUNDERS: u16 = 3;
const LOOKUP_CHECK_INTERVAL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Args {
    /// The one port for clients, proxies, other nodes and `hashmask cluster`
    #[arg(
        long,
        env = "HASHMASK_LISTEN",
        value_name = "ADDR",
        default_value = "127.0.0.1:11311"
    )]
    #[arg(value_parser = parsers::tcp_address)]
    listen: Address,
    /// Where others reach this node, if not at --listen
    #[arg(long, env = "HASHMASK_ADVERTISE", value_name = "ADDR", value_parser = parsers::tcp_address)]
    advertise: Option<Address>,
    /// Nodes of the cluster to join. Every node may be given the same list, itself included.
    /// dns+HOST:PORT, dnssrv+NAME and dnssrvnoa+NAME are looked up
    #[arg(long, env = "HASHMASK_JOIN", value_name = "ADDR,...", value_delimiter = ',', value_parser = parsers::node_seed)]
    join: Vec<String>,
    /// If --join is looked up, the fewest nodes that may found a cluster. Give more than half of
    /// the nodes that start together, so that only one is founded
    #[arg(long, env = "HASHMASK_MIN_FOUNDERS", value_name = "N", default_value_t = DEFAULT_MIN_FOUNDERS)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    min_founders: u16,
    /// Where the node keeps its identity and the cluster's log; items are never stored [default:
    /// ./hashmask-node-PORT]
    #[arg(long, env = "HASHMASK_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Its share of the buckets, relative to other nodes. 0 makes a witness, which only votes
    #[arg(long, env = "HASHMASK_WEIGHT", value_name = "W", default_value = "1", value_parser = parsers::node_weight)]
    weight: f64,
    /// A bucket's copies are kept in different zones
    #[arg(long, env = "HASHMASK_ZONE", value_name = "NAME", value_parser = crate::config::value::zone)]
    zone: Option<String>,
    /// Buckets to take over, and pin here, on first joining
    #[arg(
        long,
        env = "HASHMASK_TAKE",
        value_name = "BUCKET,...",
        value_delimiter = ',',
        requires = "join"
    )]
    take: Vec<Bucket>,
    #[command(flatten)]
    storage: StorageFlags,
    #[command(flatten)]
    process: ProcessFlags,
}

#[derive(Debug, thiserror::Error)]
enum NodeFlagError {
    #[error("a node with --weight 0 cannot --take buckets")]
    WitnessTakesBuckets,
    #[error("--advertise {0} is not an address that others can connect to")]
    UnreachableAdvertise(Address),
    #[error(
        "--listen {listen} does not say where others can reach this node; add --advertise HOST:{port}"
    )]
    NeedsAdvertise { listen: Address, port: u16 },
}

pub async fn run(args: Args) -> CommandResult {
    if args.weight == 0.0 && !args.take.is_empty() {
        return Err(NodeFlagError::WitnessTakesBuckets.into());
    }
    let mut process = Process::start(&args.process)?;
    let bound = bind(&args.listen, "--listen").await?;
    args.process.security.check_node(&bound.address)?;
    let port = bound.address.port().unwrap_or_default();
    let advertised = tokio::select! {
        advertised = args.advertised_address(port) => advertised?,
        () = process.stop_signal() => return Ok(()),
    };
    let settings = args.settings(&advertised, process.security())?;
    let main_port = MainPort::Exclusive(&args.listen);
    let admin = AdminListener::bind(ProcessRole::Node, &process, &args.process, main_port).await?;
    let state_dir = StateDir::open(&args.state_dir(port), !args.join.is_empty())?;

    let node = Node::start(
        bound.listener,
        settings,
        state_dir,
        process.workers().clone(),
    );
    process.write_pid_file();
    print(format_args!("node listening on {}", bound.address));
    let admin = admin.map(|admin| admin.serve(&process, node.metrics(), Vec::new()));

    let stop_reason = tokio::select! {
        stop_reason = node.ended() => stop_reason,
        () = process.stop_signal() => {
            hand_over(&node, &mut process).await;
            return Ok(());
        }
    };
    match stop_reason {
        StopReason::Drained => tracing::info!("drained and removed from the cluster; exiting"),
        StopReason::Failed(reason) => return Err(reason.into()),
    }
    // The call that drained this node may still be waiting for its answer on the admin port.
    if let Some(admin) = admin {
        drop(node);
        admin.finish().await;
    }
    Ok(())
}

async fn hand_over(node: &Node, process: &mut Process) {
    tracing::info!("handing over before exiting; a second signal exits at once");
    tokio::select! {
        () = node.shut_down() => {}
        () = process.stop_signal() => {}
    }
}

/// In these methods, `port` is the one that the node has bound, which `--listen` may have left to
/// the system.
impl Args {
    fn settings(&self, advertised: &Address, security: &Security) -> CommandResult<node::Settings> {
        let profile = NodeProfile {
            addr: advertised.to_string(),
            zone: self.zone.clone(),
            weight: self.weight,
            socket: None,
        };
        let mut settings =
            self.storage
                .node_settings(&self.process, security, profile, self.join.clone())?;
        settings.cluster.take = self.take.clone();
        if self
            .join
            .iter()
            .any(|it| value::source_prefix(it).is_some())
        {
            settings.cluster.min_founders = self.min_founders.into();
        }
        Ok(settings)
    }

    fn state_dir(&self, port: u16) -> PathBuf {
        let default = || format!("hashmask-node-{port}").into();
        self.state_dir.clone().unwrap_or_else(default)
    }

    /// Where other processes reach this node.
    async fn advertised_address(&self, port: u16) -> Result<Address, NodeFlagError> {
        if let Some(address) = &self.advertise {
            if address.port() == Some(0) || wildcard_ip(address).is_some() {
                return Err(NodeFlagError::UnreachableAdvertise(address.clone()));
            }
            return Ok(address.clone());
        }
        if let Some(wildcard) = wildcard_ip(&self.listen) {
            let own_ip = self.own_ip_toward_join_list(wildcard).await;
            let own_ip = own_ip.ok_or_else(|| NodeFlagError::NeedsAdvertise {
                listen: self.listen.clone(),
                port,
            })?;
            return Ok(SocketAddr::new(own_ip, port).into());
        }
        Ok(match self.listen.clone() {
            Address::Tcp { host, .. } => Address::Tcp { host, port },
            path @ Address::Unix(_) => path,
        })
    }

    /// Waits for DNS to list a node, as it may not while the first nodes start.
    async fn own_ip_toward_join_list(&self, wildcard: IpAddr) -> Option<IpAddr> {
        let list = NodeList::follow(&self.join);
        while list.is_discovered() && list.addrs().is_empty() {
            list.refresh();
            tokio::time::sleep(LOOKUP_CHECK_INTERVAL).await;
        }
        let peers = list.addrs();
        peers.iter().find_map(|peer| own_ip_toward(peer, wildcard))
    }
}

/// The address's IP, if that is `0.0.0.0` or `[::]`.
fn wildcard_ip(address: &Address) -> Option<IpAddr> {
    address.ip().filter(IpAddr::is_unspecified)
}

/// The address that this machine would send from to reach `peer`. Connecting a UDP socket sends
/// nothing.
fn own_ip_toward(peer: &str, wildcard: IpAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((wildcard, 0)).ok()?;
    for candidate in peer.to_socket_addrs().ok()? {
        if socket.connect(candidate).is_ok() {
            return Some(socket.local_addr().ok()?.ip().to_canonical());
        }
    }
    None
}
