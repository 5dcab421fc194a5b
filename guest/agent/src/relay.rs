//! Joining standard input and output to a socket: that of the pod in this carrier, or a node's port.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{self, UnixStream};
use std::thread;
use std::time::Duration;

use cxlpod_protocol::network;
use cxlpod_protocol::tools::CONTROL_SOCKET;
use rustix::net::{Shutdown, shutdown};

use crate::tools::raw_stdout;

/// Between two tries while the pod boots. No event tells of a new abstract socket.
const PAUSE: Duration = Duration::from_millis(100);

pub fn to_pod(name: &OsStr) -> io::Result<()> {
    let address = net::SocketAddr::from_abstract_name(name.as_bytes())?;
    loop {
        match UnixStream::connect_addr(&address) {
            Err(error)
                if error.kind() == ErrorKind::ConnectionRefused && name != CONTROL_SOCKET =>
            {
                thread::sleep(PAUSE);
            }
            pod => return join(pod?.into()),
        }
    }
}

/// A server may listen on any one of the node's addresses.
pub fn to_port(port: &OsStr) -> io::Result<()> {
    let port = port.to_string_lossy().parse().map_err(io::Error::other)?;
    let own = network::address(crate::network::variable("CXLPOD_NODE"));
    let addresses: [IpAddr; 3] = [
        Ipv4Addr::LOCALHOST.into(),
        own.into(),
        Ipv6Addr::LOCALHOST.into(),
    ];
    let server = TcpStream::connect(&addresses.map(|it| SocketAddr::new(it, port))[..])?;
    server.set_nodelay(true)?;
    join(server.into())
}

fn join(socket: OwnedFd) -> io::Result<()> {
    let socket = File::from(socket);
    let sending = socket.try_clone()?;
    thread::spawn(move || {
        // However the input ends, the other side must see that. It may still answer.
        let _ = pump(io::stdin(), &sending);
        shutdown(sending, Shutdown::Write)
    });
    pump(&socket, raw_stdout()?)
}

/// `io::copy` would splice, which holds a pipe's lock while it waits for the socket.
fn pump(mut from: impl io::Read, mut to: impl io::Write) -> io::Result<()> {
    let mut buffer = vec![0; cxlpod_protocol::CHUNK];
    while let len @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..len])?;
    }
    Ok(())
}
