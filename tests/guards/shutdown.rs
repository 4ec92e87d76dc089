//! How a proxy shuts down.

use std::io::Write;
use std::net::TcpStream;

use rustix::process::Signal;

use crate::fixtures::{
    Files, ask, assert_says, await_log, connect, proxy, read_until_closed, readiness,
};
use crate::support::client::Client;
use crate::support::wait_until;

#[test]
fn what_is_in_flight_is_answered_before_the_exit() {
    let files = Files::new();
    let node = files.node("");
    let mut proxy = proxy(&node.address("node"), "--shutdown-timeout 1h");
    let address = proxy.address("proxy");
    let [mut waiting, mut sending, mut idle] = [(); 3].map(|()| connect(&address));
    for client in [&mut waiting, &mut sending, &mut idle] {
        assert_eq!(ask(client, "set key 0 0 1\r\nv\r\n").unwrap(), "STORED");
    }
    assert_eq!(readiness(&proxy), "200");
    node.signal(Signal::STOP);
    waiting
        .write_all("get key\r\n".repeat(5000).as_bytes())
        .unwrap();
    sending.write_all(b"set other 0 0 4\r\nha").unwrap();
    proxy.signal(Signal::TERM);
    assert_eq!(read_until_closed(&mut idle), "");
    assert_eq!(readiness(&proxy), "503");
    assert!(TcpStream::connect(&address).is_err());
    node.signal(Signal::CONT);
    assert!(read_until_closed(&mut waiting) == "VALUE key 0 1\r\nv\r\nEND\r\n".repeat(5000));
    drop(waiting);
    assert_eq!(ask(&mut sending, "lf\r\n").unwrap(), "STORED");
    assert!(proxy.wait().success());
}

#[test]
fn a_busy_client_is_closed_between_requests() {
    let files = Files::new();
    let node = files.node("");
    let mut proxy = proxy(&node.address("node"), "--shutdown-timeout 1h");
    let mut client = Client::connect(&proxy.address("proxy"));
    assert_eq!(client.set("count", "0"), "STORED");
    proxy.signal(Signal::TERM);
    let mut stream = client.0.into_inner();
    let mut answered = 0;
    while let Ok(reply) = ask(&mut stream, "incr count 1\r\n") {
        answered += 1;
        assert_eq!(reply, answered.to_string());
    }
    assert!(proxy.wait().success());
    assert_eq!(
        Client::connect(&node.address("node")).get("count").unwrap(),
        answered.to_string()
    );
}

#[test]
fn a_client_that_never_finishes_does_not_hold_up_the_exit() {
    let files = Files::new();
    let node = files.node("");
    let mut proxy = proxy(
        &node.address("node"),
        "--shutdown-timeout 300ms --read-timeout 0s",
    );
    let mut client = connect(&proxy.address("proxy"));
    assert_eq!(ask(&mut client, "mn\r\nget ke").unwrap(), "MN");
    proxy.signal(Signal::TERM);
    assert!(proxy.wait().success());
    assert_says(proxy.log(), "not done within --shutdown-timeout");
}

#[test]
fn during_the_shutdown_delay_a_proxy_is_unready_but_serves_until_a_second_signal() {
    let files = Files::new();
    let node = files.node("");
    let mut proxy = proxy(&node.address("node"), "--shutdown-delay 1h");
    wait_until("the proxy to be ready", || readiness(&proxy) == "200");
    proxy.signal(Signal::TERM);
    await_log(&proxy, "a second signal");
    assert_eq!(readiness(&proxy), "503");
    assert_eq!(
        Client::connect(&proxy.address("proxy")).set("key", "value"),
        "STORED"
    );
    proxy.signal(Signal::TERM);
    assert!(proxy.wait().success());
}
