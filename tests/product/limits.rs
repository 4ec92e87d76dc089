//! Memory and connections stay within their limits, whatever clients do.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::client::{Client, set_request};
use crate::support::cluster::{Cluster, column, verb};
use crate::support::process::Process;
use crate::support::wait_until;
use crate::wire::on_proxy_and_node;

#[test]
fn a_client_that_never_reads_holds_little_memory_and_blocks_no_other() {
    on_proxy_and_node("--threads 1", |process, address| {
        let mut other = Client::connect(address);
        assert_eq!(other.set("big", &"v".repeat(1_000_000)), "STORED");
        let small = other.fill("small", 2000, 0);
        for requests in [
            "get big\r\n".repeat(20_000),
            format!("get{}\r\n", " big".repeat(20_000)),
            "mg big v\r\n".repeat(20_000),
        ] {
            let mut greedy = Client::connect(address);
            // Small values first, so that a window sized by experience is wide open.
            assert_eq!(greedy.count(&small), small.len());
            let before = process.resident_bytes();
            greedy.0.get_ref().set_nonblocking(true).unwrap();
            assert!(greedy.0.get_mut().write(requests.as_bytes()).unwrap() > 20_000);
            for _ in 0..20 {
                assert_eq!(other.count(&small), small.len());
            }
            let growth = process.resident_bytes().saturating_sub(before);
            assert!(growth < 128 << 20, "grew by {growth}");
            greedy.0.get_ref().set_nonblocking(false).unwrap();
            assert_eq!(
                std::io::copy(
                    &mut greedy.0.by_ref().take(50_000_000),
                    &mut std::io::sink()
                )
                .unwrap(),
                50_000_000
            );
        }
    });
}

#[test]
fn values_of_mixed_sizes_come_back_in_order_to_a_reader_that_starts_late() {
    let local = Process::local("--timeout 5s --on-read-error error");
    let mut client = Client::connect(&local.address("proxy"));
    let size = |round: usize| [3, 900_000, 20, 40_000, 700][round % 5];
    let value = |round: usize| round.to_string() + &"v".repeat(size(round));
    let tiny = client.fill("tiny", 300, 0);
    for round in 0..5 {
        assert_eq!(client.set(&format!("k{round}"), &value(round)), "STORED");
    }
    // Each read is followed by a write of its key, which must not overtake it if it proves too
    // large.
    let requests: String = (0..5)
        .map(|round| {
            format!(
                "get {0} k{round} k{round} {0}\r\n{1}",
                tiny.join(" "),
                set_request(&format!("k{round}"), "new")
            )
        })
        .collect();
    client.send(requests + &"get k1 k3\r\n".repeat(50));
    for round in 0..5 {
        let values = client.values().unwrap();
        assert_eq!(values.len(), 602);
        assert!(
            values[300..302]
                .iter()
                .all(|found| found.data == value(round)),
            "round {round}"
        );
        assert_eq!(client.line(), "STORED");
    }
    for _ in 0..50 {
        assert!(
            client
                .values()
                .unwrap()
                .iter()
                .map(|found| &found.data)
                .eq(["new", "new"])
        );
    }
}

#[test]
fn idle_connections_cost_under_4_kib_each() {
    hashmask::internals::net::raise_file_limit();
    let allowed = rustix::process::getrlimit(rustix::process::Resource::Nofile)
        .current
        .unwrap_or(u64::MAX);
    let count = 10_000.min(allowed / 2);
    on_proxy_and_node("", |process, address| {
        let mut client = Client::connect(address);
        client.fill("warm", 1000, 100);
        let before = process.resident_bytes();
        let idle: Vec<TcpStream> = (0..count)
            .map(|number| {
                let mut client = Client::connect(address);
                assert!(client.get(&format!("warm:{}", number % 1000)).is_some());
                client.0.into_inner()
            })
            .collect();
        assert!(client.stat("curr_connections") > idle.len() as u64);
        let each = process.resident_bytes().saturating_sub(before) / count;
        println!("{count} idle connections cost {each} bytes each");
        assert!(each < 4096, "{each} bytes each");
    });
}

#[test]
fn a_connection_past_the_limit_is_told_so() {
    on_proxy_and_node("--max-connections 2", |_, address| {
        let mut held = vec![Client::connect(address), Client::connect(address)];
        for client in held.iter_mut() {
            assert_eq!(client.ask("mn"), "MN");
        }
        assert_eq!(
            Client::connect(address).ask("mn"),
            "ERROR Too many open connections"
        );
        held.pop();
        wait_until("a free place", || {
            Client::connect(address).ask("mn") == "MN"
        });
    });
}

#[test]
fn an_endless_line_is_refused_without_being_kept() {
    on_proxy_and_node("", |_, address| {
        for start in [
            "set ".to_owned() + &"k".repeat(20_000),
            "get".to_owned() + &" k".repeat(2_200_000),
        ] {
            let mut client = Client::connect(address);
            client.send(start);
            assert_eq!(
                [client.line(), client.line()],
                ["CLIENT_ERROR line too long", ""]
            );
        }
    });
}

#[test]
fn the_item_limit_can_be_raised() {
    on_proxy_and_node("--max-item-size 8M", |_, address| {
        let mut client = Client::connect(address);
        let value = "v".repeat((8 << 20) - 60);
        assert_eq!(client.set("k", &value), "STORED");
        assert!(
            client
                .gets(&["k".to_owned(), "k".to_owned()])
                .unwrap()
                .iter()
                .map(|found| &found.data)
                .eq([&value, &value])
        );
        assert_eq!(
            client.set("k", &(value + "v")),
            "SERVER_ERROR object too large for cache"
        );
        assert_eq!(client.get("k"), None);
    });
}

#[test]
fn a_full_cache_keeps_what_is_read_and_what_is_new() {
    let local = Process::local("--memory 8M");
    let mut client = Client::connect(&local.address("proxy"));
    let hot = client.fill("hot", 200, 1000);
    let mut newest = Vec::new();
    for round in 0..40 {
        assert_eq!(client.count(&hot), hot.len(), "round {round}");
        newest = client.fill(&format!("cold{round}"), 1000, 1000);
    }
    assert!(client.count(&newest[900..]) == 100 && client.stat("evictions") > 20_000);
    let status = verb(&local.address("node"), "status").unwrap();
    assert!(
        column(&status, "bytes")
            .iter()
            .all(|bytes| (6 << 20..=(8 << 20) + 4096).contains(bytes)),
        "{status}"
    );
}

#[test]
fn where_every_item_has_been_read_a_write_evicts_one_that_was_read_less_without_going_through_them_all()
 {
    let cluster = Cluster::start(1, "--memory 8M --buckets 1");
    let mut client = Client::connect(&cluster.running());
    let hot = client.fill("hot", 100, 300);
    let warm = client.fill("warm", 18_000, 300);
    assert_eq!(
        [&hot, &hot, &hot, &warm].map(|keys| client.count(keys)),
        [100, 100, 100, 18_000]
    );
    let cold = client.fill("cold", 8000, 300);
    assert!(client.stat("evictions") > 1000);
    // A search that ended only at an unread item would pass over all the warm ones, and evict the
    // new ones.
    assert_eq!(
        [&hot, &warm[..100], &cold].map(|keys| client.count(keys)),
        [100, 100, 8000]
    );
}

#[test]
fn large_buckets_lose_their_oldest_items_together_and_few_more_than_they_must() {
    let cluster = Cluster::start(1, "--memory 8M --buckets 4");
    let mut client = Client::connect(&cluster.running());
    let old = client.fill("old", 10_000, 100);
    let kept = client.fill("kept", 35_000, 100);
    assert_eq!(client.stat("evictions"), 0);
    let new = client.fill("new", 20_000, 100);
    // The first few items in a table are spared once.
    assert_eq!(
        [&old[200..], &kept[8000..], &new].map(|keys| client.count(keys)),
        [0, 27_000, 20_000]
    );
    let bytes = column(&cluster.verb("status"), "bytes")[0];
    assert!(
        ((8 << 20) - 16_384..=(8 << 20) + 4096).contains(&bytes),
        "{bytes}"
    );
}

#[test]
fn writes_after_a_flush_of_a_full_node_take_the_flushed_memory_and_evict_nothing() {
    let cluster = Cluster::start(1, "--memory 8M");
    let mut client = Client::connect(&cluster.running());
    client.fill("old", 60_000, 100);
    let evictions = client.stat("evictions");
    assert!(evictions > 0);
    assert_eq!(client.ask("flush_all"), "OK");
    let new = client.fill("new", 600, 10_000);
    assert_eq!(
        (client.count(&new), client.stat("evictions")),
        (600, evictions)
    );
    assert!(column(&cluster.verb("status"), "bytes")[0] <= 8 << 20);
}

#[test]
fn items_that_are_read_are_spared_behind_a_long_run_of_deleted_ones() {
    let cluster = Cluster::start(1, "--memory 12M --buckets 1");
    let mut client = Client::connect(&cluster.running());
    client.fill("first", 1000, 1);
    let deleted = client.fill("gone", 30_000, 1);
    let hot = client.fill("hot", 400, 1);
    client.fill("cold", 120_000, 1);
    client.send(
        deleted
            .iter()
            .map(|key| format!("delete {key} noreply\r\n"))
            .collect::<String>(),
    );
    assert_eq!([&hot, &hot, &hot].map(|keys| client.count(keys)), [400; 3]);
    assert_eq!(client.stat("evictions"), 0);
    client.fill("large", 800, 10_000);
    assert!(client.stat("evictions") > 5000);
    assert_eq!(client.count(&hot), 400);
}

#[test]
fn items_made_on_a_miss_evict_enough_smaller_ones_to_stay_within_the_limit() {
    let cluster = Cluster::start(1, "--memory 2M --buckets 1");
    let mut client = Client::connect(&cluster.running());
    for round in 0..40 {
        let small = client.fill(&round.to_string(), 1000, 1);
        assert!(client.count(&small) > 900);
    }
    client.send(
        (0..4000)
            .map(|number| format!("ma {number:0250} N0 q\r\n"))
            .collect::<String>()
            + "mn\r\n",
    );
    while client.line() != "MN" {}
    let bytes = column(&cluster.verb("status"), "bytes")[0];
    assert!(
        client.stat("evictions") > 10_000 && bytes <= 2 << 20,
        "{bytes}"
    );
}

#[test]
fn expired_items_are_reclaimed_without_being_read() {
    let cluster = Cluster::start(2, "");
    let proxy = cluster.proxy();
    let mut client = Client::connect(&proxy.address("proxy"));
    client.send(
        (0..2000)
            .map(|number| format!("set brief:{number} 0 2 1 noreply\r\nx\r\n"))
            .collect::<String>(),
    );
    assert_eq!(client.set("lasting", "x"), "STORED");
    wait_until("only one item and its backup", || {
        column(&cluster.verb("status"), "items") == [1, 1]
    });
    assert_eq!(client.stat("reclaimed"), 2000);
}
