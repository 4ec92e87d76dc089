//! Messages off the data path: a four-byte little-endian length, then JSON.

use std::io::{self, ErrorKind};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::{RawValue, to_raw_value};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::net::Socket;
use crate::runtime::offload;

/// Above the state of a cluster with 65,536 buckets, all of them moving.
pub const MAX_MESSAGE: usize = 64 << 20;
/// A longer message is decoded on another thread. This much takes well under a millisecond.
const MAX_DECODED_IN_PLACE: usize = 64 << 10;
/// A peer must send the rest of a longer message before memory is taken for it.
const MAX_PREALLOCATED: usize = 64 << 10;

/// A message, or a part of one, as JSON text. A `serde_json::Value` takes many times the memory and
/// the time.
pub type Encoded = Box<RawValue>;

pub fn encode(message: &impl Serialize) -> Encoded {
    to_raw_value(message).expect("every key of a message's maps is a string or a number")
}

/// What answered in a node's place, as told by its first four bytes.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum WrongProtocol {
    #[error("the other side speaks HTTP; an admin port is not a node's port")]
    Http,
    #[error(
        "it speaks memcached's protocol, so it is memcached's or a proxy's port, not a node's; give a node's \
         address, or use `hashmask proxy --servers` to put a proxy in front of memcached"
    )]
    Memcached,
}

pub async fn send(socket: &mut Socket, message: &impl Serialize) -> io::Result<()> {
    send_with(socket, message, b"").await
}

/// Ends the JSON with white space that makes a server of a text protocol answer, rather than wait
/// for more.
pub async fn send_as_line(socket: &mut Socket, message: &impl Serialize) -> io::Result<()> {
    send_with(socket, message, b"\r\n").await
}

async fn send_with(socket: &mut Socket, message: &impl Serialize, ending: &[u8]) -> io::Result<()> {
    let mut frame = vec![0; 4];
    serde_json::to_writer(&mut frame, message)?;
    frame.extend_from_slice(ending);
    let length = frame.len() as u32 - 4;
    frame[..4].copy_from_slice(&length.to_le_bytes());
    socket.write_all(&frame).await?;
    socket.flush().await
}

/// Reads no byte past the message. A message that is well framed but not understood is
/// `InvalidData`.
pub async fn receive<T: DeserializeOwned + Send + 'static>(
    socket: &mut Socket,
    limit: usize,
) -> io::Result<T> {
    let length = socket.read_u32_le().await? as usize;
    match &(length as u32).to_le_bytes() {
        b"HTTP" => return Err(io::Error::other(WrongProtocol::Http)),
        b"ERRO" | b"CLIE" | b"SERV" => return Err(io::Error::other(WrongProtocol::Memcached)),
        _ => {}
    }
    if length > limit {
        return Err(io::Error::other(format!(
            "a message of {length} bytes is over the limit of {limit}"
        )));
    }
    let mut body = Vec::with_capacity(length.min(MAX_PREALLOCATED));
    if socket.take(length as u64).read_to_end(&mut body).await? < length {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    decode(body)
        .await
        .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}

pub async fn decode<T: DeserializeOwned + Send + 'static>(json: Vec<u8>) -> serde_json::Result<T> {
    offload::run_if(json.len() > MAX_DECODED_IN_PLACE, move || {
        serde_json::from_slice(&json)
    })
    .await
}
