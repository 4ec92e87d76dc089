//! The binary protocol, against a node, a cluster and a stock pool.

use std::io::Read;

use crate::mock::{Behaviour, MockServer};
use crate::support::client::Client;
use crate::support::process::Process;
use crate::{ConfiguredProxy, SingleNode};

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const ADD: u8 = 0x02;
const REPLACE: u8 = 0x03;
const DELETE: u8 = 0x04;
const INCREMENT: u8 = 0x05;
const DECREMENT: u8 = 0x06;
const FLUSH: u8 = 0x08;
const NO_OP: u8 = 0x0A;
const VERSION: u8 = 0x0B;
const GET_KEY: u8 = 0x0C;
const GET_KEY_QUIETLY: u8 = 0x0D;
const APPEND: u8 = 0x0E;
const STAT: u8 = 0x10;
const SET_QUIETLY: u8 = 0x11;
const ADD_QUIETLY: u8 = 0x12;
const TOUCH: u8 = 0x1C;
const GET_AND_TOUCH: u8 = 0x1D;

/// Flags 7, and no expiry.
const ITEM: &[u8] = &[0, 0, 0, 7, 0, 0, 0, 0];

/// A request packet whose opaque is its opcode, four times.
fn request(opcode: u8, extras: &[u8], key: &str, value: &str, cas: u64) -> Vec<u8> {
    let body = (extras.len() + key.len() + value.len()) as u32;
    let head = [
        &[0x80, opcode][..],
        &(key.len() as u16).to_be_bytes(),
        &[extras.len() as u8, 0, 0, 0],
    ]
    .concat();
    [
        &head[..],
        &body.to_be_bytes(),
        &[opcode; 4],
        &cas.to_be_bytes(),
        extras,
        key.as_bytes(),
        value.as_bytes(),
    ]
    .concat()
}

#[derive(Debug)]
struct Response {
    opcode: u8,
    status: u8,
    cas: u64,
    extras: Vec<u8>,
    key: String,
    value: Vec<u8>,
}

fn receive(client: &mut Client) -> Response {
    let mut header = [0; 24];
    client.0.read_exact(&mut header).unwrap();
    assert_eq!((header[0], &header[12..16]), (0x81, &[header[1]; 4][..]));
    let mut extras = vec![0; u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize];
    client.0.read_exact(&mut extras).unwrap();
    let mut key = extras.split_off(header[4].into());
    let value = key.split_off(header[3].into());
    let cas = u64::from_be_bytes(header[16..].try_into().unwrap());
    Response {
        opcode: header[1],
        status: header[7],
        cas,
        extras,
        key: String::from_utf8(key).unwrap(),
        value,
    }
}

#[track_caller]
fn expect(client: &mut Client, request: Vec<u8>, status: u8) -> Response {
    client.send(&request);
    let response = receive(client);
    assert_eq!(
        (response.opcode, response.status),
        (request[1], status),
        "{response:?}"
    );
    response
}

fn counter(delta: u64, initial: u64, expiry: u32) -> Vec<u8> {
    [
        &delta.to_be_bytes()[..],
        &initial.to_be_bytes(),
        &expiry.to_be_bytes(),
    ]
    .concat()
}

fn items(client: &mut Client, key: &str) {
    assert_eq!(
        expect(client, request(GET, &[], key, "", 0), 1).value,
        b"Not found"
    );
    assert_eq!(
        expect(client, request(GET_KEY, &[], key, "", 0), 1).key,
        key
    );
    expect(client, request(REPLACE, ITEM, key, "x", 0), 1);
    expect(client, request(APPEND, &[], key, "x", 0), 5);
    let first = expect(client, request(ADD, ITEM, key, "a\r\n", 0), 0).cas;
    expect(client, request(ADD_QUIETLY, ITEM, key, "x", 0), 2);
    let second = expect(client, request(APPEND, &[], key, "b", first), 0).cas;
    expect(client, request(SET, ITEM, key, "x", first), 2);
    let found = expect(client, request(GET_KEY, &[], key, "", 0), 0);
    assert_eq!(
        (&*found.extras, &*found.key, &*found.value, found.cas),
        (&ITEM[..4], key, &b"a\r\nb"[..], second)
    );
    let touched = expect(client, request(TOUCH, &[0, 0, 1, 0], key, "", 0), 0);
    assert_eq!(
        (&*touched.extras, touched.value.len(), touched.cas),
        (&ITEM[..4], 0, second)
    );
    assert_eq!(
        expect(client, request(GET_AND_TOUCH, &[0; 4], key, "", 0), 0).value,
        b"a\r\nb"
    );
    expect(client, request(INCREMENT, &counter(1, 0, 0), key, "", 0), 6);
    expect(client, request(DELETE, &[], key, "", first), 2);
    expect(client, request(DELETE, &[], key, "", second), 0);

    expect(
        client,
        request(INCREMENT, &counter(1, 5, u32::MAX), key, "", 0),
        1,
    );
    for (opcode, result) in [(INCREMENT, 10u64), (INCREMENT, 13), (DECREMENT, 10)] {
        assert_eq!(
            expect(client, request(opcode, &counter(3, 10, 0), key, "", 0), 0).value,
            result.to_be_bytes()
        );
    }

    let large = "v".repeat(500_000);
    expect(client, request(SET, ITEM, key, &large, 0), 0);
    assert!(expect(client, request(GET, &[], key, "", 0), 0).value == large.as_bytes());
    expect(client, request(SET, ITEM, key, &large.repeat(3), 0), 3);
    expect(client, request(GET, &[], key, "", 0), 1);
}

fn session(address: &str) {
    let client = &mut Client::connect(address);
    for key in ["plain", "with space\r\n\0", &"k".repeat(250)] {
        items(client, key);
    }
    expect(client, request(SET, ITEM, &" ".repeat(187), "x", 0), 4);

    let quiet = (0..200).flat_map(|number| {
        let key = format!("many:{number}");
        let set = (number % 2 == 0).then(|| request(SET_QUIETLY, ITEM, &key, &key, 0));
        set.into_iter()
            .chain([request(GET_KEY_QUIETLY, &[], &key, "", 0)])
            .flatten()
    });
    for piece in quiet
        .chain(request(NO_OP, &[], "", "", 0))
        .collect::<Vec<_>>()
        .chunks(37)
    {
        client.send(piece);
    }
    for key in (0..200).step_by(2).map(|number| format!("many:{number}")) {
        let response = receive(client);
        assert_eq!((&response.key, &*response.value), (&key, key.as_bytes()));
    }
    assert_eq!(receive(client).opcode, NO_OP);
    assert_eq!(Client::connect(address).ask("mg many:0 f s"), "HD f7 s6");

    client.send(request(STAT, &[], "", "", 0));
    let stats: Vec<_> = std::iter::repeat_with(|| receive(client))
        .take_while(|stat| !stat.key.is_empty())
        .collect();
    assert!(
        stats
            .iter()
            .any(|stat| stat.key == "curr_items" && stat.value == b"100"),
        "{stats:?}"
    );
    expect(client, request(STAT, &[], "nonsense", "", 0), 1);
    assert_eq!(
        expect(client, request(VERSION, &[], "", "", 0), 0).value,
        b"1.6.45"
    );
    expect(client, request(0x55, &[1], "key", "value", 0), 0x81);
    expect(client, request(FLUSH, &[], "", "", 0), 0);
    expect(client, request(GET, &[], "many:0", "", 0), 1);
    expect(client, request(GET, &[0], "key", "", 0), 4);
    assert_eq!(client.line(), "");
}

#[test]
fn a_node_speaks_the_binary_protocol() {
    session(&SingleNode::start().address);
}

#[test]
fn a_cluster_speaks_the_binary_protocol() {
    session(&Process::local("--timeout 30s").address("proxy"));
}

#[test]
fn a_stock_pool_speaks_the_binary_protocol() {
    let nodes = [(); 2].map(|()| SingleNode::start());
    session(
        &ConfiguredProxy::over(&[&nodes[0].address, &nodes[1].address], "")
            .process
            .address("proxy"),
    );
}

#[test]
fn a_quiet_request_that_fails_gets_a_reply() {
    let mock = MockServer::start();
    mock.state().behaviour = Behaviour::Dead;
    let proxy = ConfiguredProxy::over(&[&mock.address], "");
    let client = &mut proxy.client();
    expect(client, request(GET_KEY_QUIETLY, &[], "key", "", 0), 0x86);
    assert_eq!(
        expect(client, request(SET_QUIETLY, ITEM, "key", "x", 0), 0x86).value,
        b"unavailable"
    );
}
