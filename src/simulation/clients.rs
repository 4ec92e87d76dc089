//! Memcached clients that pipeline random requests through a proxy and record what they see.

use std::cell::{Cell, Ref, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::checker::{ClientHistory, Exchange, KeyReply};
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
}

impl ClientGroup {
    pub fn start(world: &World, workload: Workload, max_batch: usize) -> Rc<Self> {
        let group = Rc::new(Self {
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
        });
        for number in 0..CLIENTS {
            let group = group.clone();
            world.in_background(async move {
                let outcome = RandomClient::run(number, group.clone()).await;
                outcome.expect("a client's connection broke");
                group.running.update(|running| running - 1);
            });
        }
        group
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
    fn timestamp(&self) -> Duration {
        let now = turmoil::sim_elapsed().expect("clients run inside the simulation");
        let earliest = self.last_timestamp.get() + Duration::from_nanos(1);
        self.last_timestamp.set(now.max(earliest));
        self.last_timestamp.get()
    }
}

struct RandomClient {
    number: usize,
    socket: BufReader<Socket>,
    group: Rc<ClientGroup>,
    requests_answered: u32,
    /// The last CAS token that was read for each key.
    tokens: [u64; KEYS],
}

impl RandomClient {
    async fn run(number: usize, group: Rc<ClientGroup>) -> io::Result<()> {
        let proxy = addr(PROXIES[number % PROXIES.len()]);
        let mut client = Self {
            number,
            socket: BufReader::new(Socket::connect(&proxy).await?),
            group,
            requests_answered: 0,
            tokens: [0; KEYS],
        };
        while !client.group.is_stopping.get() {
            client.pipeline(client.draw_batch()).await?;
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..30))).await;
        }
        let last_reads = (0..KEYS).map(|key| (key, KeyRequest::Get));
        client.pipeline(last_reads.collect()).await
    }

    /// Neighbouring requests often share a key, which tests that they keep their order.
    fn draw_batch(&self) -> Vec<(usize, KeyRequest)> {
        let workload = self.group.workload;
        let mut key = workload.draw_key();
        let mut batch = Vec::new();
        if self.group.is_flush_wanted.take() {
            batch.push((key, KeyRequest::draw_delayed_flush()));
        }
        for _ in 0..fastrand::usize(1..=self.group.max_batch) {
            batch.push((key, workload.draw_request(key, self.tokens[key])));
            if fastrand::bool() {
                key = workload.draw_key();
            }
        }
        batch
    }

    async fn pipeline(&mut self, batch: Vec<(usize, KeyRequest)>) -> io::Result<()> {
        let text: String = batch
            .iter()
            .map(|(key, request)| request.encode(&self.group.workload.key_name(*key)))
            .collect();
        let sent = self.group.timestamp();
        self.socket.write_all(text.as_bytes()).await?;
        for (key, request) in batch {
            self.requests_answered += 1;
            if let KeyRequest::Flush { delay } = request {
                self.group
                    .last_flush_due
                    .set(sent + Duration::from_secs(delay.into()));
            }
            let Some(reply) = self.read_reply(key, &request).await? else {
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
        key: usize,
        request: &KeyRequest,
    ) -> io::Result<Option<KeyReply>> {
        let line = self.read_line().await?;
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
        let value = self.read_line().await?;
        assert_eq!(self.read_line().await?, "END");
        Ok(Some(KeyReply::Hit { value, token }))
    }

    async fn read_line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.socket.read_line(&mut line).await?;
        line.strip_suffix("\r\n")
            .map(str::to_owned)
            .ok_or_else(|| io::Error::other("the proxy closed the connection"))
    }
}
