//! `hashmask proxy`

use super::admin::Admin;
use super::flags::{self, Proxying, Serving};
use super::process::{Process, bind};
use super::{Outcome, say};
use crate::admin::Role;
use crate::net::Address;
use crate::proxy::Proxy;

#[derive(clap::Args)]
pub struct Args {
    /// Where clients connect: HOST:PORT, or the path of a Unix socket
    #[arg(long, env = "HASHMASK_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:11211")]
    listen: Address,
    /// Nodes of the cluster. One that answers is enough: the proxy learns the rest
    #[arg(long, env = "HASHMASK_CLUSTER", value_name = "ADDR,...", required = true, value_delimiter = ',', value_parser = flags::node_addr)]
    cluster: Vec<String>,
    #[command(flatten)]
    proxying: Proxying,
    #[command(flatten)]
    serving: Serving,
}

pub async fn run(args: Args) -> Outcome {
    let mut process = Process::start(&args.serving)?;
    let (listener, address) = bind(&args.listen, "--listen").await?;
    let admin = Admin::bind(Role::Proxy, &process, &args.serving, &args.listen).await?;
    let proxy = Proxy::start(listener, args.proxying.settings(&args.serving, args.cluster), &process.workers);
    say(format_args!("proxy listening on {address}"));
    let _admin = admin.serve(proxy.metrics(), Vec::new());
    process.signalled().await;
    Ok(())
}
