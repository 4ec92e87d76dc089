//! Memcached clients that pipeline random requests through a proxy and record what they see.
//! During an import, some of them talk straight to the old servers.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::checker::{ClientHistory, Exchange, KeyReply, TimeRange};
use super::machine::{PROXIES, addr};
use super::workload::{CLIENTS, KEYS, KeyRequest, Workload};
use super::world::World;
use crate::net::Socket;

/// What the running clients share with each other and with the scenario.
pub struct ClientGroup {
    workload: Workload,
    max_batch: usize,
    history: RefCell<ClientHistory>,
    last_timestamp: Cell<Duration>,
    answers: Cell<usize>,
    errors: Cell<usize>,
    is_flush_wanted: Cell<bool>,
    last_flush_due: Cell<Duration>,
    is_stopping: Cell<bool>,
    running: Cell<usize>,
    are_flushes_allowed: Cell<bool>,
    /// For each key, the address of its old server.
    old_servers: RefCell<Vec<String>>,
    /// The clients with a number below this send their next batch to the old servers.
    on_old_pool: Cell<usize>,
    batches_on_old_pool: Cell<usize>,
}

impl ClientGroup {
    pub fn new(workload: Workload, max_batch: usize) -> Rc<Self> {
        Rc::new(Self {
            workload,
            max_batch,
            history: RefCell::default(),
            last_timestamp: Cell::default(),
            answers: Cell::new(0),
            errors: Cell::new(0),
            is_flush_wanted: Cell::new(false),
            last_flush_due: Cell::default(),
            is_stopping: Cell::new(false),
            running: Cell::new(CLIENTS),
            are_flushes_allowed: Cell::new(true),
            old_servers: RefCell::default(),
            on_old_pool: Cell::new(0),
            batches_on_old_pool: Cell::new(0),
        })
    }

    /// Starts the clients.
    pub fn run(self: &Rc<Self>, world: &World) {
        for number in 0..CLIENTS {
            let group = self.clone();
            world.in_background(async move {
                let outcome = RandomClient::run(number, group.clone()).await;
                outcome.expect("a client's connection broke");
                group.running.update(|running| running - 1);
            });
        }
    }

    pub fn allow_flushes(&self, are_allowed: bool) {
        self.are_flushes_allowed.set(are_allowed);
    }

    /// Points every client at the old servers. `addrs` has the server of each key.
    pub fn use_old_pool(&self, addrs: Vec<String>) {
        self.old_servers.replace(addrs);
        self.keep_on_old_pool(CLIENTS);
    }

    /// Points this many clients at the old servers, and the others at their proxies.
    pub fn keep_on_old_pool(&self, clients: usize) {
        self.on_old_pool.set(clients);
    }

    pub fn is_old_pool_in_use(&self) -> bool {
        self.batches_on_old_pool.get() > 0
    }

    /// Has a client open its next batch with a delayed flush.
    pub fn send_delayed_flush(&self) {
        self.is_flush_wanted.set(true);
    }

    /// About when the flush that was sent last acts.
    pub fn last_flush_due(&self) -> Duration {
        self.last_flush_due.get()
    }

    /// Has each client read every key once more, and stop.
    pub fn stop(&self) {
        self.is_stopping.set(true);
    }

    pub fn have_stopped(&self) -> bool {
        self.running.get() == 0
    }

    pub fn answers(&self) -> usize {
        self.answers.get()
    }

    pub fn errors(&self) -> usize {
        self.errors.get()
    }

    pub fn history(&self) -> Ref<'_, ClientHistory> {
        self.history.borrow()
    }

    /// The simulated time, made later than every earlier timestamp. All clients run on one host,
    /// so timestamps give the true order of their sends and receives.
    pub fn timestamp(&self) -> Duration {
        let now = turmoil::sim_elapsed().expect("clients run inside the simulation");
        let earliest = self.last_timestamp.get() + Duration::from_nanos(1);
        self.last_timestamp.set(now.max(earliest));
        self.last_timestamp.get()
    }
}

struct RandomClient {
    number: usize,
    /// By address.
    sockets: BTreeMap<String, BufReader<Socket>>,
    group: Rc<ClientGroup>,
    requests_answered: u32,
    /// The last CAS token that was read for each key.
    tokens: [u64; KEYS],
}

impl RandomClient {
    async fn run(number: usize, group: Rc<ClientGroup>) -> io::Result<()> {
        let mut client = Self {
            number,
            sockets: BTreeMap::new(),
            group,
            requests_answered: 0,
            tokens: [0; KEYS],
        };
        client.connect(&client.proxy()).await?;
        while !client.group.is_stopping.get() {
            let group = client.group.clone();
            let on_old_pool = usize::from(client.is_on_old_pool());
            group
                .batches_on_old_pool
                .update(|batches| batches + on_old_pool);
            client.pipeline(client.draw_batch()).await?;
            group
                .batches_on_old_pool
                .update(|batches| batches - on_old_pool);
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..30))).await;
        }
        let last_reads = (0..KEYS).map(|key| (key, KeyRequest::Get));
        client.pipeline(last_reads.collect()).await
    }

    fn proxy(&self) -> String {
        addr(PROXIES[self.number % PROXIES.len()])
    }

    fn is_on_old_pool(&self) -> bool {
        self.number < self.group.on_old_pool.get()
    }

    fn destination(&self, key: usize) -> String {
        if self.is_on_old_pool() {
            self.group.old_servers.borrow()[key].clone()
        } else {
            self.proxy()
        }
    }

    async fn connect(&mut self, addr: &str) -> io::Result<()> {
        if !self.sockets.contains_key(addr) {
            let socket = BufReader::new(Socket::connect(addr).await?);
            self.sockets.insert(addr.to_owned(), socket);
        }
        Ok(())
    }

    fn socket(&mut self, addr: &str) -> &mut BufReader<Socket> {
        self.sockets
            .get_mut(addr)
            .expect("the client has connected")
    }

    /// Neighbouring requests often share a key, which tests that they keep their order.
    fn draw_batch(&self) -> Vec<(usize, KeyRequest)> {
        let workload = self.group.workload;
        let mut key = workload.draw_key();
        let mut batch = Vec::new();
        // The cluster cannot know of a delayed flush that was sent straight to the old servers.
        let may_flush = self.group.are_flushes_allowed.get() && !self.is_on_old_pool();
        if may_flush && self.group.is_flush_wanted.take() {
            batch.push((key, KeyRequest::draw_delayed_flush()));
        }
        for _ in 0..fastrand::usize(1..=self.group.max_batch) {
            batch.push((key, workload.draw_request(key, self.tokens[key])));
            if fastrand::bool() {
                key = workload.draw_key();
            }
        }
        batch.retain(|(_, request)| may_flush || !matches!(request, KeyRequest::Flush { .. }));
        batch
    }

    async fn pipeline(&mut self, batch: Vec<(usize, KeyRequest)>) -> io::Result<()> {
        let addrs: Vec<String> = batch
            .iter()
            .map(|(key, _)| self.destination(*key))
            .collect();
        let mut texts = BTreeMap::<&str, String>::new();
        for ((key, request), addr) in batch.iter().zip(&addrs) {
            self.connect(addr).await?;
            *texts.entry(addr).or_default() += &request.encode(&self.group.workload.key_name(*key));
        }
        let sent = self.group.timestamp();
        for (addr, text) in texts {
            self.socket(addr).write_all(text.as_bytes()).await?;
        }
        for ((key, request), addr) in batch.into_iter().zip(&addrs) {
            self.requests_answered += 1;
            if let KeyRequest::Flush { delay } = request {
                self.group
                    .last_flush_due
                    .set(sent + Duration::from_secs(delay.into()));
            }
            let Some(reply) = self.read_reply(addr, key, &request).await? else {
                if request.is_key_write() {
                    let during = TimeRange {
                        earliest: sent,
                        latest: self.group.timestamp(),
                    };
                    self.group
                        .history
                        .borrow_mut()
                        .record_refused_write(key, during);
                }
                continue;
            };
            let answered = match reply {
                KeyReply::OutcomeUnknown => Duration::MAX,
                _ => self.group.timestamp(),
            };
            let exchange = Exchange {
                client: self.number,
                sequence: self.requests_answered,
                request,
                reply,
                sent,
                answered,
            };
            self.group.history.borrow_mut().record(key, exchange);
        }
        Ok(())
    }

    /// Returns `None` for a failed read, and for a write that is said not to have run. Such a
    /// write is left out of the history, so that the check fails if it did run.
    async fn read_reply(
        &mut self,
        addr: &str,
        key: usize,
        request: &KeyRequest,
    ) -> io::Result<Option<KeyReply>> {
        let line = self.read_line(addr).await?;
        if line.starts_with("SERVER_ERROR") {
            tracing::info!(client = self.number, key, "{request:?} failed: {line}");
            self.group.errors.update(|errors| errors + 1);
            let had_no_effect =
                matches!(request, KeyRequest::Get) || line == "SERVER_ERROR unavailable";
            return Ok((!had_no_effect).then_some(KeyReply::OutcomeUnknown));
        }
        self.group.answers.update(|answers| answers + 1);
        let token = line
            .strip_prefix("VALUE ")
            .and_then(|header| header.rsplit(' ').next()?.parse().ok());
        let Some(token) = token else {
            return Ok(Some(KeyReply::Line(line)));
        };
        self.tokens[key] = token;
        let value = self.read_line(addr).await?;
        assert_eq!(self.read_line(addr).await?, "END");
        Ok(Some(KeyReply::Hit { value, token }))
    }

    async fn read_line(&mut self, addr: &str) -> io::Result<String> {
        let mut line = String::new();
        self.socket(addr).read_line(&mut line).await?;
        line.strip_suffix("\r\n")
            .map(str::to_owned)
            .ok_or_else(|| io::Error::other(format!("{addr} closed the connection")))
    }
}
