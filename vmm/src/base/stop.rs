//! Asking a pod to wind up.

use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::error::Error;

/// How often a wait looks at its [`Stop`]. A signal handler cannot wake it.
pub(crate) const POLL: Duration = Duration::from_millis(100);

/// A request to stop early, which all its clones see. The default is raised by nothing but
/// [`raise`](Self::raise).
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicI32>);

static ON_SIGNALS: LazyLock<Stop> = LazyLock::new(Stop::default);

impl Stop {
    /// The stop that Ctrl-C, `SIGTERM` and `SIGHUP` raise from now on, unless they are ignored.
    pub fn on_signals() -> Self {
        extern "C" fn handle(signal: libc::c_int) {
            ON_SIGNALS.raise(signal);
        }
        let stop = ON_SIGNALS.clone();
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
            // SAFETY: the handler only stores to an atomic, which has been initialised above.
            unsafe {
                if libc::signal(signal, handle as *const () as usize) == libc::SIG_IGN {
                    libc::signal(signal, libc::SIG_IGN);
                }
            }
        }
        stop
    }

    /// Asks for a stop. Running commands are sent `signal`, and killed if they stay.
    pub fn raise(&self, signal: i32) {
        self.0.store(signal, Ordering::SeqCst);
    }

    /// Fails once it has been raised.
    pub fn check(&self) -> Result<(), Error> {
        self.signal().map(Error::Stopped).map_or(Ok(()), Err)
    }

    pub(crate) fn signal(&self) -> Option<i32> {
        Some(self.0.load(Ordering::SeqCst)).filter(|&signal| signal != 0)
    }
}
