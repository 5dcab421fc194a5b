//! Passing a connection to a pod's socket on into the carrier, as a job of the agent's.

use std::io;
use std::net::Shutdown;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;

use cxlpod_protocol::{RELAY_COMMAND, RELAY_SOCKET};

use super::Listener;
use crate::base::event::SLOW_TICK;
use crate::job::{Guest, Job, OnFailure, Running};
use crate::link::Link;

/// The socket at which connections arrive in the carrier.
pub(crate) fn listen() -> io::Result<Listener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(RELAY_SOCKET)?).map(Into::into)
}

/// Relays on a thread of its own. Any failure closes the connection, which its command reports.
pub(super) fn pass_on(connection: UnixStream, link: Arc<Link>) {
    tracing::debug!("passing a connection on");
    let relay = move || {
        let mut job = Job::new(["/proc/1/exe", RELAY_COMMAND]);
        job.stdin = Some(Box::new(connection.try_clone().ok()?));
        job.stdout = Box::new(connection.try_clone().ok()?);
        let guest = Guest {
            node: 0,
            link,
            environment: Vec::new(),
        };
        if let Ok(mut running) = Running::start(job, vec![guest], "/".into(), OnFailure::End) {
            while let Ok(None) = running.wait(SLOW_TICK, &[]) {}
        }
        connection.shutdown(Shutdown::Both).ok()
    };
    let _ = std::thread::Builder::new().spawn(relay);
}
