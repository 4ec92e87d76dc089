//! Memcached clients that pipeline random requests through a proxy and record what they see.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::history::{Event, History, Reply, Request};
use crate::net::Socket;

const KEYS: usize = 48;

#[derive(Default)]
pub struct Audience {
    pub history: RefCell<History>,
    /// Each client then reads every key once more, and stops.
    pub is_over: Cell<bool>,
    pub finished: Cell<usize>,
}

struct Client {
    number: usize,
    stream: BufReader<Socket>,
    audience: Rc<Audience>,
    sequence: u32,
    tokens: [u64; KEYS],
}

pub async fn run(number: usize, proxy: String, audience: Rc<Audience>) -> io::Result<()> {
    let stream = BufReader::new(Socket::connect(&proxy).await?);
    let mut client = Client {
        number,
        stream,
        audience,
        sequence: 0,
        tokens: [0; KEYS],
    };
    while !client.audience.is_over.get() {
        // A few keys are hot, and the rest rest long enough for a lost write to be noticed.
        let pick = || {
            if fastrand::bool() {
                fastrand::usize(..KEYS / 8)
            } else {
                fastrand::usize(..KEYS)
            }
        };
        let (mut key, mut batch) = (pick(), Vec::new());
        for _ in 0..fastrand::usize(1..=5) {
            batch.push((key, client.draw(key)));
            key = if fastrand::bool() { key } else { pick() };
        }
        client.exchange(batch).await?;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..30))).await;
    }
    client
        .exchange((0..KEYS).map(|key| (key, Request::Get)).collect())
        .await?;
    client.audience.finished.update(|finished| finished + 1);
    Ok(())
}

impl Client {
    fn draw(&self, key: usize) -> Request {
        let value = || fastrand::u32(1..1_000_000).to_string();
        match fastrand::u32(..1000) {
            0 => Request::Flush,
            1..450 => Request::Get,
            450..580 => Request::Set(value()),
            580..660 => Request::Add(value()),
            660..760 => Request::Cas(self.tokens[key], value()),
            760..880 => Request::Incr,
            880..950 => Request::Append(fastrand::digit(10).to_string()),
            _ => Request::Delete,
        }
    }

    async fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        self.stream.read_line(&mut line).await?;
        line.strip_suffix("\r\n")
            .map(str::to_owned)
            .ok_or_else(|| io::Error::other("the proxy closed the connection"))
    }

    async fn exchange(&mut self, batch: Vec<(usize, Request)>) -> io::Result<()> {
        let called = self.audience.history.borrow_mut().tick();
        self.stream
            .write_all(
                batch
                    .iter()
                    .map(|(key, request)| encode(*key, request))
                    .collect::<String>()
                    .as_bytes(),
            )
            .await?;
        for (key, request) in batch {
            let line = self.line().await?;
            let reply = match line
                .strip_prefix("VALUE ")
                .and_then(|rest| rest.rsplit(' ').next()?.parse().ok())
            {
                Some(token) => {
                    self.tokens[key] = token;
                    let value = self.line().await?;
                    assert_eq!(self.line().await?, "END");
                    Reply::Hit(value, token)
                }
                None if line.starts_with("SERVER_ERROR") => Reply::Unknown,
                None => Reply::Line(line.clone()),
            };
            self.sequence += 1;
            let mut history = self.audience.history.borrow_mut();
            if reply == Reply::Unknown {
                tracing::info!(client = self.number, key, "{request:?} failed: {line}");
                history.errors += 1;
            } else {
                history.answers += 1;
            }
            // A request that is said not to have run is left out, so that the check fails if it did run.
            let is_void = reply == Reply::Unknown
                && (matches!(request, Request::Get) || line == "SERVER_ERROR unavailable");
            let keys = if matches!(request, Request::Flush) {
                0..KEYS
            } else {
                key..key + 1
            };
            for key in keys.filter(|_| !is_void) {
                history.record(
                    key,
                    called,
                    Event {
                        client: self.number,
                        sequence: self.sequence,
                        request: request.clone(),
                        reply: reply.clone(),
                    },
                );
            }
        }
        Ok(())
    }
}

fn encode(key: usize, request: &Request) -> String {
    let store = |verb: &str, value: &str, token: String| {
        format!("{verb} k{key} 0 0 {}{token}\r\n{value}\r\n", value.len())
    };
    match request {
        Request::Get => format!("gets k{key}\r\n"),
        Request::Set(value) => store("set", value, String::new()),
        Request::Add(value) => store("add", value, String::new()),
        Request::Append(value) => store("append", value, String::new()),
        Request::Cas(token, value) => store("cas", value, format!(" {token}")),
        Request::Incr => format!("incr k{key} 1\r\n"),
        Request::Delete => format!("delete k{key}\r\n"),
        Request::Flush => "flush_all\r\n".to_owned(),
    }
}
