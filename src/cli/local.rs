//! `hashmask local`: a proxy and real nodes in one process, joined over loopback.

use std::net::{Ipv4Addr, SocketAddr};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::admin::Admin;
use super::flags::{Proxying, Serving, Storing};
use super::process::{Process, bind, bind_with_mode};
use super::security::Listening;
use super::shutdown::Stopping;
use super::{Outcome, say};
use crate::admin::Role;
use crate::cluster::status::{ClusterStatus, NodeState};
use crate::cluster::{AdminClient, NodeProfile, StateDir, StopReason};
use crate::config::Backend;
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
    storing: Storing,
    #[command(flatten)]
    proxying: Proxying,
    #[command(flatten)]
    stopping: Stopping,
    #[command(flatten)]
    listening: Listening,
    #[command(flatten)]
    serving: Serving,
}

pub async fn run(args: Args) -> Outcome {
    let mut process = Process::start(&args.serving)?;
    let (listener, address) =
        bind_with_mode(&args.listen, args.listening.socket_mode, "--listen").await?;
    let admin = Admin::bind(Role::Local, &process, &args.serving, &args.listen).await?;
    let (mut nodes, mut addrs) = (Vec::new(), Vec::new());
    for index in 0..args.nodes {
        let port = args
            .node_port
            .checked_add(if args.node_port == 0 { 0 } else { index })
            .ok_or("--node-port leaves no room for every node below port 65536")?;
        let (listener, address) = bind(
            &SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into(),
            "--node-port",
        )
        .await?;
        args.serving.guarding.check_node(&address)?;
        let profile = NodeProfile {
            addr: address.to_string(),
            zone: None,
            weight: 1.0,
            socket: None,
        };
        let settings =
            args.storing
                .settings(&args.serving, &process.security, profile, addrs.clone())?;
        nodes.push(Node::start(
            listener,
            settings,
            StateDir::in_memory(),
            process.workers.clone(),
        ));
        addrs.push(address.to_string());
    }
    process.write_pid_file();
    let is_ready = |status: &ClusterStatus| {
        status.settled
            && status
                .nodes
                .iter()
                .filter(|node| node.state == NodeState::Up)
                .count()
                >= addrs.len()
    };
    let mut operator = AdminClient::new(addrs.clone(), process.security.credentials.clone());
    tokio::select! {
        ready = operator.wait(is_ready, |_| {}) => drop(ready?),
        () = process.signalled() => return Ok(()),
    }
    let mut config =
        args.proxying
            .config(&args.serving, address.clone(), Backend::cluster(&addrs)?);
    args.listening
        .overrule(&mut config, process.security.logins.as_ref())?;
    let mut proxy = Proxy::serve(config, vec![listener], &process.security, &process.workers);
    say(format_args!("proxy listening on {address}"));
    addrs
        .iter()
        .for_each(|addr| say(format_args!("node listening on {addr}")));
    let _admin = admin.serve(proxy.metrics(), nodes.iter().map(Node::metrics).collect());
    let mut endings: FuturesUnordered<_> = nodes
        .into_iter()
        .map(async |node| node.ended().await)
        .collect();
    loop {
        tokio::select! {
            () = process.signalled() => break,
            Some(ending) = endings.next() => if let StopReason::Failed(reason) = ending { return Err(reason.into()) },
        }
    }
    args.stopping.stop(&mut process, &mut proxy).await;
    Ok(())
}
