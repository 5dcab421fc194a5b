//! Passing connections on into the carrier, each as a job of the agent's.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;

use cxlpod_protocol::tools::{
    CHANGES_SOCKET, CONTROL_SOCKET, DEBUGGER_SOCKET, NETWORK_SOCKET, RELAY,
};

use super::Listener;
use crate::job::Guest;
use crate::job::socket::Connection;
use crate::link::Link;
use crate::network::Purpose;

/// The socket at which orders arrive in the carrier.
pub(crate) fn listen() -> io::Result<Listener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(CONTROL_SOCKET)?).map(Into::into)
}

pub(super) fn pass_on_order(socket: UnixStream, link: &Arc<Link>) {
    tracing::debug!("passing a connection on");
    Connection::from(socket).join(carrier(link), [RELAY, CONTROL_SOCKET], Vec::new());
}

pub(super) fn pass_on_network(purpose: Purpose, connection: Connection, link: &Arc<Link>) {
    connection.join(carrier(link), [RELAY, NETWORK_SOCKET], greeting(&purpose));
}

pub(super) fn pass_on_debugger(node: usize, socket: UnixStream, link: &Arc<Link>) {
    Connection::from(socket).join(carrier(link), [RELAY, DEBUGGER_SOCKET], greeting(&node));
}

fn greeting(message: &impl borsh::BorshSerialize) -> Vec<u8> {
    let mut greeting = Vec::new();
    cxlpod_protocol::send(&mut greeting, message).expect("it is a few bytes");
    greeting
}

pub(super) fn pass_on_changes(socket: UnixStream, link: &Arc<Link>) {
    Connection::from(socket).join(carrier(link), [RELAY, CHANGES_SOCKET], Vec::new());
}

/// The carrier as a job's only guest.
pub(super) fn carrier(link: &Arc<Link>) -> Guest {
    Guest {
        node: 0,
        link: link.clone(),
        environment: Vec::new(),
        user: None,
    }
}
