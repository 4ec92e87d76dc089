//! `hashmask local`: a proxy and real nodes in one process, joined over loopback.

use std::net::{Ipv4Addr, SocketAddr};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::admin::ProcessRole;
use crate::cli::flags::{ListenerFlags, ProcessFlags, RequestFlags, ShutdownFlags, StorageFlags};
use crate::cli::output::{CommandResult, print};
use crate::cli::process::{AdminListener, MainPort, Process, bind, bind_with_mode, shutdown};
use crate::cluster::status::{ClusterStatus, NodeState};
use crate::cluster::{AdminClient, NodeProfile, StateDir, StopReason};
use crate::config::{Backend, Config};
use crate::net::Address;
use crate::node::Node;
use crate::proxy::Proxy;

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes to run
    #[arg(long, env = "HASHMASK_NODES", value_name = "N", default_value = "3")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// Where clients connect: HOST:PORT, or the path of a Unix socket
    #[arg(
        long,
        env = "HASHMASK_LISTEN",
        value_name = "ADDR",
        default_value = "127.0.0.1:11211"
    )]
    listen: Address,
    /// The first of the nodes' consecutive ports; 0 for any free ports
    #[arg(
        long,
        env = "HASHMASK_NODE_PORT",
        value_name = "PORT",
        default_value = "11311"
    )]
    node_port: u16,
    #[command(flatten)]
    storage: StorageFlags,
    #[command(flatten)]
    requests: RequestFlags,
    #[command(flatten)]
    shutdown: ShutdownFlags,
    #[command(flatten)]
    listeners: ListenerFlags,
    #[command(flatten)]
    process: ProcessFlags,
}

#[derive(Debug, thiserror::Error)]
#[error("--node-port leaves no room for every node below port 65536")]
struct NodePortOverflow;

pub async fn run(args: Args) -> CommandResult {
    let mut process = Process::start(&args.process)?;
    let bound = bind_with_mode(&args.listen, args.listeners.socket_mode, "--listen").await?;
    let main_port = MainPort::Exclusive(&args.listen);
    let admin = AdminListener::bind(ProcessRole::Local, &process, &args.process, main_port).await?;
    let (nodes, node_addresses) = args.start_nodes(&process).await?;
    process.write_pid_file();

    let mut client = AdminClient::new(
        node_addresses.clone(),
        process.security().credentials.clone(),
    );
    tokio::select! {
        ready = client.wait(|status| has_settled_with(status, nodes.len()), |_| {}) => ready?,
        () = process.stop_signal() => return Ok(()),
    };

    let config = args.proxy_config(&bound.address, &node_addresses, &process)?;
    let mut proxy = Proxy::serve(
        config,
        vec![bound.listener],
        process.security(),
        process.workers(),
    );
    print(format_args!("proxy listening on {}", bound.address));
    for address in &node_addresses {
        print(format_args!("node listening on {address}"));
    }
    let node_metrics = nodes.iter().map(Node::metrics).collect();
    let _admin = admin.map(|admin| admin.serve(&process, proxy.metrics(), node_metrics));

    // A node that has been drained is dropped, and the others serve on.
    let mut running: FuturesUnordered<_> = nodes
        .into_iter()
        .map(async |node| node.ended().await)
        .collect();
    loop {
        tokio::select! {
            () = process.stop_signal() => break,
            Some(stop_reason) = running.next() => {
                if let StopReason::Failed(reason) = stop_reason {
                    return Err(reason.into());
                }
            }
        }
    }
    shutdown::after_signal(&args.shutdown, &mut process, &mut proxy).await;
    Ok(())
}

impl Args {
    /// Returns the nodes and their addresses. The first node founds the cluster, and each other
    /// joins those before it.
    async fn start_nodes(&self, process: &Process) -> CommandResult<(Vec<Node>, Vec<String>)> {
        let mut nodes = Vec::new();
        let mut addresses = Vec::new();
        for index in 0..self.nodes {
            let port = match self.node_port {
                0 => 0,
                first => first.checked_add(index).ok_or(NodePortOverflow)?,
            };
            let bound = bind(
                &SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into(),
                "--node-port",
            )
            .await?;
            self.process.security.check_node(&bound.address)?;
            let profile = NodeProfile {
                addr: bound.address.to_string(),
                zone: None,
                weight: 1.0,
                socket: None,
            };
            let join = addresses.clone();
            let settings =
                self.storage
                    .node_settings(&self.process, process.security(), profile, join)?;
            let workers = process.workers().clone();
            nodes.push(Node::start(
                bound.listener,
                settings,
                StateDir::in_memory(),
                workers,
            ));
            addresses.push(bound.address.to_string());
        }
        Ok((nodes, addresses))
    }

    fn proxy_config(
        &self,
        listen: &Address,
        nodes: &[String],
        process: &Process,
    ) -> CommandResult<Config> {
        let mut config = Config::single(listen.clone(), Backend::cluster(nodes)?);
        self.process.apply_limits(&mut config);
        self.requests.apply(&mut config);
        self.listeners
            .apply(&mut config, process.security().logins.as_ref())?;
        Ok(config)
    }
}

fn has_settled_with(status: &ClusterStatus, nodes: usize) -> bool {
    let up = status
        .nodes
        .iter()
        .filter(|node| node.state == NodeState::Up);
    status.settled && up.count() >= nodes
}
