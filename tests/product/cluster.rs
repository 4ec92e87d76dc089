//! Planned change: joins, moves, splits and drains.

use hashmask::internals::placement::{Bucket, KeyHash};
use serde_json::Value;

use crate::support::client::Client;
use crate::support::cluster::{Cluster, Member, column, verb};
use crate::support::load::Load;
use crate::support::process::reserve_address;
use crate::support::{wait_for, wait_until};

fn spread(counts: &[u64]) -> u64 {
    counts.iter().max().unwrap() - counts.iter().min().unwrap()
}

fn buckets(cluster: &Cluster) -> Vec<Value> {
    cluster.verb("map")["buckets"].as_array().unwrap().clone()
}

#[test]
fn growing_splitting_and_draining_the_founder_is_invisible() {
    let mut cluster = Cluster::start(1, "");
    let proxies = [cluster.proxy(), cluster.proxy()];
    let addresses = proxies.each_ref().map(|proxy| proxy.address("proxy"));
    let mut client = Client::connect(&addresses[1]);
    let keys = client.fill("kept", 3000, 200);
    assert_eq!(client.ask("ms marked 1 F7 T2000000\r\nx"), "HD");
    assert_eq!(
        [client.ask("md marked I"), client.ask("mg marked h")],
        ["HD", "HD h0 X W"]
    );
    let before = client.gets(&keys).unwrap();
    let load = Load::start(&addresses);
    for count in 2..=4 {
        cluster.add("");
        let status = cluster.settle(count);
        assert!(
            spread(&column(&status, "primaries")) <= 1 && spread(&column(&status, "backups")) <= 1,
            "{status}"
        );
        assert_eq!(
            column(&status, "voter").iter().sum::<u64>(),
            if count == 2 { 1 } else { 3 }
        );
    }
    assert_eq!(cluster.verb("split 00FF/0009")["buckets"], 271);
    cluster.verb(&format!("drain {}", cluster.members[0].addr));
    assert!(cluster.members[0].process().wait().success());
    cluster.members[0].kill();
    assert_eq!(column(&cluster.settle(3), "voter"), [1, 1, 1]);
    // The proxies were given only the founder's address.
    cluster.add("");
    let status = cluster.settle(4);
    assert_eq!(load.finish(), 0);
    assert!(
        client.gets(&keys).unwrap() == before,
        "a value or a token changed"
    );
    assert_eq!(
        client.ask(&format!("cas kept:0 0 0 1 {}\r\nx", before[0].cas)),
        "STORED"
    );
    assert_eq!(client.ask("mg marked f h"), "HD f7 h1 Z X");
    // The item still has its lifetime. The simulation checks how exactly, on a clock that it
    // controls.
    let lifetime: u64 = client.ask("mg marked t")["HD t".len()..][..7]
        .parse()
        .unwrap();
    assert!((1_900_000..=2_000_000).contains(&lifetime), "{lifetime}");
    assert_eq!(
        column(&status, "items").iter().sum::<u64>(),
        2 * column(&status, "primary_items").iter().sum::<u64>()
    );
}

#[test]
fn sixteen_buckets_split_by_themselves_for_twenty_nodes_that_join_at_once() {
    let mut cluster = Cluster::start(1, "--buckets 16");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("k", 2000, 0);
    let options = format!("--threads 1 --join {}", cluster.running());
    let joining: Vec<_> = (1..20)
        .map(|_| (reserve_address(), options.clone()))
        .map(|(addr, options)| std::thread::spawn(move || Member::new(addr, &options)))
        .collect();
    cluster
        .members
        .extend(joining.into_iter().map(|thread| thread.join().unwrap()));
    let status = cluster.settle(20);
    assert_eq!(
        (
            &status["buckets"],
            column(&status, "voter").iter().sum::<u64>()
        ),
        (&256.into(), 5)
    );
    assert!(
        spread(&column(&status, "primaries")) <= 1 && spread(&column(&status, "backups")) <= 1,
        "{status}"
    );
    assert_eq!(client.count(&keys), keys.len());
}

#[test]
fn other_bucket_and_backup_counts_work() {
    for (count, backups, bucket) in [
        (16, 0, "000F/0004"),
        (1440, 2, "9%1440"),
        (4096, 1, "0FFF/0009"),
    ] {
        let mut cluster = Cluster::start(1, &format!("--buckets {count} --backups {backups}"));
        let proxy = cluster.proxy();
        let mut client = Client::connect(&proxy.address("proxy"));
        let keys = client.fill("k", 3000, 0);
        for _ in 0..2 {
            cluster.add("");
        }
        cluster.settle(3);
        let status = cluster.verb(&format!("split {bucket}"));
        assert_eq!(
            (
                &status["buckets"],
                column(&status, "items").iter().sum::<u64>()
            ),
            (&(count + 15).into(), 3000 * (1 + backups))
        );
        assert_eq!(client.count(&keys), keys.len());
    }
}

#[test]
fn a_moved_bucket_stays_until_unpinned_and_its_old_primary_backs_it() {
    let mut cluster = Cluster::start(3, "--buckets 16");
    let before = buckets(&cluster)[5].clone();
    let target = cluster
        .members
        .iter()
        .map(|member| member.addr.clone())
        .find(|addr| before["primary"] != *addr && before["backups"][0] != *addr)
        .unwrap();
    cluster.verb(&format!(
        "move 000F/0005 {}",
        target.replace("127.0.0.1", "localhost")
    ));
    let after = buckets(&cluster)[5].clone();
    assert_eq!(
        (&after["primary"], &after["backups"][0]),
        (&target.as_str().into(), &before["primary"])
    );
    let taker = cluster.add("--take 000F/0001,000F/0002");
    cluster.settle(4);
    cluster.verb("rebalance");
    let map = buckets(&cluster);
    assert_eq!(
        [1, 2, 5].map(|index| map[index]["primary"].as_str().unwrap()),
        [&taker, &taker, &target]
    );
    cluster.verb("unpin --all");
    assert!(
        buckets(&cluster)
            .iter()
            .all(|bucket| bucket["pinned"] == false)
    );
    let status = cluster.verb(&format!("split --node {taker}"));
    assert_eq!(
        status["buckets"],
        16 + 15 * status["steps"].as_array().unwrap().len()
    );
}

#[test]
fn weights_and_zones_shape_the_map() {
    let mut cluster = Cluster::default();
    for options in [
        "--zone a --weight 3",
        "--zone a",
        "--zone b --weight 2",
        "--zone b --weight 2",
        "--weight 0",
    ] {
        cluster.add(options);
    }
    let status = cluster.settle(5);
    for (node, share) in status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| (node, 32.0 * node["weight"].as_f64().unwrap()))
    {
        assert!(
            (node["primaries"].as_f64().unwrap() - share).abs() <= (0.03 * share).max(1.0),
            "{status}"
        );
    }
    assert!(
        buckets(&cluster)
            .iter()
            .all(|bucket| cluster.index_of(&bucket["primary"]) / 2
                != cluster.index_of(&bucket["backups"][0]) / 2)
    );
}

#[test]
fn rebalance_packs_by_bytes_and_a_dry_run_changes_nothing() {
    let cluster = Cluster::start(3, "--backups 0");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let map = buckets(&cluster);
    let is_on_first = |key: &String| {
        map[KeyHash::of(key.as_bytes()).slot(256) as usize]["primary"] == cluster.members[0].addr
    };
    for key in (0..4000)
        .map(|number| format!("k{number}"))
        .filter(is_on_first)
    {
        assert_eq!(client.set(&key, &"v".repeat(50_000)), "STORED");
    }
    let version = cluster.verb("map")["version"].clone();
    let dry = cluster.verb("rebalance --dry-run");
    assert!(!dry["steps"].as_array().unwrap().is_empty() && dry["version"] == version);
    let bytes = column(&cluster.verb("rebalance"), "bytes");
    assert!(spread(&bytes) < bytes[0] / 5, "{bytes:?}");
}

#[test]
fn impossible_commands_say_why_and_change_nothing() {
    let cluster = Cluster::start(1, "--buckets 4096");
    cluster.verb("split 0FFF/0001");
    let addr = cluster.running();
    let version = cluster.verb("map")["version"].clone();
    for (command, reason) in [
        (format!("drain {addr}"), "last node"),
        (format!("weight {addr} 0"), "last node"),
        (format!("forget {addr}"), "is up"),
        (format!("move 00FF/0009 {addr}"), "no bucket 00FF/0009"),
        (format!("move 0FFF/0001 {addr}"), "such as FFFF/0001"),
        (
            "move 0FFF/0002 127.0.0.1:1".to_owned(),
            "no node has the address",
        ),
        ("split FFFF/0001".to_owned(), "widest mask"),
        ("split nine".to_owned(), "not a bucket"),
        ("recover".to_owned(), "has a quorum"),
    ] {
        let said = cluster.try_verb(&command).unwrap_err();
        assert!(said.contains(reason), "{command}: {said}");
    }
    assert_eq!(cluster.verb("map")["version"], version);
}

#[test]
fn a_flush_an_expiry_and_evictions_in_the_middle_of_a_slow_move_come_out_right() {
    let mut cluster = Cluster::start(1, "--buckets 16 --backups 0 --move-rate 2M --memory 16M");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let flushed = client.fill("flushed", 10_000, 1000);
    cluster.add("--memory 4M");
    wait_until("the copy to be under way", || {
        column(&cluster.verb("status"), "items")
            .iter()
            .filter(|items| **items > 0)
            .count()
            == 2
    });
    assert_eq!(client.ask("flush_all"), "OK");
    client.send(
        (0..500)
            .map(|number| format!("set brief:{number} 0 1 1 noreply\r\nx\r\n"))
            .collect::<String>(),
    );
    let later = client.fill("later", 20_000, 1000);
    let status = cluster.settle(2);
    assert!(
        column(&status, "bytes")
            .iter()
            .zip(column(&status, "memory"))
            .all(|(bytes, memory)| *bytes <= memory + 4096),
        "{status}"
    );
    assert_eq!(client.count(&flushed), 0);
    let kept = client.count(&later) as u64;
    assert!(kept > 5000, "{kept}");
    wait_until("only the later items", || {
        column(&cluster.verb("status"), "items").iter().sum::<u64>() == kept
    });
}

#[test]
fn a_flush_during_a_split_empties_the_children_and_their_backups() {
    // On a busy machine the split can be over before the flush arrives.
    assert!(
        (0..5).any(|_| flush_during_a_split()),
        "no flush overlapped its split"
    );
}

/// Returns whether the flush ran while the children were still taking their items from the parent.
///
/// Until they have, a node counts a sixteenth of the parent's remaining items for each child,
/// rounded down. So its count is too low just then, if the items are no multiple of 16.
fn flush_during_a_split() -> bool {
    const ITEMS: usize = 16 * 3000 + 7;
    // With one worker, no slice of the split runs between two requests that arrive together.
    let mut cluster = Cluster::start(3, "--buckets 16 --threads 1");
    let view = buckets(&cluster).remove(0);
    let bucket: Bucket = view["bucket"].as_str().unwrap().parse().unwrap();
    let primary = cluster.index_of(&view["primary"]);
    let node = cluster.members[primary].addr.clone();
    // A node refuses a flush during a handover, so the bucket is pinned.
    cluster.verb(&format!("move {bucket} {node}"));
    let keys = (0..).map(|number| format!("key:{number}"));
    let keys = keys.filter(|key| bucket.holds(KeyHash::of(key.as_bytes())));
    let mut flushed: Vec<String> = keys.take(ITEMS + 1000).collect();
    let later = flushed.split_off(ITEMS);
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    client.store(&flushed, 0);

    let mut direct = Client::connect(&node);
    let has_overlapped = std::thread::scope(|scope| {
        let split = scope.spawn(|| verb(&node, &format!("split {bucket}")).unwrap());
        while direct.stat("curr_items") == ITEMS as u64 && !split.is_finished() {}
        direct.send("stats\r\nflush_all\r\n");
        let items_at_flush = direct.read_stat("curr_items");
        assert_eq!(direct.line(), "OK");
        client.store(&later, 0);
        items_at_flush < ITEMS as u64
    });
    assert_eq!([&flushed, &later].map(|keys| client.count(keys)), [0, 1000]);
    assert_eq!(
        column(&cluster.settle(3), "items").iter().sum::<u64>(),
        2000
    );
    cluster.members[primary].kill();
    cluster.settle(2);
    assert_eq!([&flushed, &later].map(|keys| client.count(keys)), [0, 1000]);
    has_overlapped
}

#[test]
fn what_a_small_node_evicted_as_a_backup_does_not_come_back_after_it_has_served() {
    let mut cluster = Cluster::start(1, "--buckets 1 --memory 64M");
    let large = cluster.members[0].addr.clone();
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("k", 4000, 1000);
    let small = cluster.add("--memory 2M");
    cluster.settle(2);
    let move_all = |node: &str| {
        for bucket in buckets(&cluster) {
            cluster.verb(&format!(
                "move {} {node}",
                bucket["bucket"].as_str().unwrap()
            ));
        }
    };
    move_all(&small);
    let kept = client.gets(&keys).unwrap();
    assert!((1..2000).contains(&kept.len()), "{}", kept.len());
    move_all(&large);
    let back = client.gets(&keys).unwrap();
    assert_eq!(
        back.iter().filter(|value| !kept.contains(value)).count(),
        0,
        "items came back"
    );
}

#[test]
fn a_node_that_is_stopped_while_it_drains_hands_over_all_of_its_buckets() {
    let mut cluster = Cluster::start(2, "--buckets 1024 --backups 0");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    let keys = client.fill("k", 5000, 0);
    let founder = cluster.members[0].addr.clone();
    let leaver = cluster.members[1].addr.clone();
    let drain = std::thread::spawn(move || verb(&founder, &format!("drain {leaver}")));
    wait_until("the drain to begin", || {
        cluster.verb("status")["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|node| node["state"] == "up")
            .count()
            == 1
    });
    cluster.members[1].terminate();
    assert_eq!(drain.join().unwrap().unwrap()["totals"]["emptied"], 0);
    assert_eq!(client.count(&keys), keys.len());
}

#[test]
fn growing_a_cluster_of_the_most_buckets_lapses_no_lease() {
    let mut cluster = Cluster::start(1, "--buckets 65536");
    let proxy = cluster.proxy();
    Client::connect(&proxy.address("proxy")).fill("k", 2000, 0);
    for _ in 0..2 {
        cluster.add("");
    }
    // A debug build takes minutes over the whole of it, so this follows it through its first
    // windows of moves.
    let mut status = cluster.verb("status");
    while status["totals"]["handovers"].as_u64() < Some(4096) {
        assert!(status["version"].as_u64() < Some(1000), "{status}");
        let has_advanced = |later: &Value| later["version"].as_u64() > status["version"].as_u64();
        status = wait_for("the map to change", || {
            std::thread::sleep(std::time::Duration::from_millis(500));
            cluster.try_verb("status").ok().filter(has_advanced)
        });
        for member in &mut cluster.members {
            assert_eq!(
                member.process().metric(&["node_lease_lapses_total"]),
                0.0,
                "{status}"
            );
        }
        assert_eq!(status["totals"]["promotions"], 0);
    }
    assert_eq!(column(&cluster.verb("status"), "voter"), [1, 1, 1]);
}
