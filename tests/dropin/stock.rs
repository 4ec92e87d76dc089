//! Requests to pools of stock servers.

use std::io::{Read, Write};

use hashmask::internals::placement::ring::{Distribution, Ring, Server};

use crate::mock::{Behaviour, MockServer};
use crate::support::client::Client;
use crate::support::load::Load;
use crate::support::process::Process;
use crate::support::wait_until;
use crate::{ConfiguredProxy, SingleNode, fill_evenly};

#[track_caller]
fn exchange(client: &mut Client, request: &str, reply: &str) {
    client.send(format!("{request}mn\r\n"));
    let lines: Vec<_> = std::iter::repeat_with(|| client.line())
        .take_while(|line| line != "MN")
        .take(99)
        .collect();
    assert_eq!(lines.join("|"), reply, "{request:?}");
}

/// A server that answers nothing, and a proxy with a very long timeout that is connected to it.
fn over_a_silent_server() -> (MockServer, Process, Client) {
    let mock = MockServer::start();
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --timeout 10m --servers {}",
        mock.address
    ));
    let mut client = Client::connect(&proxy.address("proxy"));
    assert_eq!(client.get("first"), None);
    mock.state().behaviour = Behaviour::Silent;
    (mock, proxy, client)
}

#[test]
fn each_key_goes_where_the_ring_says() {
    let mocks = [(); 3].map(|()| MockServer::start());
    let list = mocks.each_ref().map(|mock| mock.address.as_str()).join(",");
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --timeout 30s --servers {list}"
    ));
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = fill_evenly(&mut client, 600);
    let server = |mock: &MockServer| {
        Server::new(
            "127.0.0.1",
            mock.address.rsplit(':').next().unwrap().parse().ok(),
        )
    };
    let ring = Ring::new(
        Distribution::Ketama.into(),
        mocks.iter().map(server).collect(),
    )
    .unwrap();
    for (index, mock) in mocks.iter().enumerate() {
        assert!(
            !mock.keys().is_empty()
                && mock
                    .keys()
                    .iter()
                    .all(|key| ring.server(key.as_bytes()) == index)
        );
    }
    let found: Vec<_> = client
        .gets(&keys)
        .unwrap()
        .into_iter()
        .map(|value| value.key)
        .collect();
    assert_eq!(found, keys);
    assert_eq!(proxy.metric(&["server_requests_total"]), 1200.0);
    assert_eq!(client.ask("flush_all"), "OK");
    assert!(mocks.iter().all(|mock| mock.keys().is_empty()));
}

#[test]
fn requests_that_gather_for_a_server_that_is_behind_leave_without_its_reply() {
    let (mock, _proxy, mut client) = over_a_silent_server();
    for line in (0..10).map(|number| format!("get key:{number}")) {
        client.send(format!("{line}\r\n"));
        wait_until("the server to be asked", || {
            mock.state().lines.last() == Some(&line)
        });
    }
}

#[test]
fn hits_reach_the_client_though_the_rest_of_their_get_never_comes() {
    let (mock, _proxy, mut client) = over_a_silent_server();
    client.send("get a\r\nget b c d e\r\n");
    wait_until("the server to be asked", || {
        mock.state()
            .lines
            .last()
            .is_some_and(|line| line == "get a b c d e")
    });
    let answer = |key: &str, value: &str| {
        let server = mock.state().connections.last().unwrap().clone();
        (&*server)
            .write_all(format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len()).as_bytes())
            .unwrap();
    };
    answer("a", "1");
    assert_eq!(client.values().unwrap()[0].data, "1");

    answer("b", "2");
    assert_eq!([(); 2].map(|()| client.line()), ["VALUE b 0 1", "2"]);
    let large = "3".repeat(40_000);
    answer("c", &large);
    assert_eq!([(); 2].map(|()| client.line()), ["VALUE c 0 40000", &large]);
    answer("e", "5");
    assert_eq!([(); 3].map(|()| client.line()), ["VALUE e 0 1", "5", "END"]);
}

#[test]
fn an_early_hit_does_not_wait_for_a_long_run_of_prompt_misses() {
    let (mock, _proxy, mut client) = over_a_silent_server();
    mock.state().items.insert("hit".to_owned(), "1".into());
    mock.state().behaviour = Behaviour::Slow;
    client.send(format!("get hit {}last\r\n", "miss ".repeat(500_000)));
    assert_eq!([(); 2].map(|()| client.line()), ["VALUE hit 0 1", "1"]);
    assert!(!mock.take_lines().iter().any(|line| line.ends_with("last")));
}

#[test]
fn a_pipeline_or_a_multi_get_leaves_as_one_get() {
    let mock = MockServer::start();
    let proxy = ConfiguredProxy::over(&[&mock.address], "");
    let mut client = proxy.client();
    let keys = client.fill("key", 50, 256);
    mock.take_lines();
    assert_eq!(client.count(&keys), 50);
    assert_eq!(mock.take_lines(), [format!("gets {}", keys.join(" "))]);

    let gets: String = keys[..31]
        .iter()
        .map(|key| format!("get {key}\r\n"))
        .collect();
    client.send(gets.replace(
        "get key:9\r\n",
        "get absent\r\nset other 0 0 0 noreply\r\n\r\n",
    ));
    for key in &keys[..31] {
        let found = client.values().unwrap().pop().map(|value| value.key);
        assert_eq!(found.as_ref(), Some(key).filter(|key| *key != "key:9"));
    }
    let folded = format!("get {}", keys[..31].join(" ").replace("key:9", "absent"));
    assert_eq!(mock.take_lines(), ["set other 0 0 0", &folded]);
}

#[test]
fn a_write_never_overtakes_a_get_of_its_key_or_its_tag() {
    let mock = MockServer::start();
    let proxy = ConfiguredProxy::over(&[&mock.address], "hash-tag = '{}'");
    let mut client = proxy.client();
    assert_eq!(client.set("a", "1"), "STORED");
    exchange(
        &mut client,
        "get a a\r\nset a 0 0 1\r\n2\r\nget a\r\ndelete a\r\nget a\r\n",
        "VALUE a 0 1|1|VALUE a 0 1|1|END|STORED|VALUE a 0 1|2|END|DELETED|END",
    );
    mock.take_lines();
    exchange(
        &mut client,
        "get data{7}\r\ndelete lock{7}\r\n",
        "END|NOT_FOUND",
    );
    assert_eq!(mock.take_lines(), ["get data{7}", "delete lock{7}"]);
}

#[test]
fn many_clients_share_connections_and_each_sees_its_own_replies() {
    let nodes = [(); 2].map(|()| SingleNode::start());
    let proxy = ConfiguredProxy::over(&[&nodes[0].address, &nodes[1].address], "");
    let load = Load::start(&[(); 3].map(|()| proxy.process.address("proxy")));
    for _ in 0..5 {
        load.advance();
    }
    assert_eq!(load.finish(), 0);
}

#[test]
fn replies_that_were_not_asked_for_are_dropped() {
    let node = SingleNode::start();
    let proxy = ConfiguredProxy::over(&[&node.address], "");
    let mut client = proxy.client();
    let large = "v".repeat(100_000);
    for (request, reply) in [
        (
            "set a 0 0 1 noreply\r\nx\r\nincr a 1 noreply\r\nadd a 0 0 0 noreply\r\n\r\nget a\r\n",
            "VALUE a 0 1|x|END",
        ),
        (
            "delete noreply\r\nmg none v q\r\nmg a v q O1\r\n",
            "VA 1 O1|x",
        ),
        (
            "ms n 1 q\r\n1\r\nms n 1 q ME\r\n2\r\nma n q v\r\nma none q\r\nmg n v\r\nmd n q\r\n",
            "NS|NF|VA 1|2",
        ),
        (
            &format!("set big 0 0 100000 noreply\r\n{large}\r\nmg big v q\r\n"),
            &format!("VA 100000|{large}"),
        ),
        (
            &format!("set big 0 0 2000000\r\n{}\r\nget big\r\n", large.repeat(20)),
            "SERVER_ERROR object too large for cache|END",
        ),
    ] {
        exchange(&mut client, request, reply);
    }
}

#[test]
fn what_a_server_would_misread_is_not_sent() {
    let mock = MockServer::start();
    mock.state().behaviour = Behaviour::OldMemcached;
    let proxy = ConfiguredProxy::over(&[&mock.address], "");
    let mut client = proxy.client();
    exchange(
        &mut client,
        "set a\0b 0 0 9\r\nflush_all\r\nget a\0b c\r\n",
        "CLIENT_ERROR bad command line format|END",
    );
    exchange(
        &mut client,
        "ms a 9\r\nflush_all\r\ngat 1 a\r\ndelete a\r\n",
        "ERROR|SERVER_ERROR unavailable|NOT_FOUND",
    );
    assert_eq!(mock.take_lines(), ["get c", "gat 1 a", "delete a"]);
}

#[test]
fn a_client_that_never_reads_is_bounded_and_delays_no_other() {
    for request in [
        "get big\r\n".repeat(20_000),
        format!("get{}\r\n", " big".repeat(20_000)),
    ] {
        let mock = MockServer::start();
        let proxy = Process::start(&format!(
            "proxy --listen 127.0.0.1:0 --threads 1 --timeout 60s --servers {}",
            mock.address
        ));
        let [mut greedy, mut other] = [(); 2].map(|()| Client::connect(&proxy.address("proxy")));
        assert_eq!(greedy.set("big", &"v".repeat(1_000_000)), "STORED");
        let small = greedy.fill("small", 2000, 10);
        assert_eq!(greedy.count(&small), 2000);
        mock.take_lines();
        let before = proxy.resident_bytes();
        let mut stream = greedy.0.get_ref().try_clone().unwrap();
        let sender = std::thread::spawn(move || stream.write_all(request.as_bytes()));
        let asked = || {
            mock.state()
                .lines
                .iter()
                .map(|line| line.matches("big").count())
                .sum::<usize>()
        };
        wait_until("the first large reads", || asked() > 0);
        // These queue behind the large replies, so by their end those are all in the proxy.
        for _ in 0..20 {
            assert_eq!(other.count(&small[..10]), 10);
        }
        assert!(asked() <= 80, "{} large values were fetched", asked());
        let grown = proxy.resident_bytes().saturating_sub(before);
        assert!(grown < 90 << 20, "it grew by {grown} bytes");
        let read = std::io::copy(
            &mut Read::take(&mut greedy.0, 150_000_000),
            &mut std::io::sink(),
        )
        .unwrap();
        assert_eq!(read, 150_000_000);
        drop(proxy);
        let _ = sender.join().unwrap();
    }
}

#[test]
fn a_server_that_cannot_serve_a_request_is_named_with_the_cause() {
    for (behaviour, request, reply, cause) in [
        (
            Behaviour::OldMemcached,
            "ms a 1\r\nx\r\n",
            "ERROR",
            "not memcached 1.6.10 or later",
        ),
        (
            Behaviour::Twemproxy,
            "ms a 1 q\r\nx\r\n",
            "ERROR",
            "twemproxy, which has no meta commands",
        ),
        (
            Behaviour::Twemproxy,
            "gat 1 a\r\n",
            "SERVER_ERROR unavailable",
            "twemproxy, which has no gat",
        ),
        (
            Behaviour::FaultyCas,
            "md a C5\r\n",
            "EX",
            "delete with the right CAS token",
        ),
        (
            Behaviour::FaultyCas,
            "ms a 0 c MA\r\n\r\n",
            "HD c0",
            "wrong CAS token",
        ),
    ] {
        let mock = MockServer::start();
        mock.state().behaviour = behaviour;
        let replies = [
            ("md a C5", "EX\r\n"),
            ("ms a 0 c MA", ""),
            ("", "HD c0\r\n"),
        ];
        mock.state().stats = replies.map(|(line, reply)| (line, reply.to_owned())).into();
        let proxy = ConfiguredProxy::over(&[&mock.address], "");
        let pipeline = format!("{request}set b 0 0 1\r\nx\r\n{request}");
        exchange(
            &mut proxy.client(),
            &pipeline,
            &format!("{reply}|STORED|{reply}"),
        );
        let log = proxy.process.log();
        let named = log
            .lines()
            .filter(|line| line.contains(&mock.address) && line.contains(cause));
        assert_eq!(named.count(), 1, "{log}");
        assert_eq!(proxy.process.metric(&["server_failures_total"]), 0.0);
    }
}
