//! The socket of a pod that stays up. Its connections are served here, or passed into the carrier.

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::geteuid;

/// A socket that takes connections from our own user only.
#[derive(Clone, Debug)]
pub(crate) struct Listener(Arc<UnixListener>);

impl From<UnixListener> for Listener {
    fn from(listener: UnixListener) -> Self {
        Self(Arc::new(listener))
    }
}

impl Listener {
    /// The next connection, if one comes within `limit`.
    pub fn accept(&self, limit: Duration) -> Option<UnixStream> {
        let accept = || -> io::Result<_> {
            let limit = limit.try_into().map_err(io::Error::other)?;
            if poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&limit))? == 0 {
                return Ok(None);
            }
            let (connection, _) = self.0.accept()?;
            let peer = rustix::net::sockopt::socket_peercred(&connection)?;
            Ok((peer.uid == geteuid()).then_some(connection))
        };
        // A signal, or a caller that has gone again.
        accept().ok().flatten()
    }
}
