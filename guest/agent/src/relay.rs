//! Joining standard input and output to the socket of the pod in this carrier.

use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use cxlpod_protocol::RELAY_SOCKET;

pub fn run() -> io::Result<()> {
    let pod = UnixStream::connect_addr(&SocketAddr::from_abstract_name(RELAY_SOCKET)?)?;
    let to_pod = pod.try_clone()?;
    std::thread::spawn(move || {
        // However the input ends, the pod must see that its caller has gone.
        let _ = pump(io::stdin(), &to_pod);
        to_pod.shutdown(Shutdown::Both)
    });
    pump(&pod, File::from(io::stdout().as_fd().try_clone_to_owned()?))
}

/// `io::copy` would splice, which holds a pipe's lock while it waits for the socket.
fn pump(mut from: impl io::Read, mut to: impl io::Write) -> io::Result<()> {
    let mut buffer = vec![0; cxlpod_protocol::CHUNK];
    while let len @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..len])?;
    }
    Ok(())
}
