//! The least that a proxy can do: copy bytes between each client and a server connection of its
//! own.

use std::io::{Read, Write};
use std::net::SocketAddr;

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token};

use crate::Result;
use crate::socket::{Address, Stream, ready, watch};

const LISTENER: Token = Token(usize::MAX);

/// Relays until killed.
pub fn serve(server: SocketAddr) -> Result<()> {
    let mut poll = Poll::new()?;
    let mut listener = TcpListener::bind(([127, 0, 0, 1], 0).into())?;
    poll.registry()
        .register(&mut listener, LISTENER, Interest::READABLE)?;
    println!("relay listening on {}", listener.local_addr()?);

    // A client has an even token, and its server connection the next.
    let mut pairs: Vec<Option<[Box<dyn Stream>; 2]>> = Vec::new();
    let mut events = Events::with_capacity(256);
    let mut buffer = vec![0; 64 << 10];
    loop {
        match poll.poll(&mut events, None) {
            // It was paused.
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
            outcome => outcome?,
        }
        for event in &events {
            if event.token() == LISTENER {
                while let Some((client, _)) = ready(listener.accept())? {
                    client.set_nodelay(true)?;
                    let client = std::net::TcpStream::from(client);
                    let token = 2 * pairs.len();
                    watch(&poll, &client, token, Interest::READABLE, false)?;
                    pairs.push(Some([
                        Box::new(client),
                        Address::Tcp(server).connect_polled(&poll, token + 1)?,
                    ]));
                }
            } else {
                let slot = &mut pairs[event.token().0 / 2];
                let side = event.token().0 % 2;
                slot.take_if(|pair| !copy(pair, side, &mut buffer).unwrap_or(false));
            }
        }
    }
}

/// Passes on what `side` has sent, and returns whether it is still open.
fn copy(pair: &mut [Box<dyn Stream>; 2], side: usize, buffer: &mut [u8]) -> Result<bool> {
    while let Some(length) = ready(pair[side].read(buffer))? {
        let mut unsent = &buffer[..length];
        while !unsent.is_empty() {
            // The load generator always reads, so a full socket does not stay full.
            unsent = &unsent[ready(pair[1 - side].write(unsent))?.unwrap_or(0)..];
        }
        if length < buffer.len() {
            return Ok(length > 0);
        }
    }
    Ok(true)
}
