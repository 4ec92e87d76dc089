//! Files that twemproxy serves from, each with a setting that needs care.

use std::net::TcpListener;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::mock::MockServer;
use crate::support::client::Client;
use crate::support::process::{Process, reserve_address, run};
use crate::support::{wait_for, wait_until};

/// A file of `tests/data/config`, with addresses of this test's own.
struct Sample {
    path: PathBuf,
    listen: String,
    mocks: [MockServer; 3],
    _directory: TempDir,
}

impl Sample {
    fn new(name: &str) -> Self {
        Self::listening_at(name, reserve_address())
    }

    fn listening_at(name: &str, listen: String) -> Self {
        let directory = TempDir::new().unwrap();
        let mocks = [(); 3].map(|()| MockServer::start());
        let source = format!("{}/tests/data/config/{name}", env!("CARGO_MANIFEST_DIR"));
        let mut text = std::fs::read_to_string(source)
            .unwrap()
            .replace("127.0.0.1:22121", &listen);
        for (port, mock) in (11221..).zip(&mocks) {
            text = text.replace(&format!("127.0.0.1:{port}:"), &format!("{}:", mock.address));
        }
        let path = directory.path().join(name);
        std::fs::write(&path, text).unwrap();
        Self {
            path,
            listen,
            mocks,
            _directory: directory,
        }
    }

    fn serve(&self, flags: &str) -> Process {
        Process::start(&format!(
            "proxy --threads 1 --timeout 30s --config {} {flags}",
            self.path.display()
        ))
    }

    fn check(&self, flags: &str) -> Result<String, String> {
        run(&format!("check {} {flags}", self.path.display()))
    }
}

#[test]
fn a_redis_pool_is_skipped_only_on_request() {
    let sample = Sample::new("beside-redis.yml");
    for said in [sample.check("").unwrap_err(), sample.serve("").refusal()] {
        assert!(
            said.contains("yml:5: redis") && said.contains("--skip-redis-pools"),
            "{said}"
        );
    }
    let said = sample.check("--skip-redis-pools").unwrap();
    assert!(
        said.contains("\"queues\" is a Redis pool, and is skipped"),
        "{said}"
    );
    let proxy = sample.serve("--skip-redis-pools");
    assert_eq!(proxy.addresses("proxy"), [sample.listen.as_str()]);
    assert_eq!(Client::connect(&sample.listen).set("key", "x"), "STORED");
    assert_eq!(sample.mocks[0].keys(), ["key"]);
    let said = run(&format!(
        "scrub --dry-run --skip-redis-pools --config {}",
        sample.path.display()
    ))
    .unwrap();
    assert!(said.contains("total: 1 keys"), "{said}");
}

#[test]
fn client_connections_limits_nothing() {
    let sample = Sample::new("client-connections.yml");
    let said = sample.check("").unwrap();
    assert!(
        said.contains("yml:5: client_connections") && said.contains("no effect"),
        "{said}"
    );
    let _proxy = sample.serve("");
    let mut clients: Vec<_> = (0..20).map(|_| Client::connect(&sample.listen)).collect();
    for client in clients.iter_mut() {
        assert_eq!(client.set("key", "x"), "STORED");
    }
}

#[test]
fn reuseport_lets_two_proxies_share_a_port() {
    let sample = Sample::new("reuseport.yml");
    let proxies = [sample.serve(""), sample.serve("")];
    wait_until("both to serve", || {
        assert_eq!(Client::connect(&sample.listen).set("key", "x"), "STORED");
        proxies
            .iter()
            .all(|proxy| proxy.metric(&["proxy_requests_total"]) > 0.0)
    });
    let text = std::fs::read_to_string(&sample.path).unwrap();
    std::fs::write(
        &sample.path,
        text.replace("reuseport: true", "reuseport: false"),
    )
    .unwrap();
    wait_until("a warning", || proxies[0].log().contains("needs a restart"));
    assert!(sample.serve("").refusal().contains("is in use"));
}

#[test]
fn a_proxy_that_shares_its_port_finds_another_for_admin() {
    let (listen, taken) = wait_for("two free ports", || {
        let listen = reserve_address();
        let port: u16 = listen.rsplit_once(':')?.1.parse().ok()?;
        Some((listen, TcpListener::bind(("127.0.0.1", port + 1000)).ok()?))
    });
    let sample = Sample::listening_at("reuseport.yml", listen);
    let proxy = crate::signals::Background::start(&format!(
        "proxy --threads 1 -c {}",
        sample.path.display()
    ));
    assert_eq!(proxy.address, sample.listen);
    assert_ne!(proxy.admin, taken.local_addr().unwrap().to_string());
}

#[test]
fn an_uneven_ring_is_kept_and_its_shares_are_given() {
    let sample = Sample::new("uneven-ring.yml");
    // Named for the file's own addresses, the servers make the file's own ring.
    let text = std::fs::read_to_string(&sample.path).unwrap();
    let named = (11221..)
        .zip(&sample.mocks)
        .fold(text, |text, (port, mock)| {
            text.replace(
                &format!("{}:1\n", mock.address),
                &format!("{}:1 127.0.0.1:{port}\n", mock.address),
            )
        });
    std::fs::write(&sample.path, named).unwrap();
    let proxy = sample.serve("");
    crate::fill_evenly(&mut Client::connect(&sample.listen), 900);
    // As nutcracker 0.5.0 places them.
    assert_eq!(
        sample.mocks.each_ref().map(|mock| mock.keys().len()),
        [900, 0, 0]
    );
    let [first, second, third] = sample.mocks.each_ref().map(|mock| &mock.address);
    let shares = format!("unevenly: {first} gets 100%, {second} gets 0%, {third} gets 0%");
    for said in [sample.check("").unwrap(), proxy.log()] {
        assert!(said.contains(&shares), "{said}");
    }
}
