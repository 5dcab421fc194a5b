//! The socket of a pod that stays up. Its connections are served here, or passed into the carrier.

use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::geteuid;

use crate::base::event::{self, Source};

/// A socket that takes connections from our own user only.
#[derive(Clone, Debug)]
pub(crate) struct Listener(Arc<UnixListener>);

impl From<UnixListener> for Listener {
    fn from(listener: UnixListener) -> Self {
        Self(Arc::new(listener))
    }
}

impl Listener {
    /// Ready while a connection waits.
    pub fn source(&self) -> Source<'_> {
        Some(self.0.as_fd())
    }

    /// The next connection, if one waits.
    pub fn accept(&self) -> Option<UnixStream> {
        if !event::wait(&[self.source()], Duration::ZERO) {
            return None;
        }
        // The caller may have gone again.
        let (connection, _) = self.0.accept().ok()?;
        let peer = rustix::net::sockopt::socket_peercred(&connection).ok()?;
        (peer.uid == geteuid()).then_some(connection)
    }
}
