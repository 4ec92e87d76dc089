//! `stats` and its groups.

use std::collections::BTreeMap;

use crate::mock::{Behaviour, MockServer};
use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::process::Process;
use crate::support::wait_until;
use crate::{ConfiguredProxy, SingleNode, pool_of};

fn stats(client: &mut Client, group: &str) -> BTreeMap<String, String> {
    client.send(format!("stats {group}\r\n"));
    let lines = std::iter::repeat_with(|| client.line()).take_while(|line| line != "END");
    let pair = |line: String| {
        line.strip_prefix("STAT ")?
            .split_once(' ')
            .map(|(name, value)| (name.into(), value.into()))
    };
    lines.map(|line| pair(line).unwrap()).collect()
}

#[track_caller]
fn expect(client: &mut Client, group: &str, expected: &[(&str, u64)]) {
    let found = stats(client, group);
    for (name, value) in expected {
        assert_eq!(found.get(*name), Some(&value.to_string()), "{name}");
    }
}

fn check_pool_statistics(address: &str, members: u64) {
    let mut client = Client::connect(address);
    assert_eq!(client.ask("flush_all"), "OK");
    let keys = client.fill("key", 100, 10);
    assert_eq!(client.count(&keys[..30]), 30);
    assert_eq!(client.get("absent"), None);
    assert_eq!(client.ask("cas key:0 0 0 1 1\r\nx"), "EXISTS");
    assert_eq!(client.ask("cas absent 0 0 1 1\r\nx"), "NOT_FOUND");
    let counts = [
        ("cmd_flush", 1),
        ("cmd_set", 102),
        ("cmd_get", 31),
        ("get_hits", 30),
        ("get_misses", 1),
    ];
    expect(&mut client, "", &counts);
    expect(
        &mut client,
        "",
        &[
            ("cas_hits", 0),
            ("cas_misses", 1),
            ("cas_badval", 1),
            ("curr_items", 100),
        ],
    );
    assert!(
        stats(&mut client, "")
            .keys()
            .all(|name| !name.contains(':'))
    );
    expect(
        &mut client,
        "settings",
        &[("maxbytes", members * (256 << 20)), ("maxconns", 65_536)],
    );
    expect(&mut client, "items", &[("items:1:number", 100)]);
    expect(
        &mut client,
        "slabs",
        &[("1:get_hits", 30), ("1:cmd_set", 102), ("active_slabs", 1)],
    );

    assert_eq!(client.ask("stats reset"), "RESET");
    assert_eq!(client.count(&keys[..5]), 5);
    let counts = [
        ("cmd_flush", 0),
        ("cmd_set", 0),
        ("get_hits", 5),
        ("curr_items", 100),
        ("total_connections", 0),
    ];
    expect(&mut client, "", &counts);
    expect(
        &mut client,
        "slabs",
        &[("1:get_hits", 5), ("1:used_chunks", 100)],
    );
    assert_eq!(client.ask("stats nonsense"), "ERROR");
    check_figures_that_monitoring_agents_read(&mut client);
    check_connection_list(&mut client, address);
}

fn check_figures_that_monitoring_agents_read(client: &mut Client) {
    for (group, names) in [
        (
            "",
            "rusage_user rusage_system listen_disabled_num connection_structures accepting_conns reserved_fds",
        ),
        (
            "",
            "auth_cmds auth_errors get_expired store_too_large expired_unfetched evicted_unfetched cmd_meta",
        ),
        (
            "settings",
            "verbosity tcp_backlog num_threads item_size_max idle_timeout",
        ),
        (
            "items",
            "items:1:age items:1:evicted_nonzero items:1:evicted_time items:1:outofmemory",
        ),
        ("slabs", "1:total_chunks total_malloced"),
    ] {
        let found = stats(client, group);
        for name in names
            .split(' ')
            .filter(|name| cfg!(target_os = "linux") || !name.starts_with("rusage"))
        {
            assert!(
                found
                    .get(name)
                    .is_some_and(|value| value.parse::<f64>().is_ok()),
                "{name} in {found:?}"
            );
        }
    }
    let settings = stats(client, "set");
    assert_eq!(
        [
            &settings["evictions"],
            &settings["cas_enabled"],
            &settings["verbosity"]
        ],
        ["on", "yes", "0"]
    );
    assert_eq!(stats(client, "sizes")["sizes_status"], "disabled");
}

fn check_connection_list(client: &mut Client, address: &str) {
    let other = Client::connect(address);
    let peer = format!("tcp:{}", other.0.get_ref().local_addr().unwrap());
    let mut other = other;
    assert_eq!(other.ask("mn"), "MN");
    let listed = stats(client, "conns");
    let (name, _) = listed.iter().find(|(_, value)| **value == peer).unwrap();
    assert_eq!(
        listed[&name.replace("addr", "listen_addr")],
        format!("tcp:{address}")
    );
    assert!(address.ends_with(&format!(":{}", stats(client, "settings")["tcpport"])));
    drop(other);
    wait_until("the list to lose a client", || {
        stats(client, "conns").values().all(|value| *value != peer)
    });
    assert!(client.stat("connection_structures") >= 2);
}

#[test]
fn a_cluster_counts_each_item_and_each_flush_once() {
    let local = Process::local("--timeout 30s");
    check_pool_statistics(&local.address("proxy"), 3);
    assert_eq!(
        local.metric(&["proxy_requests_total", "\"get\"", "\"hit\""]),
        35.0
    );
}

#[test]
fn stock_servers_are_added_up() {
    let nodes = [(); 2].map(|()| SingleNode::start());
    let proxy = ConfiguredProxy::over(&[&nodes[0].address, &nodes[1].address], "");
    check_pool_statistics(&proxy.process.address("proxy"), 2);
}

#[test]
fn a_node_answers_for_itself() {
    check_pool_statistics(&SingleNode::start().address, 1);
}

#[test]
fn counters_outlast_a_node_that_dies_restarts_or_leaves() {
    let mut cluster = Cluster::start(3, "--threads 1 --buckets 16");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("key", 300, 10);
    assert_eq!(client.count(&keys), 300);
    let mut expect_hits = |more: usize, hits: u64, answering: u64| {
        for keys in keys[..more].chunks(100) {
            assert_eq!(client.count(keys), keys.len());
        }
        wait_until("the members to answer", || {
            client.stat("hashmask_members_answering") == answering
        });
        expect(
            &mut client,
            "",
            &[("get_hits", hits), ("cmd_set", 300), ("total_items", 300)],
        );
        expect(
            &mut client,
            "slabs",
            &[("1:get_hits", hits), ("1:cmd_set", 300)],
        );
    };
    expect_hits(0, 300, 3);
    cluster.members[2].kill();
    expect_hits(0, 300, 2);
    cluster.members[2].start();
    cluster.settle(3);
    expect_hits(300, 600, 3);
    cluster.verb(&format!("drain {}", cluster.members[1].addr));
    expect_hits(0, 600, 2);
}

#[test]
fn counters_outlast_a_server_that_dies_restarts_or_leaves() {
    let mocks = [(); 2].map(|()| MockServer::start());
    let report = |mock: &MockServer, pid: u32, count: u64| {
        let general =
            format!("STAT pid {pid}\r\nSTAT evictions {count}\r\nSTAT curr_items 1\r\nEND\r\n");
        let items = format!("STAT items:3:evicted {count}\r\nEND\r\n");
        mock.state().stats = [("stats", general), ("stats items", items)].into();
    };
    let proxy = ConfiguredProxy::over(
        &[&mocks[0].address, &mocks[1].address],
        "retry-after = '50ms'",
    );
    let mut client = proxy.client();
    let mut expect_evictions = |count: u64, answering: u64| {
        wait_until("the members to answer", || {
            client.stat("hashmask_members_answering") == answering
        });
        expect(
            &mut client,
            "",
            &[("evictions", count), ("curr_items", answering)],
        );
        expect(&mut client, "items", &[("items:3:evicted", count)]);
    };
    report(&mocks[0], 1, 100);
    report(&mocks[1], 2, 10);
    expect_evictions(110, 2);
    mocks[1].state().behaviour = Behaviour::Dead;
    expect_evictions(110, 1);
    report(&mocks[1], 3, 15);
    mocks[1].state().behaviour = Behaviour::Normal;
    expect_evictions(125, 2);
    proxy.reload(&pool_of(&[&mocks[0].address], ""));
    report(&mocks[0], 1, 101);
    expect_evictions(126, 1);
}

#[test]
fn a_full_cluster_looks_full() {
    let cluster = Cluster::start(2, "--threads 1 --buckets 16 --memory 16M");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let limit = client.stat("limit_maxbytes");
    assert!(limit.abs_diff(16 << 20) < 16, "{limit}");
    client.fill("key", 2500, 10_000);
    let bytes = client.stat("bytes");
    let limit = client.stat("limit_maxbytes");
    assert!(client.stat("evictions") > 0);
    assert!(
        (limit / 100 * 95..=limit).contains(&bytes),
        "{bytes} of {limit}"
    );
    assert!((10_000..11_000).contains(&(bytes / client.stat("curr_items"))));
    expect(&mut client, "", &[("hashmask_memory", 32 << 20)]);
}

#[test]
fn prefixes_and_oversized_values_are_counted_where_the_client_is() {
    let node = SingleNode::start();
    let local = Process::local("--timeout 30s");
    let stock = ConfiguredProxy::over(&[&node.address], "");
    for address in [
        node.address.clone(),
        local.address("proxy"),
        stock.process.address("proxy"),
    ] {
        let mut client = Client::connect(&address);
        assert_eq!(client.set("before:1", "x"), "STORED");
        assert_eq!(
            [client.ask("stats reset"), client.ask("stats detail on")],
            ["RESET", "OK"]
        );
        client.fill("small", 3, 10);
        let large = client.fill("large", 2, 100_000);
        assert_eq!(
            client.count(&[large[0].clone(), "large:absent".into(), "no-prefix".into()]),
            1
        );
        assert_eq!(client.ask("delete small:0"), "DELETED");
        assert_eq!(client.ask("stats detail off"), "OK");
        assert_eq!(client.set("after:1", "x"), "STORED");
        assert_eq!(
            client.ask("stats detail dump"),
            "PREFIX large get 2 hit 1 set 2 del 0"
        );
        assert_eq!(
            [client.line(), client.line()],
            ["PREFIX small get 0 hit 0 set 3 del 1", "END"]
        );

        for verb in ["set", "add"] {
            let request = format!("{verb} huge 0 0 {}\r\n{}", 2 << 20, "x".repeat(2 << 20));
            assert_eq!(
                client.ask(&request),
                "SERVER_ERROR object too large for cache"
            );
        }
        assert!(client.ask("me before:1").starts_with("ME "));
        expect(&mut client, "", &[("store_too_large", 2), ("cmd_meta", 1)]);
        assert_eq!(
            [client.ask("stats reset"), client.ask("stats detail dump")],
            ["RESET", "END"]
        );
        expect(&mut client, "", &[("store_too_large", 0)]);
    }
}

#[test]
fn a_node_counts_its_expired_and_evicted_items_by_kind() {
    let cluster = Cluster::start(1, "--threads 1 --buckets 16 --memory 16M");
    let mut client = Client::connect(&cluster.members[0].addr);
    for key in ["read", "unread"] {
        assert_eq!(client.ask(&format!("set {key} 0 0 1\r\nx")), "STORED");
    }
    assert_eq!(client.ask("mg read T-1"), "HD");
    assert_eq!(client.ask("mg unread u T-1"), "HD");
    assert_eq!(client.get("read"), None);
    wait_until("the sweep", || client.stat("reclaimed") == 2);
    let in_sweep = client.stat("crawler_reclaimed");
    let on_request = client.stat("get_expired");
    assert!(
        in_sweep >= 1
            && in_sweep + on_request == 2
            && client.stat("crawler_items_checked") >= in_sweep
    );
    expect(&mut client, "", &[("expired_unfetched", 1)]);

    // The first items of a bucket are spared eviction for long.
    client.fill("first", 1000, 10_000);
    assert_eq!(
        client.ask(&format!(
            "set expiring 0 1000 10000\r\n{}",
            "x".repeat(10_000)
        )),
        "STORED"
    );
    wait_until("its eviction", || {
        client.fill(&fastrand::u64(..).to_string(), 1000, 10_000);
        client.ask("mg expiring u") == "EN"
    });
    let evictions = client.stat("evictions");
    let items = [
        ("items:1:evicted_unfetched", evictions),
        ("items:1:evicted_nonzero", 1),
    ];
    expect(&mut client, "items", &items);
    assert!((1..1 << 20).contains(&client.stat("hash_bytes")));
}

#[test]
fn logins_and_idle_clients_are_counted() {
    let users = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&users, "ann:right\n").unwrap();
    let mock = MockServer::start();
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --idle-timeout 2s --servers {} --auth-file {}",
        mock.address,
        users.path().display()
    ));
    let mut idle = Client::connect(&proxy.address("proxy"));
    assert_eq!(
        idle.set("login", "ann wrong"),
        "CLIENT_ERROR authentication failure"
    );
    assert_eq!(idle.set("login", "ann right"), "STORED");
    assert_eq!(idle.line(), "");
    let mut client = Client::connect(&proxy.address("proxy"));
    assert_eq!(client.set("login", "ann right"), "STORED");
    expect(
        &mut client,
        "",
        &[("auth_cmds", 3), ("auth_errors", 1), ("idle_kicks", 1)],
    );
    let settings = stats(&mut client, "settings");
    assert_eq!(
        [&settings["auth_enabled_ascii"], &settings["idle_timeout"]],
        ["yes", "2"]
    );
}
