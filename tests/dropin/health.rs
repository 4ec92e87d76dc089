//! Stock servers that fail, and come back.

use crate::mock::{Behaviour, MockServer};
use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::process::reserve_address;
use crate::support::wait_until;
use crate::{ConfiguredProxy, fill_evenly, pool_of};

const UNAVAILABLE: &str = "SERVER_ERROR unavailable";
const UNKNOWN: &str = "SERVER_ERROR no answer, outcome unknown";

fn await_health(proxy: &ConfiguredProxy, address: &str, up: bool) {
    let label = format!("\"{address}\"");
    wait_until("a change of health", || {
        proxy.process.metric(&["server_up", &label]) == f64::from(up)
    });
}

/// Two servers with items, the first of which has just died.
fn with_one_dead_server(settings: &str) -> (ConfiguredProxy, [MockServer; 2], Client) {
    let mocks = [(); 2].map(|()| MockServer::start());
    let proxy = ConfiguredProxy::over(
        &[&mocks[0].address, &mocks[1].address],
        &format!("retry-after = '50ms'\n{settings}"),
    );
    let mut client = proxy.client();
    fill_evenly(&mut client, 100);
    mocks[0].state().behaviour = Behaviour::Dead;
    (proxy, mocks, client)
}

#[test]
fn a_down_server_fails_only_its_own_keys_until_a_probe_passes() {
    let (proxy, [dead, live], mut client) = with_one_dead_server("");
    let lost = dead.keys();
    let kept = live.keys();
    assert_eq!(client.gets(&lost[..1]), Err(UNAVAILABLE.to_owned()));
    await_health(&proxy, &dead.address, false);
    dead.take_lines();
    assert_eq!(client.set(&lost[0], "new"), UNAVAILABLE);
    assert_eq!(client.count(&kept), kept.len());
    assert_eq!((dead.take_lines(), live.keys()), (vec![], kept.clone()));

    let lenient = pool_of(&[&dead.address, &live.address], "retry-after = '50ms'")
        .replace("= 'error'", "= 'miss'");
    proxy.reload(&lenient);
    assert_eq!(client.count(&[&lost[..], &kept].concat()), kept.len());
    assert_eq!(client.ask(&format!("mg {} v O1", lost[0])), "EN O1");
    assert_eq!(proxy.process.metric(&["server_marked_down_total"]), 1.0);

    dead.state().behaviour = Behaviour::Normal;
    await_health(&proxy, &dead.address, true);
    assert_eq!(client.count(&lost), lost.len());
}

#[test]
fn with_rehash_the_other_servers_take_a_down_servers_keys() {
    let (proxy, [dead, live], mut client) = with_one_dead_server("rehash = true");
    let key = dead.keys().remove(0);
    assert_eq!(client.get(&key), None);
    assert_eq!(client.set(&key, "new"), "STORED");
    assert!(live.keys().contains(&key));
    dead.state().behaviour = Behaviour::Normal;
    await_health(&proxy, &dead.address, true);
    assert_eq!(client.get(&key).unwrap().trim_end(), key);
}

#[test]
fn a_broken_reply_reaches_no_client() {
    for behaviour in [
        Behaviour::CutsValues,
        Behaviour::WrongKey,
        Behaviour::Silent,
    ] {
        let mock = MockServer::start();
        let proxy = ConfiguredProxy::over(&[&mock.address], "timeout = '1s'\nretry-after = '50ms'");
        let mut client = proxy.client();
        mock.state()
            .items
            .insert("key".into(), "v".repeat(50_000).into());
        wait_until("a connection", || client.gets(&["absent".into()]).is_ok());
        mock.state().behaviour = behaviour;
        assert_eq!(client.ask("get key"), UNAVAILABLE, "{behaviour:?}");
        mock.state().behaviour = Behaviour::Normal;
        wait_until("a whole value", || {
            client
                .gets(&["key".into()])
                .is_ok_and(|found| found[0].data.len() == 50_000)
        });
    }
}

#[test]
fn a_write_that_may_have_run_is_not_sent_again() {
    let mock = MockServer::start();
    let proxy = ConfiguredProxy::over(&[&mock.address], "failure-limit = 100");
    let mut client = proxy.client();
    mock.state().behaviour = Behaviour::CutsWrites;
    assert_eq!(client.set("key", "1"), UNKNOWN);
    assert_eq!(client.get("key").unwrap(), "1");
    assert_eq!(mock.take_lines(), ["set key 0 0 1", "gets key"]);
}

#[test]
fn a_name_that_does_not_resolve_holds_up_nothing_else() {
    // A label this long is refused before any name server is asked.
    let mock = MockServer::start();
    let nowhere = format!("{}.invalid:11211", "x".repeat(64));
    let proxy = ConfiguredProxy::over(&[&mock.address, &nowhere], "");
    let mut client = proxy.client();
    let replies: Vec<_> = (0..40)
        .map(|number| client.set(&format!("{number}:key"), "x"))
        .collect();
    let count = |wanted: &str| replies.iter().filter(|reply| *reply == wanted).count();
    assert_eq!(
        (count("STORED"), count(UNAVAILABLE)),
        (mock.keys().len(), 40 - mock.keys().len())
    );
    assert!((1..40).contains(&count("STORED")));
    await_health(&proxy, &nowhere, false);
    assert_eq!(client.ask("flush_all"), UNKNOWN);
}

#[test]
fn a_server_that_is_dead_from_the_start_is_down_before_any_request() {
    let late = MockServer::start();
    let nowhere = reserve_address();
    late.state().behaviour = Behaviour::Dead;
    // A server that starts just after the proxy does not wait out `retry-after`.
    let proxy = ConfiguredProxy::over(
        &[&late.address, &nowhere],
        "retry-after = '10m'\nfailure-limit = 100",
    );
    await_health(&proxy, &nowhere, false);
    await_health(&proxy, &late.address, false);
    let log = proxy.process.log();
    assert!(
        log.lines()
            .any(|line| line.contains(&nowhere) && line.contains("refused")),
        "{log}"
    );
    late.state().behaviour = Behaviour::Normal;
    await_health(&proxy, &late.address, true);
}

#[test]
fn a_node_given_as_a_server_is_named_and_left_alone() {
    let cluster = Cluster::start(2, "--threads 1 --buckets 16");
    let node = &cluster.members[0].addr;
    let proxy = ConfiguredProxy::over(&[node], "retry-after = '10m'");
    await_health(&proxy, node, false);
    let log = proxy.process.log();
    assert!(
        log.lines()
            .any(|line| line.contains(node) && line.contains("use --cluster")),
        "{log}"
    );
    let mut client = proxy.client();
    let mut direct = Client::connect(node);
    let connections = direct.stat("total_connections");
    for number in 0..100 {
        assert_eq!(client.ask(&format!("get key:{number}")), UNAVAILABLE);
    }
    assert_eq!(direct.stat("total_connections"), connections);
}

#[test]
fn an_older_node_is_known_by_its_redirects() {
    let mock = MockServer::start();
    mock.state().behaviour = Behaviour::OlderNode;
    mock.state()
        .stats
        .insert("stats", "STAT backup_evictions 0\r\nEND\r\n".to_owned());
    let proxy = ConfiguredProxy::over(&[&mock.address], "");
    await_health(&proxy, &mock.address, false);
    assert!(proxy.process.log().contains("use --cluster"));
}

/// Clients are assigned to the two workers in turn, and only the first worker has connected to the
/// server.
fn with_one_worker_connected(mock: &MockServer, settings: &str) -> (ConfiguredProxy, [Client; 2]) {
    let proxy = ConfiguredProxy::over(&[&mock.address], &format!("timeout = '1s'\n{settings}"));
    let mut clients = [(); 2].map(|()| proxy.client());
    wait_until("a connection", || clients[0].set("key", "1") == "STORED");
    (proxy, clients)
}

#[test]
fn a_worker_that_cannot_connect_leaves_the_others_their_connections() {
    for refusal in ["ERROR Too many open connections\r\n", ""] {
        let mock = MockServer::start();
        let (proxy, [mut served, mut refused]) =
            with_one_worker_connected(&mock, "retry-after = '10m'");
        mock.state().refusal = Some(refusal);
        assert_eq!(refused.set("key", "2"), UNAVAILABLE);
        wait_until("more refusals than the limit", || mock.state().refused > 4);
        assert_eq!(served.get("key").unwrap(), "1");
        assert_eq!(proxy.process.metric(&["server_marked_down_total"]), 0.0);
        mock.state().refusal = None;
        wait_until("the other worker to connect", || {
            refused.set("key", "2") == "STORED"
        });
    }
}

#[test]
fn a_full_server_that_was_down_returns_on_the_connections_that_it_has() {
    let mock = MockServer::start();
    let (proxy, [mut idle, mut failing]) =
        with_one_worker_connected(&mock, "retry-after = '50ms'\nfailure-limit = 1");
    wait_until("a second connection", || {
        failing.set("key", "2") == "STORED"
    });
    mock.state().refusal = Some("ERROR Too many open connections\r\n");
    mock.state().behaviour = Behaviour::CutsWrites;
    assert_eq!(failing.set("key", "3"), UNKNOWN);
    wait_until("the server to be marked down", || {
        proxy.process.metric(&["server_marked_down_total"]) > 0.0
    });
    await_health(&proxy, &mock.address, true);
    assert_eq!(idle.get("key").unwrap(), "3");
    assert_eq!(idle.ask("flush_all"), UNAVAILABLE);
}

#[test]
fn an_idle_connection_does_not_keep_a_silent_server_up() {
    let mock = MockServer::start();
    let (proxy, [_idle, mut busy]) = with_one_worker_connected(&mock, "");
    wait_until("a second connection", || busy.set("key", "2") == "STORED");
    mock.state().behaviour = Behaviour::Silent;
    assert_eq!(busy.set("key", "3"), UNKNOWN);
    await_health(&proxy, &mock.address, false);
}

#[test]
fn a_server_that_dies_while_idle_is_down_before_any_request() {
    let mock = MockServer::start();
    let (proxy, _clients) = with_one_worker_connected(&mock, "");
    mock.state().behaviour = Behaviour::Dead;
    for connection in mock.state().connections.iter() {
        let _ = connection.shutdown(std::net::Shutdown::Both);
    }
    await_health(&proxy, &mock.address, false);
}

#[test]
fn a_server_whose_replies_are_out_of_step_is_marked_down() {
    let mock = MockServer::start();
    mock.state().behaviour = Behaviour::OldMemcached;
    mock.state()
        .stats
        .insert("gat 1 key", "SERVER_ERROR anything\r\n".to_owned());
    let proxy = ConfiguredProxy::over(&[&mock.address], "retry-after = '10m'");
    let mut client = proxy.client();
    assert!(
        [(); 2]
            .map(|()| client.ask("gat 1 key"))
            .iter()
            .all(|reply| reply.starts_with("SERVER_ERROR"))
    );
    await_health(&proxy, &mock.address, false);
}

#[test]
fn a_node_whose_cluster_grows_is_named() {
    let mut cluster = Cluster::start(1, "--threads 1 --buckets 16");
    let node = cluster.members[0].addr.clone();
    let proxy = ConfiguredProxy::over(&[&node], "retry-after = '50ms'");
    let mut client = proxy.client();
    let keys = client.fill("key", 50, 10);
    cluster.add("--threads 1");
    cluster.settle(2);
    assert!(client.gets(&keys).is_err());
    wait_until("the cause", || {
        proxy
            .process
            .log()
            .contains("it is a node of a hashmask cluster")
    });
    await_health(&proxy, &node, false);
}
