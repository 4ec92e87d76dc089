//! The proxy's answers to ElastiCache's auto discovery.

use rustix::process::Signal;

use crate::support::client::Client;
use crate::support::cluster::Cluster;
use crate::support::process::Process;
use crate::support::wait_until;

const KEY: &str = "AmazonElastiCache:cluster";

/// The version and the list of nodes. Both requests must give the same.
#[track_caller]
fn discover(client: &mut Client) -> (u64, String) {
    let text = client.get(KEY).unwrap();
    let (version, nodes) = text.split_once('\n').unwrap();
    client.send("config get cluster\r\n");
    let header = format!("CONFIG cluster 0 {}", text.len());
    let expected = [&header, &format!("{version}\n"), nodes, "", "END"];
    assert_eq!([(); 5].map(|()| client.line()), expected);
    (version.parse().unwrap(), nodes.to_owned())
}

#[test]
fn the_address_is_given_out_only_if_it_is_set_and_its_version_rises_with_a_change() {
    let cluster = Cluster::start(1, "--buckets 4");
    let file = tempfile::NamedTempFile::new().unwrap();
    let write_config = |setting: &str| {
        let pool = format!("[pools.main]\ncluster = ['{}']", cluster.running());
        let text = format!("{setting}\n[[listeners]]\nlisten = '127.0.0.1:0'\n{pool}\n");
        std::fs::write(&file, text).unwrap();
    };
    write_config("");
    let path = file.path().display();
    let proxy = Process::start(&format!("proxy --timeout 20s --config {path}"));
    let reload = |setting: &str| {
        let applied = || proxy.metric(&["config_reloads_total", "applied"]);
        let before = applied();
        write_config(setting);
        proxy.signal(Signal::HUP);
        wait_until("a reload", || applied() > before);
    };
    let mut client = Client::connect(&proxy.address("proxy"));
    assert_eq!(client.ask("config get cluster"), "ERROR");
    assert_eq!(client.set(KEY, "an item"), "STORED");
    assert_eq!(client.get(KEY).as_deref(), Some("an item"));

    reload("discovery-address = '127.0.0.1:1234'");
    let (first, nodes) = discover(&mut client);
    assert_eq!(nodes, "127.0.0.1|127.0.0.1|1234\n");
    let mut others = client.fill("key", 2, 1);
    others.insert(1, KEY.to_owned());
    let values = client.gets(&others).unwrap();
    assert!(values.iter().map(|value| &value.key).eq(&others));
    assert_eq!(values[1].data, format!("{first}\n{nodes}"));
    assert_eq!(client.ask("config get other"), "ERROR");

    reload("discovery-address = 'localhost:1234'");
    let (second, nodes) = discover(&mut client);
    assert!(second > first);
    assert_eq!(nodes, "localhost||1234\n");
}
