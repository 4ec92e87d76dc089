use std::task::{Context, Waker};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use crate::net::buffer::Output;
use crate::net::{Listener, Socket};

async fn pair() -> (Socket, Socket) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, made.cert.pem() + &made.signing_key.serialize_pem()).unwrap();
    let path = file.path().to_owned();
    let acceptor = Acceptor::load(TlsIdentity::new(path.clone(), None), None).unwrap();
    let connector = Connector::load(path, None, None).unwrap();
    let listener = Listener::bind(&"127.0.0.1:0".parse().unwrap())
        .await
        .unwrap();
    let address = listener.address().unwrap().to_string();
    let connect = async {
        let socket = Socket::connect(&address).await?;
        socket.start_tls(&connector, &address).await
    };
    let accept = async { listener.accept().await.accept_tls(&acceptor).await };
    tokio::try_join!(connect, accept).unwrap()
}

/// Pushes pieces until the socket is full, and returns all that was pushed.
fn fill(socket: &mut Socket, output: &mut Output, random: &mut fastrand::Rng) -> Vec<u8> {
    let mut pushed = Vec::new();
    while output.is_empty() {
        let piece = vec![random.u8(..); random.usize(1..50_000)];
        pushed.extend_from_slice(&piece);
        if random.bool() {
            output.push(&piece)
        } else {
            output.push_shared(piece.into())
        }
        let outcome = output.poll_write(socket, &mut Context::from_waker(Waker::noop()));
        assert_eq!(outcome.is_pending(), !output.is_empty());
    }
    pushed
}

#[tokio::test]
async fn an_empty_output_means_that_nothing_is_held_back() {
    let (mut near, mut far) = pair().await;
    let (mut output, mut random) = (Output::default(), fastrand::Rng::with_seed(1));
    for _ in 0..3 {
        let pushed = fill(&mut near, &mut output, &mut random);
        let mut received = vec![0; pushed.len()];
        let written = std::future::poll_fn(|context| output.poll_write(&mut near, context));
        tokio::try_join!(written, far.read_exact(&mut received)).unwrap();
        assert!(received == pushed);
    }
}

#[tokio::test]
async fn the_peer_never_reads_a_byte_that_was_not_counted_as_written() {
    let (mut near, mut far) = pair().await;
    let mut output = Output::default();
    let pushed = fill(&mut near, &mut output, &mut fastrand::Rng::with_seed(2));
    near.shutdown().await.unwrap();
    let mut received = Vec::new();
    far.read_to_end(&mut received).await.unwrap();
    assert!((1..=pushed.len() - output.len()).contains(&received.len()));
    assert!(pushed.starts_with(&received));
}

#[tokio::test]
async fn what_is_decrypted_moves_with_the_socket() {
    let (mut near, mut far) = pair().await;
    near.write_all(b"first").await.unwrap();
    near.write_all(b" second").await.unwrap();
    near.shutdown().await.unwrap();
    assert_eq!(far.peek().await.unwrap(), Some(b'f'));
    assert_eq!(far.read_u8().await.unwrap(), b'f');
    let mut rest = String::new();
    far.detach()
        .unwrap()
        .attach()
        .unwrap()
        .read_to_string(&mut rest)
        .await
        .unwrap();
    assert_eq!(rest, "irst second");
}

#[tokio::test]
async fn only_the_two_ends_of_one_session_share_a_binding() {
    let binding = |socket: Socket| socket.tls().unwrap().channel_binding().unwrap();
    let [one, other] = [pair().await, pair().await].map(|(near, far)| [near, far].map(binding));
    assert!(one[0] == one[1] && other[0] == other[1] && one[0] != other[0]);
}
