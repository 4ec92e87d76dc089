//! Listings of a cluster's keys. The compatibility suite has those of stock servers.

use std::collections::BTreeSet;

use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::process::Process;
use crate::support::wait_until;

const METADUMP: &str = "lru_crawler metadump all\r\n";
/// Each of these takes three bytes in a `metadump`, so few keys outgrow a socket's buffers.
const PADDING: usize = 230;
const MIN_LINE_BYTES: usize = 3 * PADDING;

fn fill_with_long_keys(client: &mut Client, count: usize) {
    client.fill(&"/".repeat(PADDING), count, 0);
}

/// A client whose socket holds little of what it has not read.
fn slow_reader(proxy: &Process) -> Client {
    let client = Client::connect(&proxy.address("proxy"));
    let socket = socket2::SockRef::from(client.0.get_ref());
    socket.set_recv_buffer_size(256 << 10).unwrap();
    client
}

fn raw_line(client: &mut Client) -> String {
    let line = client.line();
    assert!(!line.is_empty(), "the connection has ended");
    line
}

/// Adds the numbers of up to `count` more long keys. Returns the line that ended the listing, if it
/// has ended.
#[track_caller]
fn read_long_keys(client: &mut Client, count: usize, met: &mut BTreeSet<usize>) -> Option<String> {
    for _ in 0..count {
        let line = raw_line(client);
        let Some((_, rest)) = line.split_once("%2F%3A") else {
            return Some(line);
        };
        let number = rest.split(' ').next().unwrap().parse().unwrap();
        assert!(met.insert(number), "key {number} is listed twice");
    }
    None
}

/// The lines before `ending`, sorted.
#[track_caller]
fn lines_until(client: &mut Client, ending: &str) -> Vec<String> {
    let mut lines: Vec<String> = std::iter::repeat_with(|| raw_line(client))
        .inspect(|line| assert!(!line.contains("ERROR"), "{line}"))
        .take_while(|line| line != ending)
        .collect();
    lines.sort();
    lines
}

/// Waits until the proxy writes nothing but the replies to `stats`, and returns its total.
fn await_stall(observer: &mut Client) -> usize {
    let mut recent = Vec::new();
    wait_until("the listing to stall", || {
        recent.push(observer.stat("bytes_written"));
        recent.len() > 10 && recent[recent.len() - 1] - recent[recent.len() - 11] < 40_000
    });
    recent[recent.len() - 1] as usize
}

#[test]
fn each_key_is_listed_once_while_its_bucket_moves_and_splits() {
    const KEYS: usize = 20_000;
    let mut cluster = Cluster::start(1, "--buckets 1 --backups 0");
    let proxy = cluster.proxy();
    let mut observer = Client::connect(&proxy.address("proxy"));
    fill_with_long_keys(&mut observer, KEYS);
    let mut reader = slow_reader(&proxy);
    reader.send(METADUMP);
    assert_eq!(reader.line(), "OK");

    let mut met = BTreeSet::new();
    let mut assert_under_way = || assert!(await_stall(&mut observer) < KEYS * MIN_LINE_BYTES);
    let buckets = |cluster: &Cluster| cluster.verb("map")["buckets"].as_array().unwrap().clone();
    assert_eq!(buckets(&cluster).len(), 1);
    // The listing is within that bucket, which has to be split before a second node can share it.
    let second = cluster.add("--backups 0");
    cluster.settle(2);
    let is_on_second = |view: &serde_json::Value| view["primary"] == second;
    let moved = buckets(&cluster).into_iter().filter(is_on_second).count();
    assert!((1..buckets(&cluster).len()).contains(&moved));
    assert_under_way();
    assert_eq!(read_long_keys(&mut reader, KEYS / 4, &mut met), None);

    cluster.verb(&format!("weight {} 0", cluster.members[0].addr));
    wait_until("every bucket to move", || {
        buckets(&cluster).iter().all(is_on_second)
    });
    assert_under_way();
    let ending = read_long_keys(&mut reader, KEYS, &mut met);
    assert_eq!(ending.as_deref(), Some("END"));
    assert!(met.into_iter().eq(0..KEYS));
}

#[test]
fn readers_that_stall_take_little_memory_and_delay_nobody() {
    const KEYS: usize = 16_000;
    const READERS: usize = 8;
    let cluster = Cluster::start(1, "--buckets 1");
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --threads 1 --timeout 20s --cluster {}",
        cluster.running()
    ));
    let node = cluster.members[0].process.as_ref().unwrap();
    let mut other = Client::connect(&proxy.address("proxy"));
    fill_with_long_keys(&mut other, KEYS);
    let before = [&proxy, node].map(Process::resident_bytes);

    let mut readers = [(); READERS].map(|()| slow_reader(&proxy));
    for reader in &mut readers {
        reader.send(format!("{METADUMP}set after 0 0 1\r\nx\r\n"));
        assert_eq!(reader.line(), "OK");
    }
    let unwritten = READERS * KEYS * MIN_LINE_BYTES - await_stall(&mut other);
    assert!(unwritten > 48 << 20, "{unwritten}");
    for (process, before) in [&proxy, node].into_iter().zip(before) {
        let growth = process.resident_bytes().saturating_sub(before);
        assert!(growth < 32 << 20, "{growth}");
    }
    assert_eq!(other.get("after"), None, "a request passed a listing");
    other.send("stats cachedump 1 0\r\n");
    assert_eq!(lines_until(&mut other, "END").len(), KEYS);

    let [mut reader, ..] = readers;
    let mut met = BTreeSet::new();
    let ending = read_long_keys(&mut reader, KEYS + 1, &mut met);
    assert_eq!((ending.as_deref(), met.len()), (Some("END"), KEYS));
    assert_eq!(reader.line(), "STORED");
}

#[test]
fn a_worker_runs_a_limited_number_of_listings_at_once() {
    const LIMIT: usize = 32;
    let mut cluster = Cluster::start(1, "--buckets 1");
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --threads 1 --timeout 20s --cluster {}",
        cluster.running()
    ));
    let connect = || Client::connect(&proxy.address("proxy"));
    let mut extra = connect();
    assert_eq!(extra.set("a", "x"), "STORED");
    // Listings cannot end while the node is frozen.
    let node = cluster.members[0].process();
    node.signal(rustix::process::Signal::STOP);
    let waiting = [(); LIMIT].map(|()| {
        let mut client = connect();
        // The listing has begun by the time that `MN` is written.
        assert_eq!(client.ask("mn\r\nstats cachedump 1 0"), "MN");
        client
    });
    assert_eq!(
        extra.ask("stats cachedump 1 0"),
        "SERVER_ERROR cannot list keys: too many listings are under way"
    );
    drop(waiting);
    node.signal(rustix::process::Signal::CONT);
    wait_until("the listings to end", || {
        extra.ask("stats cachedump 1 0") == "ITEM a [1 b; 0 s]"
    });
}

#[test]
fn a_listing_shows_live_items_in_order_and_reads_none() {
    let local = Process::local("--nodes 2");
    let mut client = Client::connect(&local.address("proxy"));
    client.send(
        "set a:b 5 2000000000 3\r\nabc\r\nms YSBi 1 b\r\nx\r\nset gone 0 -1 1\r\nx\r\n\
         lru_crawler mgdump 2,1\r\nstats cachedump 1 0\r\nlru_crawler metadump hash\r\n\
         delete a:b\r\nlru_crawler mgdump all\r\n",
    );
    for expected in ["STORED", "HD", "STORED", "OK"] {
        assert_eq!(client.line(), expected);
    }
    assert_eq!(lines_until(&mut client, "EN"), ["mg YSBi b", "mg a:b"]);
    let items = lines_until(&mut client, "END");
    assert_eq!(items, ["ITEM a:b [3 b; 2000000000 s]"]);
    assert_eq!(client.line(), "OK");
    let lines = lines_until(&mut client, "END");
    let [spaced, flagged] = &lines[..] else {
        panic!("{lines:?}")
    };
    assert!(spaced.starts_with("key=a%20b exp=-1 la="), "{spaced}");
    assert!(flagged.starts_with("key=a%3Ab exp=2000000000 la="));
    assert!(flagged.ends_with(" fetch=no cls=1 size=69 flags=5 \n"));
    for expected in ["DELETED", "OK", "mg YSBi b", "EN"] {
        assert_eq!(client.line(), expected);
    }

    client.fill("key", 50, 1);
    client.send("stats cachedump 1 7\r\n");
    assert_eq!(lines_until(&mut client, "END").len(), 7);
    assert_eq!(client.ask("stats cachedump 2 0"), "END");
    assert_eq!(client.stat("cmd_get"), 0);

    let mut direct = Client::connect(&local.address("node"));
    assert!(direct.ask("stats cachedump 1 0").contains("by a proxy"));
}

#[test]
fn a_listener_lists_only_what_its_routes_lead_to() {
    let clusters = [(); 2].map(|()| Cluster::start(1, "--buckets 4"));
    for cluster in &clusters {
        let mut direct = Client::connect(&cluster.running());
        direct.fill("routed", 2, 1);
        direct.fill(&cluster.running(), 1, 1);
    }
    let [main, routed] = clusters.each_ref().map(Cluster::running);
    assert_eq!(Client::connect(&main).set("routed:lost", "x"), "STORED");
    let file = tempfile::NamedTempFile::new().unwrap();
    let config = format!(
        "[[listeners]]\nlisten = '127.0.0.1:0'\npool = 'main'\nroutes = {{ 'routed:' = 'other' }}\n\
         [pools.main]\ncluster = ['{main}']\n[pools.other]\ncluster = ['{routed}']\n"
    );
    std::fs::write(&file, config).unwrap();
    let path = file.path().display();
    let proxy = Process::start(&format!("proxy --timeout 20s --config {path}"));
    let mut client = Client::connect(&proxy.address("proxy"));
    assert_eq!(client.ask("lru_crawler mgdump all"), "OK");
    assert_eq!(
        lines_until(&mut client, "EN"),
        [&format!("mg {main}:0"), "mg routed:0", "mg routed:1"]
    );
}
