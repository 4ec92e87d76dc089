//! `hashmask node`

use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;

use super::admin::Admin;
use super::flags::{self, Serving, Storing};
use super::process::{Process, bind};
use super::{Outcome, say};
use crate::admin::Role;
use crate::cluster::{NodeProfile, StateDir, StopReason};
use crate::net::Address;
use crate::node::Node;
use crate::placement::Bucket;

#[derive(clap::Args)]
pub struct Args {
    /// The one port for clients, proxies, other nodes and `hashmask cluster`
    #[arg(
        long,
        env = "HASHMASK_LISTEN",
        value_name = "ADDR",
        default_value = "127.0.0.1:11311"
    )]
    #[arg(value_parser = flags::tcp)]
    listen: Address,
    /// Where others reach this node, if not at --listen
    #[arg(long, env = "HASHMASK_ADVERTISE", value_name = "ADDR", value_parser = flags::tcp)]
    advertise: Option<Address>,
    /// Nodes of the cluster to join. Every node may be given the same list, itself included
    #[arg(long, env = "HASHMASK_JOIN", value_name = "ADDR,...", value_delimiter = ',', value_parser = flags::node_addr)]
    join: Vec<String>,
    /// Where the node keeps its identity and the cluster's log; items are never stored [default: ./hashmask-node-PORT]
    #[arg(long, env = "HASHMASK_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Its share of the buckets, relative to other nodes. 0 makes a witness, which only votes
    #[arg(long, env = "HASHMASK_WEIGHT", value_name = "W", default_value = "1", value_parser = flags::weight)]
    weight: f64,
    /// A bucket's copies are kept in different zones
    #[arg(long, env = "HASHMASK_ZONE", value_name = "NAME", value_parser = zone)]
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
    storing: Storing,
    #[command(flatten)]
    serving: Serving,
}

fn zone(text: &str) -> Result<String, &'static str> {
    let is_name = (1..=100).contains(&text.len()) && !text.contains(char::is_control);
    if is_name {
        Ok(text.to_owned())
    } else {
        Err("a zone's name is 1 to 100 bytes, with no control characters")
    }
}

/// The address that this machine would send from to reach `peer`. Connecting a UDP socket sends nothing.
fn own_ip_toward(peer: &str, any: IpAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((any, 0)).ok()?;
    peer.to_socket_addrs()
        .ok()?
        .find(|peer| socket.connect(peer).is_ok())?;
    Some(socket.local_addr().ok()?.ip().to_canonical())
}

impl Args {
    fn advertised(&self, port: u16) -> Result<Address, String> {
        match (
            self.advertise.as_ref().unwrap_or(&self.listen),
            &self.advertise,
        ) {
            (address, Some(_))
                if address.port() == Some(0)
                    || address.ip().is_some_and(|ip| ip.is_unspecified()) =>
            {
                Err(format!(
                    "--advertise {address} is not an address that others can connect to"
                ))
            }
            (address, Some(_)) => Ok(address.clone()),
            (address, None) if let Some(any) = address.ip().filter(IpAddr::is_unspecified) => {
                let ip = self.join.iter().find_map(|peer| own_ip_toward(peer, any));
                ip.map(|ip| SocketAddr::new(ip, port).into())
                    .ok_or_else(|| {
                        format!(
                            "--listen {address} does not say where others can reach this node; \
                         add --advertise HOST:{port}"
                        )
                    })
            }
            (Address::Tcp { host, .. }, None) => Ok(Address::Tcp {
                host: host.clone(),
                port,
            }),
            (address, None) => Ok(address.clone()),
        }
    }
}

pub async fn run(args: Args) -> Outcome {
    if args.weight == 0.0 && !args.take.is_empty() {
        return Err("a node with --weight 0 cannot --take buckets".into());
    }
    let mut process = Process::start(&args.serving)?;
    let (listener, address) = bind(&args.listen, "--listen").await?;
    args.serving.guarding.check_node(&address)?;
    let port = address.port().unwrap_or_default();
    let profile = NodeProfile {
        addr: args.advertised(port)?.to_string(),
        zone: args.zone.clone(),
        weight: args.weight,
        socket: None,
    };
    let mut settings =
        args.storing
            .settings(&args.serving, &process.security, profile, args.join.clone())?;
    settings.cluster.take = args.take;
    let admin = Admin::bind(Role::Node, &process, &args.serving, &args.listen).await?;
    let disk = StateDir::open(
        &args
            .state_dir
            .unwrap_or_else(|| format!("hashmask-node-{port}").into()),
        !args.join.is_empty(),
    )?;
    let node = Node::start(listener, settings, disk, process.workers.clone());
    process.write_pid_file();
    say(format_args!("node listening on {address}"));
    let admin = admin.serve(node.metrics(), Vec::new());
    let ending = tokio::select! {
        ending = node.ended() => ending,
        () = process.signalled() => {
            tracing::info!("handing over before exiting; a second signal exits at once");
            tokio::select! {
                () = node.step_aside() => {}
                () = process.signalled() => {}
            }
            return Ok(());
        }
    };
    match ending {
        StopReason::Drained => tracing::info!("drained and removed from the cluster; exiting"),
        StopReason::Failed(reason) => return Err(reason.into()),
    }
    if let Some(admin) = admin {
        drop(node);
        admin.finish().await;
    }
    Ok(())
}
