//! The old pool: a [`Memcached`] on each of a few machines.

use std::cell::{Cell, Ref, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use turmoil::net::{TcpListener, TcpStream};

use super::memcached::{Crawler, Memcached};
use crate::config::{StockConfig, value};
use crate::simulation::machine::{OLD_SERVERS, addr, host};
use crate::simulation::pausing;
use crate::simulation::world::World;
use crate::stock::{OpenPool, PoolSource};

/// Servers are named by their indexes in [`OLD_SERVERS`].
pub struct StockServers {
    servers: Vec<RefCell<Memcached>>,
    placement: OpenPool,
    is_off: Cell<bool>,
}

impl StockServers {
    /// Each server's seconds begin at a moment of their own.
    pub fn start(world: &mut World, count: usize, crawler: Crawler) -> Rc<Self> {
        let machines = &OLD_SERVERS[..count];
        let addrs: Vec<String> = machines.iter().copied().map(addr).collect();
        let new_server = |machine: &usize| {
            let clock_lead = Duration::from_millis(fastrand::u64(..1000));
            RefCell::new(Memcached::new(*machine, crawler, clock_lead))
        };
        let pool = Rc::new(Self {
            servers: machines.iter().map(new_server).collect(),
            placement: place_by_md5(&addrs),
            is_off: Cell::new(false),
        });
        for (server, &machine) in machines.iter().enumerate() {
            let pool = pool.clone();
            world.sim.host(host(machine), move || {
                pausing::as_process(machine, pool.clone().listen(server))
            });
        }
        world.old_servers = machines;
        pool
    }

    pub fn source(&self) -> PoolSource {
        PoolSource::clone(self.placement.source())
    }

    pub fn count(&self) -> usize {
        self.servers.len()
    }

    pub fn server_of(&self, key: &str) -> usize {
        self.placement.ring().server(key.as_bytes())
    }

    pub fn server(&self, server: usize) -> Ref<'_, Memcached> {
        self.servers[server].borrow()
    }

    /// As an application does that has not moved to the cluster.
    pub fn flush_after(&self, now: Duration, seconds: u64) {
        for server in &self.servers {
            let line = format!("flush_all {seconds}");
            assert_eq!(server.borrow_mut().answer(now, &line, None), "OK\r\n");
        }
    }

    /// Runs a `set` with no delay, and returns the item's CAS token.
    pub fn set(&self, server: usize, now: Duration, line: &str, value: &str) -> u64 {
        let mut server = self.servers[server].borrow_mut();
        assert_eq!(server.answer(now, line, Some(value)), "STORED\r\n");
        server.last_token()
    }

    /// The highest CAS token that any server has given out.
    pub fn last_token(&self) -> u64 {
        let tokens = (0..self.count()).map(|server| self.server(server).last_token());
        tokens.max().unwrap_or(0)
    }

    /// When each pull came and for which key, earliest first.
    pub fn pulls(&self) -> Vec<(Duration, String)> {
        let mut pulls = Vec::new();
        for server in 0..self.count() {
            pulls.extend_from_slice(self.server(server).pulls());
        }
        pulls.sort();
        pulls
    }

    /// From now on, every server closes a connection in place of answering.
    pub fn turn_off(&self) {
        self.is_off.set(true);
    }

    async fn listen(self: Rc<Self>, server: usize) -> turmoil::Result {
        let port = self.placement.addresses()[server].port();
        let listener = TcpListener::bind(("0.0.0.0", port.expect("it is on TCP"))).await?;
        loop {
            let (socket, _) = listener.accept().await?;
            // A connection that fails just ends.
            tokio::task::spawn_local(pausing::pausable(self.clone().serve(server, socket)));
        }
    }

    async fn serve(self: Rc<Self>, server: usize, socket: TcpStream) -> io::Result<()> {
        let mut lines = BufReader::new(socket).lines();
        let mut replies = String::new();
        while let Some(line) = lines.next_line().await? {
            let mut value = None;
            if Memcached::expects_value(&line) {
                let next = lines.next_line().await?;
                value = Some(next.ok_or(io::ErrorKind::UnexpectedEof)?);
            }
            if self.is_off.get() {
                break;
            }
            let now = turmoil::sim_elapsed().expect("servers run inside the simulation");
            replies += &self.servers[server]
                .borrow_mut()
                .answer(now, &line, value.as_deref());
            let socket = lines.get_mut();
            if socket.buffer().is_empty() {
                socket
                    .write_all(std::mem::take(&mut replies).as_bytes())
                    .await?;
            }
        }
        Ok(())
    }
}

/// The default hash puts keys that differ only in their last characters on one server.
fn place_by_md5(addrs: &[String]) -> OpenPool {
    let placement = value::placement(None, Some("md5"), None).expect("ketama takes this hash");
    let config = StockConfig::from_placed_list(placement, addrs).expect("the addresses are valid");
    OpenPool::new(PoolSource::new(&config).into()).expect("the pool was just built")
}
