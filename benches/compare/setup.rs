//! The arrangements of proxies and servers that are compared, and how each program is configured.

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::ValueEnum;

use crate::Result;
use crate::cluster::Cluster;
use crate::machine::Cores;
use crate::process::{Paused, Process};
use crate::socket::Address;

const ANY_PORT: &str = "127.0.0.1:0";
const BACKENDS: usize = 3;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Setup {
    /// hashmask's proxy over three nodes, with no backups
    Nodes,
    /// hashmask's proxy over three nodes, with one backup
    Backup,
    /// hashmask's proxy over three memcached servers
    Stock,
    /// One hashmask node
    Node,
    /// twemproxy over three memcached servers
    Twemproxy,
    /// One memcached server
    Memcached,
    /// A plain byte relay in front of one memcached server
    Relay,
}

#[derive(Clone, clap::Args)]
pub struct Programs {
    /// The hashmask binary
    #[arg(long, global = true, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_hashmask"))]
    pub hashmask: PathBuf,
    /// The memcached binary
    #[arg(long, global = true, value_name = "PATH", default_value = "memcached")]
    memcached: PathBuf,
    /// The twemproxy binary
    #[arg(
        long,
        global = true,
        value_name = "PATH",
        default_value = "/usr/sbin/nutcracker"
    )]
    nutcracker: PathBuf,
    /// twemproxy's buffer size in bytes [default: 16384, or 32768 for large values, which measured
    /// fastest]
    #[arg(long, global = true, value_name = "BYTES")]
    mbuf: Option<usize>,
    /// More flags for each hashmask proxy
    #[arg(
        long,
        global = true,
        value_name = "FLAGS",
        default_value = "",
        allow_hyphen_values = true
    )]
    pub proxy_flags: String,
    /// More flags for each node of a cluster. {zone} is a for one node and b for the next
    #[arg(
        long,
        global = true,
        value_name = "FLAGS",
        default_value = "",
        allow_hyphen_values = true
    )]
    pub node_flags: String,
}

#[derive(Clone, Copy)]
pub struct Launcher<'a> {
    pub programs: &'a Programs,
    pub cores: Cores,
    /// Each node's or server's memory limit.
    pub megabytes: u64,
    /// Whether a proxy listens on a Unix socket.
    pub unix: bool,
    /// The size of the values to come.
    pub value_bytes: usize,
}

/// A setup that is serving.
pub struct Running {
    pub address: Address,
    pub measured: Process,
    pub backends: Vec<Process>,
}

impl Running {
    pub fn pause(&self) -> Result<Vec<Paused<'_>>> {
        self.backends
            .iter()
            .chain([&self.measured])
            .map(Process::pause)
            .collect()
    }
}

impl Launcher<'_> {
    pub fn start(&self, setup: Setup) -> Result<Running> {
        let (backends, addresses): (Vec<_>, Vec<_>) = match setup {
            Setup::Nodes => Cluster::start(*self, BACKENDS, "--backups 0")?.nodes,
            Setup::Backup => Cluster::start(*self, BACKENDS, "--backups 1")?.nodes,
            Setup::Stock | Setup::Twemproxy => (0..BACKENDS)
                .map(|_| self.memcached(false))
                .collect::<Result<_>>()?,
            Setup::Relay => vec![self.memcached(false)?],
            Setup::Node | Setup::Memcached => Vec::new(),
        }
        .into_iter()
        .unzip();
        let tcp = |(process, address)| (process, Address::Tcp(address));
        let (measured, address) = match setup {
            Setup::Nodes | Setup::Backup => self.proxy("--cluster", &addresses[..1])?,
            Setup::Stock => self.proxy("--servers", &addresses)?,
            Setup::Twemproxy => self.twemproxy(&addresses)?,
            Setup::Relay => tcp(self.relay(addresses[0])?),
            Setup::Node => tcp(self.node(true, &["--backups", "0"])?),
            Setup::Memcached => tcp(self.memcached(true)?),
        };
        Ok(Running {
            address,
            measured,
            backends,
        })
    }

    fn hashmask(&self, verb: &str) -> Command {
        let mut command = Command::new(&self.programs.hashmask);
        command.args([verb, "--threads", "1", "--admin", ANY_PORT]);
        command
    }

    pub fn node(&self, measured: bool, arguments: &[&str]) -> Result<(Process, SocketAddr)> {
        let mut process = Process::start("hashmask node", self.cores, measured, |directory| {
            let mut command = self.hashmask("node");
            command
                .args([
                    "--listen",
                    ANY_PORT,
                    "--memory",
                    &format!("{}M", self.megabytes),
                ])
                .args(arguments);
            command
                .arg("--state-dir")
                .arg(directory.path().join("state"));
            Ok(command)
        })?;
        let address = process.announced("node")?.parse()?;
        Ok((process, address))
    }

    pub fn proxy(&self, flag: &str, backends: &[SocketAddr]) -> Result<(Process, Address)> {
        let backends: Vec<String> = backends.iter().map(SocketAddr::to_string).collect();
        self.proxy_with(|_| Ok([flag.to_owned(), backends.join(",")]))
    }

    /// A proxy over stock servers, which places keys by `distribution`.
    pub fn placed_proxy(
        &self,
        distribution: &str,
        servers: &[SocketAddr],
    ) -> Result<(Process, Address)> {
        let servers: Vec<String> = servers.iter().map(SocketAddr::to_string).collect();
        let listener = format!("[[listeners]]\nlisten = {ANY_PORT:?}");
        let pool = format!("[pools.main]\ndistribution = {distribution:?}\nservers = {servers:?}");
        self.proxy_with(|directory| {
            let file = directory.join("proxy.toml");
            std::fs::write(&file, format!("{listener}\n{pool}\n"))?;
            Ok(["--config".to_owned(), file.display().to_string()])
        })
    }

    /// `arguments` is given the process's directory, and names the backends.
    fn proxy_with(
        &self,
        arguments: impl FnOnce(&Path) -> Result<[String; 2]>,
    ) -> Result<(Process, Address)> {
        let mut process = Process::start("hashmask proxy", self.cores, true, |directory| {
            let mut command = self.hashmask("proxy");
            command.args(self.programs.proxy_flags.split_whitespace());
            command.args(arguments(directory.path())?).arg("--listen");
            command.arg(if self.unix {
                directory.path().join("socket")
            } else {
                ANY_PORT.into()
            });
            Ok(command)
        })?;
        let announced = process.announced("proxy")?;
        let address = if self.unix {
            Address::Unix(process.file("socket"))
        } else {
            Address::Tcp(announced.parse()?)
        };
        Ok((process, address))
    }

    pub fn memcached(&self, measured: bool) -> Result<(Process, SocketAddr)> {
        let [address] = free_addresses()?;
        let mut process = Process::start("memcached", self.cores, measured, |_| {
            let mut command = Command::new(&self.programs.memcached);
            command.args(["-l", "127.0.0.1", "-U", "0", "-t", "1", "-u", "nobody"]);
            command.args([
                "-p",
                &address.port().to_string(),
                "-m",
                &self.megabytes.to_string(),
            ]);
            Ok(command)
        })?;
        process.wait_for("listen", |_| Address::Tcp(address).connect().ok())?;
        Ok((process, address))
    }

    pub fn twemproxy(&self, servers: &[SocketAddr]) -> Result<(Process, Address)> {
        let [listen, stats] = free_addresses()?;
        let mbuf = self
            .programs
            .mbuf
            .unwrap_or(if self.value_bytes > 16 << 10 {
                32 << 10
            } else {
                16 << 10
            });
        let mut address = Address::Tcp(listen);
        let mut process = Process::start("twemproxy", self.cores, true, |directory| {
            if self.unix {
                address = Address::Unix(directory.path().join("socket"));
            }
            let file = directory.path().join("pool.yml");
            std::fs::write(&file, twemproxy_pool(&address, servers))?;
            let mut command = Command::new(&self.programs.nutcracker);
            command
                .arg("-c")
                .arg(file)
                .arg("-p")
                .arg(directory.path().join("pid"));
            command.arg("-o").arg(directory.path().join("output"));
            command.args([
                "-a",
                "127.0.0.1",
                "-s",
                &stats.port().to_string(),
                "-m",
                &mbuf.to_string(),
            ]);
            Ok(command)
        })?;
        process.wait_for("listen", |_| address.connect().ok())?;
        Ok((process, address))
    }

    fn relay(&self, server: SocketAddr) -> Result<(Process, SocketAddr)> {
        let mut process = Process::start("relay", self.cores, true, |_| {
            let mut command = Command::new(std::env::current_exe()?);
            command.args(["relay", &server.to_string()]);
            Ok(command)
        })?;
        let address = process.announced("relay")?.parse()?;
        Ok((process, address))
    }
}

fn twemproxy_pool(listen: &Address, servers: &[SocketAddr]) -> String {
    let listen = match listen {
        Address::Tcp(address) => address.to_string(),
        Address::Unix(path) => Path::display(path).to_string(),
    };
    let mut pool = format!(
        "pool:\n  listen: {listen}\n  hash: fnv1a_64\n  distribution: ketama\n  preconnect: true\n  servers:\n"
    );
    // Named servers give the same ring in every run, whatever their ports.
    pool.extend(
        servers
            .iter()
            .enumerate()
            .map(|(index, server)| format!("    - {server}:1 server{index}\n")),
    );
    pool
}

/// Distinct unused ports, for programs that cannot choose their own.
fn free_addresses<const N: usize>() -> Result<[SocketAddr; N]> {
    let listeners = (0..N)
        .map(|_| TcpListener::bind(ANY_PORT))
        .collect::<std::io::Result<Vec<_>>>()?;
    let addresses = listeners
        .iter()
        .map(TcpListener::local_addr)
        .collect::<std::io::Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|index| addresses[index]))
}
