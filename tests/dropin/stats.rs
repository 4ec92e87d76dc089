//! `stats` and its groups.

use std::collections::BTreeMap;

use crate::support::client::Client;
use crate::support::process::Process;
use crate::{Configured, LoneNode};

fn stats(client: &mut Client, group: &str) -> BTreeMap<String, String> {
    client.send(format!("stats {group}\r\n"));
    let lines = std::iter::repeat_with(|| client.line()).take_while(|line| line != "END");
    let pair = |line: String| {
        line.strip_prefix("STAT ")?.split_once(' ').map(|(name, value)| (name.into(), value.into()))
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

fn figures_are_the_pools(address: &str, members: u64) {
    let mut client = Client::connect(address);
    assert_eq!(client.ask("flush_all"), "OK");
    let keys = client.fill("key", 100, 10);
    assert_eq!(client.count(&keys[..30]), 30);
    assert_eq!(client.get("absent"), None);
    assert_eq!(client.ask("cas key:0 0 0 1 1\r\nx"), "EXISTS");
    assert_eq!(client.ask("cas absent 0 0 1 1\r\nx"), "NOT_FOUND");
    let counts = [("cmd_flush", 1), ("cmd_set", 102), ("cmd_get", 31), ("get_hits", 30), ("get_misses", 1)];
    expect(&mut client, "", &counts);
    expect(&mut client, "", &[("cas_hits", 0), ("cas_misses", 1), ("cas_badval", 1), ("curr_items", 100)]);
    assert!(stats(&mut client, "").keys().all(|name| !name.contains(':')));
    expect(&mut client, "settings", &[("maxbytes", members * (256 << 20)), ("maxconns", 65_536)]);
    expect(&mut client, "items", &[("items:1:number", 100)]);
    expect(&mut client, "slabs", &[("1:get_hits", 30), ("1:cmd_set", 102), ("active_slabs", 1)]);

    assert_eq!(client.ask("stats reset"), "RESET");
    assert_eq!(client.count(&keys[..5]), 5);
    let counts =
        [("cmd_flush", 0), ("cmd_set", 0), ("get_hits", 5), ("curr_items", 100), ("total_connections", 0)];
    expect(&mut client, "", &counts);
    expect(&mut client, "slabs", &[("1:get_hits", 5), ("1:used_chunks", 100)]);
    assert_eq!(client.ask("stats nonsense"), "ERROR");
}

#[test]
fn a_cluster_counts_each_item_and_each_flush_once() {
    let local = Process::local("--timeout 30s");
    figures_are_the_pools(&local.address("proxy"), 3);
    assert_eq!(local.metric(&["proxy_requests_total", "\"get\"", "\"hit\""]), 35.0);
}

#[test]
fn stock_servers_are_added_up() {
    let nodes = [(); 2].map(|()| LoneNode::start());
    let proxy = Configured::over(&[&nodes[0].address, &nodes[1].address], "");
    figures_are_the_pools(&proxy.process.address("proxy"), 2);
}

#[test]
fn a_node_answers_for_itself() {
    figures_are_the_pools(&LoneNode::start().address, 1);
}
