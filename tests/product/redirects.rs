//! A proxy whose map is never refreshed has only redirects to go by.

use std::time::Duration;

use hashmask::internals::net::Listener;
use hashmask::internals::placement::{ClusterId, Map, Owners};
use hashmask::internals::proxy::{OnReadError, Proxy, Settings};
use hashmask::internals::runtime::Workers;

use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::load::Load;

fn map_of(cluster: &Cluster) -> Map {
    let status = cluster.verb("status");
    let map = cluster.verb("map");
    let owners = |view: &serde_json::Value| Owners {
        bucket: view["bucket"].as_str().unwrap().parse().unwrap(),
        primary: Some(cluster.index_of(&view["primary"]) as u32),
        backups: Vec::new(),
    };
    Map {
        sockets: Default::default(),
        zones: Default::default(),
        cluster: ClusterId(u64::from_str_radix(status["cluster"].as_str().unwrap(), 16).unwrap()),
        version: map["version"].as_u64().unwrap(),
        nodes: cluster
            .members
            .iter()
            .map(|member| member.addr.clone())
            .collect(),
        buckets: map["buckets"]
            .as_array()
            .unwrap()
            .iter()
            .map(owners)
            .collect(),
    }
}

#[tokio::test]
async fn ownership_changes_under_a_stale_map_show_no_error_and_keep_each_keys_order() {
    let mut cluster = Cluster::start(2, "--buckets 16");
    let listener = Listener::bind(&"127.0.0.1:0".parse().unwrap())
        .await
        .unwrap();
    let address = listener.address().unwrap().to_string();
    let (workers, _threads) = Workers::start("test", 2).unwrap();
    let settings = Settings {
        cluster: Vec::new(),
        timeout: Duration::from_secs(20),
        on_read_error: OnReadError::Error,
        max_item: 1 << 20,
        max_connections: 100,
        busy_poll: Duration::from_micros(50),
    };
    let proxy = Proxy::start(listener, settings, &workers);
    proxy.publish(map_of(&cluster));
    let changes = move || {
        let load = Load::start(&[address]);
        cluster.add("");
        cluster.settle(3);
        cluster.verb("split 000F/0003");
        for (member, weight) in [(0, 0), (0, 1), (1, 0), (1, 5), (2, 0), (2, 1)] {
            cluster.verb(&format!("weight {} {weight}", cluster.members[member].addr));
            load.advance();
        }
        assert_eq!(load.finish(), 0);
        let redirects: f64 = cluster
            .members
            .iter_mut()
            .map(|member| member.process().metric(&["node_redirects_total"]))
            .sum();
        assert!(redirects > 16.0, "{redirects} redirects");
    };
    tokio::task::spawn_blocking(changes).await.unwrap();
}

#[test]
fn a_plain_client_is_told_the_owner() {
    let cluster = Cluster::start(2, "");
    let location = cluster.verb("locate CustomerDetails:45543");
    let version = cluster.verb("map")["version"].clone();
    assert_eq!(
        (&location["hash"], &location["bucket"]),
        (
            &"91638bc1c82264945dbb5fe8f3985cff".into(),
            &"00FF/00FF".into()
        )
    );
    let mut client = Client::connect(location["backups"][0].as_str().unwrap());
    let expected = format!(
        "SERVER_ERROR not_mine 00FF/00FF {version} {}",
        location["primary"].as_str().unwrap()
    );
    assert_eq!(client.set("CustomerDetails:45543", "x"), expected);
    assert_eq!(client.ask("get CustomerDetails:45543 other keys"), expected);
    assert_eq!(client.ask("mn"), "MN");
}
