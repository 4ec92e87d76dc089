//! Pools whose servers are looked up, with a mock of ElastiCache's endpoint as the source.
//! `tests/dns` has DNS and ZooKeeper.

use rustix::process::Signal;

use crate::mock::{Behaviour, MockServer};
use crate::support::load::Load;
use crate::support::process::{Process, run};
use crate::support::wait_until;
use crate::{ConfiguredProxy, SingleNode, fill_evenly, pool_of};

const REQUEST: &str = "config get cluster";

struct Endpoint(MockServer);

impl Endpoint {
    fn start() -> Self {
        Self(MockServer::start())
    }

    fn source(&self) -> String {
        format!("elasticache+{}", self.0.address)
    }

    /// The names are in no DNS, so a node can be reached only by its address.
    fn body(version: u32, addresses: &[&str]) -> String {
        let node = |(index, address): (usize, &&str)| {
            format!("node-{index}.invalid|{}", address.replace(':', "|"))
        };
        let nodes: Vec<_> = addresses.iter().enumerate().map(node).collect();
        format!("{version}\n{}\n", nodes.join(" "))
    }

    fn answer(&self, body: &str) {
        let reply = format!("CONFIG cluster 0 {}\r\n{body}\r\nEND\r\n", body.len());
        self.0.state().stats.insert(REQUEST, reply);
    }

    fn list(&self, version: u32, addresses: &[&str]) {
        self.answer(&Self::body(version, addresses));
    }
}

fn lookups(process: &Process, outcome: &str) -> f64 {
    process.metric(&["discovery_lookups_total", &format!("\"{outcome}\"")])
}

/// The signal spares the wait for the next lookup.
fn await_lookup(process: &Process, outcome: &str) {
    let before = lookups(process, outcome);
    process.signal(Signal::HUP);
    wait_until(outcome, || lookups(process, outcome) > before);
}

fn await_servers(process: &Process, count: usize) {
    process.signal(Signal::HUP);
    wait_until("the new list", || {
        process.metric(&["proxy_server_up"]) == count as f64
    });
}

#[test]
fn a_list_is_followed_and_outlasts_every_bad_answer() {
    let [first, second] = [(); 2].map(|()| MockServer::start());
    let endpoint = Endpoint::start();
    endpoint.list(1, &[&first.address]);
    let proxy = ConfiguredProxy::over(&[&endpoint.source()], "");
    let (process, mut client) = (&proxy.process, proxy.client());
    assert_eq!(client.set("key", "1"), "STORED");

    endpoint.list(5, &[&first.address, &second.address]);
    await_servers(process, 2);
    let keys = fill_evenly(&mut client, 100);
    assert!(!second.keys().is_empty());
    for (body, outcome, reason) in [
        (
            Endpoint::body(4, &[&first.address]),
            "outdated",
            "version 4",
        ),
        (Endpoint::body(9, &[]), "empty", "lists nothing"),
        ("9\nnode|10.0.0.1\n".to_owned(), "failed", "malformed"),
    ] {
        endpoint.answer(&body);
        await_lookup(process, outcome);
        wait_until(reason, || process.log().contains(reason));
        assert_eq!(client.count(&keys), keys.len(), "after {reason}");
    }

    // Neither of the answers with version 9 has counted.
    endpoint.list(6, &[&second.address]);
    await_servers(process, 1);
}

#[test]
fn changes_under_load_cause_no_error() {
    let node = SingleNode::start();
    let endpoint = Endpoint::start();
    endpoint.list(1, &[&node.address]);
    let proxy = Process::start(&format!(
        "proxy --listen 127.0.0.1:0 --timeout 30s --on-read-error error --servers {}",
        endpoint.source()
    ));
    let load = Load::start(&[proxy.address("proxy")]);
    for count in 2..=4 {
        // Every name leads to the same items.
        endpoint.list(count as u32, &vec![node.address.as_str(); count]);
        proxy.signal(Signal::HUP);
        let applied = format!("the pool has {count} stock servers");
        wait_until("the new list", || proxy.log().contains(&applied));
    }
    assert_eq!(load.finish(), 0);
    assert_eq!(proxy.metric(&["config_reloads_total"]), 0.0);
}

#[test]
fn an_old_engine_is_asked_with_get_and_its_nodes_are_placed_by_name() {
    let servers = [(); 2].map(|()| MockServer::start());
    let addresses = servers.each_ref().map(|server| server.address.as_str());
    let endpoint = Endpoint::start();
    let list = Endpoint::body(1, &addresses).into();
    let key = "AmazonElastiCache:cluster".to_owned();
    endpoint.0.state().items.insert(key, list);

    let by_name = addresses.iter().enumerate().map(|(index, address)| {
        address.replace("127.0.0.1", &format!("{address} node-{index}.invalid"))
    });
    let by_name: Vec<_> = by_name.collect();
    let by_ip = endpoint.source().replace('+', "ip+");
    for (source, fixed) in [
        (endpoint.source(), [by_name[0].as_str(), &by_name[1]]),
        (by_ip, addresses),
    ] {
        let discovered = ConfiguredProxy::over(&[&source], "");
        let mut client = discovered.client();
        assert_eq!(client.ask("flush_all"), "OK");
        let keys = fill_evenly(&mut client, 100);
        let fixed = ConfiguredProxy::over(&fixed, "");
        assert_eq!(fixed.client().count(&keys), keys.len(), "{source}");
    }
    let asked = [REQUEST, "get AmazonElastiCache:cluster"];
    assert_eq!(endpoint.0.take_lines()[..2], asked);
}

#[test]
fn a_pool_whose_first_lookup_fails_waits_and_holds_up_no_other() {
    let [fixed, found, other] = [(); 3].map(|()| MockServer::start());
    let endpoint = Endpoint::start();
    endpoint.0.state().behaviour = Behaviour::Dead;
    let settings = format!(
        "timeout = '200ms'\n[pools.other]\ntimeout = '30s'\nservers = '{}'",
        other.address
    );
    let config = pool_of(&[&fixed.address, &endpoint.source()], &settings);
    let routes = "pool = 'main'\nroutes = { 'other' = 'other' }";
    let proxy = ConfiguredProxy::start(&config.replace("pool = 'main'", routes));
    let (process, mut client) = (&proxy.process, proxy.client());
    assert_eq!(process.metric(&["hashmask_ready"]), 0.0);
    assert_eq!(client.set("other", "1"), "STORED");
    assert!(client.set("key", "1").starts_with("SERVER_ERROR"));
    assert!(client.ask("flush_all").starts_with("SERVER_ERROR"));
    assert_eq!(fixed.take_lines(), [""; 0], "part of the list was used");

    endpoint.list(1, &[&found.address]);
    endpoint.0.state().behaviour = Behaviour::Normal;
    wait_until("readiness", || process.metric(&["hashmask_ready"]) == 1.0);
    let mut number = 0;
    wait_until("both servers to get a key", || {
        number += 1;
        client.set(&format!("{number}:spread"), "1");
        !fixed.keys().is_empty() && !found.keys().is_empty()
    });
}

#[test]
fn a_reload_keeps_a_pools_servers_until_its_new_source_answers() {
    let [old, new] = [(); 2].map(|()| MockServer::start());
    let endpoint = Endpoint::start();
    let proxy = ConfiguredProxy::over(&[&old.address], "");
    let mut client = proxy.client();
    proxy.reload(&pool_of(&[&endpoint.source()], ""));
    assert!(proxy.process.log().contains("knows neither"));
    assert_eq!(client.set("key", "1"), "STORED");
    assert_eq!(old.keys(), ["key"]);

    endpoint.list(1, &[&new.address]);
    wait_until("the new server to be used", || {
        assert_eq!(client.set("key", "2"), "STORED");
        !new.keys().is_empty()
    });
}

#[test]
fn a_list_that_makes_no_ring_is_refused() {
    let server = MockServer::start();
    let endpoint = Endpoint::start();
    endpoint.list(1, &[&server.address]);
    let proxy = ConfiguredProxy::over(&[&endpoint.source()], "");
    endpoint.list(2, &[server.address.as_str(); 4097]);
    proxy.process.signal(Signal::HUP);
    wait_until("the refusal", || {
        proxy.process.metric(&["refused_lists_total"]) > 0.0
    });
    assert_eq!(proxy.client().set("key", "1"), "STORED");
    assert!(proxy.process.log().contains("4096 servers, not 4097"));
}

#[test]
fn no_scrub_runs_where_another_pool_turns_out_to_share_a_server() {
    let server = MockServer::start();
    let endpoint = Endpoint::start();
    let other = format!(
        "scrub = true\n[pools.other]\nservers = '{}'",
        endpoint.source()
    );
    let proxy = ConfiguredProxy::over(&[&server.address], &other);
    let scrub = || {
        run(&format!(
            "scrub --pool main --config {}",
            proxy.path.display()
        ))
    };
    assert!(scrub().unwrap_err().contains("could not be looked up"));

    endpoint.list(1, &[&server.address]);
    assert!(scrub().unwrap_err().contains("which also uses"));
    wait_until("the proxy to say the same", || {
        proxy.process.log().contains("not scrubbing: scrub would")
    });
}

#[test]
fn check_looks_up_only_on_request() {
    let server = MockServer::start();
    let endpoint = Endpoint::start();
    let file = tempfile::NamedTempFile::new().unwrap();
    let top = "disable-dump = true\ndiscovery-address = 'cache:1'\n";
    std::fs::write(&file, top.to_owned() + &pool_of(&[&endpoint.source()], "")).unwrap();
    let check = |flags| run(&format!("check {flags} {}", file.path().display()));
    let said = check("").unwrap();
    for words in [
        "servers from elasticache+",
        "listing disabled",
        "with cache:1",
    ] {
        assert!(said.contains(words), "{said}");
    }
    assert_eq!(endpoint.0.take_lines(), [""; 0]);

    assert!(check("--resolve").unwrap_err().contains("knows neither"));
    endpoint.list(1, &[&server.address]);
    let said = check("--resolve").unwrap();
    let listed = format!("{}, weight 1, placed as node-0.invalid:", server.address);
    assert!(said.contains(&listed), "{said}");
}
