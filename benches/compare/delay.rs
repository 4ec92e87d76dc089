//! A relay that makes a server seem far away: requests reach it late, and nothing limits how much
//! is on its way.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

/// Relays what connects to `listener` until this process ends. `delay` is added to each round trip.
pub fn start(listener: TcpListener, server: SocketAddr, delay: Duration) {
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            // The caller sees a connection that closes, as it would if the server were down.
            let _ = connect(near, server, delay);
        }
    });
}

fn connect(mut near: TcpStream, server: SocketAddr, delay: Duration) -> io::Result<()> {
    let mut far = TcpStream::connect(server)?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let mut requests = near.try_clone()?;
    let mut to_server = far.try_clone()?;
    let (sender, in_flight) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(length @ 1..) = requests.read(&mut buffer)
            && sender
                .send((Instant::now() + delay, buffer[..length].to_vec()))
                .is_ok()
        {}
    });
    thread::spawn(move || {
        for (due, bytes) in in_flight {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to_server.write_all(&bytes)?;
        }
        to_server.shutdown(Shutdown::Both)
    });
    thread::spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(length @ 1..) = far.read(&mut buffer) {
            near.write_all(&buffer[..length])?;
        }
        near.shutdown(Shutdown::Both)
    });
    Ok(())
}
