//! Writes that a primary refuses while its backup is frozen do not cross the network again and
//! again.

use std::collections::BTreeSet;

use hashmask::internals::net::Socket;
use hashmask::internals::net::peer::features::Features;
use hashmask::internals::net::peer::handshake;
use hashmask::internals::net::peer::handshake::{ConnectionKind, Hello, Session};
use hashmask::internals::placement::{Bucket, KeyHash};
use hashmask::internals::protocol::link::{ReplyHeader, ReplyStatus, RequestHeader, RequestKind};
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::setup::{filled_set, sizes, store};
use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::process::Process;
use crate::support::{WAIT_TIMEOUT, wait_until};

const CLIENTS: usize = 200;
const SIZE: usize = 1_000_000;
/// On a busy machine the backup can be failed over before the backlog is full, and then nothing is
/// refused.
const ATTEMPTS: usize = 5;

/// A bucket's two nodes, in a cluster of three.
struct Pair {
    cluster: Cluster,
    primary: usize,
    backup: usize,
    /// Keys in that bucket.
    keys: Vec<String>,
}

impl Pair {
    /// The backup does not lead, since losing the leader would lapse the primary's lease.
    fn start() -> Self {
        let cluster = Cluster::start(3, "--buckets 16 --memory 512M");
        let map = cluster.verb("map");
        let leader = cluster.leader();
        let mut buckets = map["buckets"].as_array().unwrap().iter();
        let chosen = buckets
            .find(|view| cluster.index_of(&view["backups"][0]) != leader)
            .unwrap();
        let bucket: Bucket = chosen["bucket"].as_str().unwrap().parse().unwrap();
        let keys = (0..)
            .map(|number| format!("key{number}"))
            .filter(|key| bucket.holds(KeyHash::of(key.as_bytes())));
        let primary = cluster.index_of(&chosen["primary"]);
        let backup = cluster.index_of(&chosen["backups"][0]);
        Self {
            cluster,
            primary,
            backup,
            keys: keys.take(CLIENTS).collect(),
        }
    }

    fn process(&self, index: usize) -> &Process {
        self.cluster.members[index].process.as_ref().unwrap()
    }

    fn read_by_primary(&self) -> usize {
        self.process(self.primary)
            .metric(&["node_read_bytes_total"]) as usize
    }
}

#[test]
fn a_proxy_sends_a_refused_write_once_more_and_keeps_its_order() {
    assert!(
        (0..ATTEMPTS).any(|_| write_through_a_proxy()),
        "no write was refused"
    );
}

/// Returns whether any write was refused.
fn write_through_a_proxy() -> bool {
    let pair = Pair::start();
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --threads 1 --on-read-error error --timeout 60s --cluster {}",
        pair.cluster.members[pair.primary].addr
    ));
    let mut clients: Vec<_> = (0..CLIENTS)
        .map(|_| Client::connect(&proxy.address("proxy")))
        .collect();
    store(&mut clients[0], &pair.keys[0], b'v', 1);
    // All but the last byte goes first, so that the writes reach the node long before it gives up
    // on its backup.
    for (client, key) in clients.iter_mut().zip(&pair.keys) {
        client.send(filled_set(key, b'v', SIZE).strip_suffix(b"\n").unwrap());
    }
    wait_until("the values to be read", || {
        proxy.metric(&["read_bytes_total"]) as usize > CLIENTS * SIZE
    });
    pair.process(pair.backup).signal(Signal::STOP);
    for (client, key) in clients.iter_mut().zip(&pair.keys) {
        client.send(format!("\nappend {key} 0 0 1\r\nv\r\nget {key}\r\n"));
    }
    for client in &mut clients {
        assert_eq!([client.line(), client.line()], ["STORED"; 2]);
        assert_eq!(sizes(client), [SIZE + 1]);
    }
    let read = pair.read_by_primary();
    println!("the primary read {read} bytes");
    assert!(read < 2 * CLIENTS * SIZE);
    assert_eq!(
        pair.process(pair.primary)
            .metric(&["node_requests_total", "delete"]),
        0.0,
        "probes were counted"
    );
    read > CLIENTS * SIZE + SIZE / 2
}

async fn send_frame(link: &mut Socket, id: u32, kind: RequestKind, key: &str, payload: &[u8]) {
    let hash = KeyHash::of(key.as_bytes()).0;
    let header = RequestHeader {
        length: payload.len() as u32,
        id,
        hash,
        client: 0,
        allowance: 0,
        kind,
        any_copy: false,
    };
    link.write_all(&[&header.encode(), payload].concat())
        .await
        .unwrap();
}

#[tokio::test]
async fn a_node_does_not_tell_an_old_proxy_of_a_refusal_while_it_would_only_refuse_again() {
    for _ in 0..ATTEMPTS {
        if write_as_an_old_proxy().await {
            return;
        }
    }
    panic!("no write was refused");
}

/// Plays a proxy of release 0.1.0, which sends a write again whole as soon as it is refused.
/// Returns whether any was.
async fn write_as_an_old_proxy() -> bool {
    const WRITES: u32 = 100;
    let pair = Pair::start();
    let hello = Hello {
        session: Some(Session {
            owner: 1,
            attempt: 1,
            ..Session::default()
        }),
        features: Features::default(),
        ..Hello::to(None, None)
    };
    let (mut link, _) = handshake::dial(
        &Default::default(),
        &pair.cluster.members[pair.primary].addr,
        ConnectionKind::Link,
        hello,
    )
    .await
    .unwrap();
    let write = async |link: &mut Socket, id: u32| {
        let key = &pair.keys[id as usize];
        send_frame(
            link,
            id,
            RequestKind::Command,
            key,
            &filled_set(key, b'v', SIZE),
        )
        .await;
    };
    pair.process(pair.backup).signal(Signal::STOP);
    for id in 0..WRITES {
        write(&mut link, id).await;
    }
    let (mut unstored, mut refusals): (BTreeSet<u32>, u32) = ((0..WRITES).collect(), 0);
    while !unstored.is_empty() {
        let mut header = [0; ReplyHeader::SIZE];
        tokio::time::timeout(WAIT_TIMEOUT, link.read_exact(&mut header))
            .await
            .unwrap()
            .unwrap();
        let reply = ReplyHeader::decode(&header).unwrap();
        link.read_exact(&mut vec![0; reply.length as usize])
            .await
            .unwrap();
        if reply.status.is_refusal() {
            assert_eq!(reply.status, ReplyStatus::Unavailable);
            refusals += 1;
            send_frame(&mut link, refusals, RequestKind::Seen, "", b"").await;
            write(&mut link, reply.id).await;
        } else {
            assert!(unstored.remove(&reply.id));
        }
    }
    println!("{refusals} refusals");
    assert!(refusals < WRITES);
    refusals > 0
}
