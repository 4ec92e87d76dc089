//! `--replay-deletes`, with a backend that is cut off from the proxy and keeps its items.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::process::{Process, reserve_address};
use crate::support::wait_until;

/// A way to a server, which closes every connection while it is cut.
struct Route {
    address: String,
    is_cut: Arc<AtomicBool>,
    open: Arc<Mutex<Vec<TcpStream>>>,
}

impl Route {
    fn to(server: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let route = Self {
            address: listener.local_addr().unwrap().to_string(),
            is_cut: Arc::default(),
            open: Arc::default(),
        };
        let (is_cut, open) = (Arc::downgrade(&route.is_cut), route.open.clone());
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(is_cut) = is_cut.upgrade() else {
                    return;
                };
                let mut open = open.lock().unwrap();
                if is_cut.load(Relaxed) {
                    continue;
                }
                let far = TcpStream::connect(&server).unwrap();
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    std::thread::spawn(move || std::io::copy(&mut from, &mut to));
                }
                open.extend([near, far]);
            }
        });
        route
    }

    fn cut(&self, is_cut: bool) {
        let mut open = self.open.lock().unwrap();
        self.is_cut.store(is_cut, Relaxed);
        for stream in open.drain(..) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

/// A node's plain port serves as the stock server. Returns it, with the items `a` to `d` and `lock`.
fn stock_server() -> (Cluster, Client, Route) {
    let cluster = Cluster::start(1, "--threads 1 --buckets 16");
    let mut direct = Client::connect(&cluster.members[0].addr);
    for key in ["a", "b", "c", "d", "lock"] {
        assert_eq!(direct.set(key, "old"), "STORED");
    }
    let route = Route::to(cluster.members[0].addr.clone());
    (cluster, direct, route)
}

#[track_caller]
fn assert_fails(client: &mut Client, request: &str) {
    let reply = client.ask(request);
    assert!(reply.starts_with("SERVER_ERROR"), "{request}: {reply}");
}

#[test]
fn failed_deletes_and_sets_pass_through_a_takeover_and_reach_the_server() {
    let (_cluster, mut direct, route) = stock_server();
    let directory = TempDir::new().unwrap();
    let listen = reserve_address();
    let start = || {
        Process::start(&format!(
            "proxy --listen {listen} --servers {} --threads 2 --timeout 500ms --on-read-error error \
             --replay-deletes 5m --takeover {}/next.sock",
            route.address,
            directory.path().display()
        ))
    };
    route.cut(true);
    let mut old = start();
    // Connections go to the workers in turn.
    let [mut one, mut other] = [(); 2].map(|()| Client::connect(&listen));
    for request in [
        "delete a",
        "set b 0 0 3\r\nnew",
        "md Yw== b",
        "add lock 0 0 1\r\n1",
    ] {
        assert_fails(&mut other, request);
    }
    assert_eq!(one.ask("get a b c"), "END");
    assert_fails(&mut one, "get d");
    assert_eq!(old.metric(&["proxy_pending_deletes"]), 3.0);

    let new = start();
    drop((one, other));
    assert!(old.wait().success());
    assert_eq!(new.metric(&["proxy_pending_deletes"]), 3.0);
    let mut client = Client::connect(&listen);
    assert_eq!(client.ask("get a b c"), "END");
    assert_eq!(direct.get("a").unwrap(), "old");

    route.cut(false);
    wait_until("the deletes to be replayed", || {
        new.metric(&["proxy_pending_deletes"]) == 0.0
    });
    assert_eq!(new.metric(&["proxy_replayed_deletes_total"]), 3.0);
    let kept = ["a", "b", "c", "d", "lock"].map(|key| direct.get(key).is_some());
    assert_eq!(kept, [false, false, false, true, true]);
}

#[test]
fn past_its_limit_the_list_drops_the_oldest_keys_and_says_so() {
    const LIMIT: usize = 65_536;
    let (_cluster, mut direct, route) = stock_server();
    route.cut(true);
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --servers {} --replay-deletes 5m",
        route.address
    ));
    let mut client = Client::connect(&proxy.address("proxy"));
    assert_fails(&mut client, "delete a");
    client.send(
        (1..LIMIT)
            .map(|key| format!("delete k{key} noreply\r\n"))
            .collect::<String>(),
    );
    assert_fails(&mut client, "delete b");
    assert_eq!(proxy.metric(&["proxy_pending_deletes"]), LIMIT as f64);
    assert_eq!(proxy.metric(&["proxy_dropped_deletes_total", "limit"]), 1.0);
    wait_until("a warning", || proxy.log().contains("dropping the oldest"));
    route.cut(false);
    wait_until("the deletes to be replayed", || {
        proxy.metric(&["proxy_pending_deletes"]) == 0.0
    });
    assert_eq!(
        ["a", "b"].map(|key| direct.get(key).is_some()),
        [true, false]
    );
}

#[test]
fn a_promoted_backup_does_not_keep_a_value_whose_delete_failed() {
    let mut cluster = Cluster::start(3, "--buckets 16 --threads 1 --lease 3s");
    let patient = cluster.proxy();
    let mut reader = Client::connect(&patient.address("proxy"));
    assert_eq!(reader.set("k", "old"), "STORED");
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --timeout 100ms --replay-deletes 5m --cluster {}",
        cluster.running()
    ));
    let mut client = Client::connect(&proxy.address("proxy"));
    wait_until("a map", || client.get("k").is_some());
    let primary = cluster.index_of(&cluster.verb("locate k")["primary"]);
    cluster.members[primary].process().signal(Signal::KILL);
    assert_fails(&mut client, "delete k");
    assert_eq!(client.get("k"), None);
    assert_eq!(reader.get("k").unwrap(), "old");
    wait_until("the delete to be replayed", || {
        proxy.metric(&["proxy_pending_deletes"]) == 0.0
    });
    assert_eq!(reader.get("k"), None);
}
