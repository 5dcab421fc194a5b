//! Asking a pod to wind up.

use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, LazyLock};

use super::error::Error;
use super::event::{Event, Source};

/// A request to stop early, which all its clones see. The default is raised by nothing but
/// [`raise`](Self::raise).
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    /// Zero until it is raised.
    signal: AtomicI32,
    raised: Event,
}

static ON_SIGNALS: LazyLock<Stop> = LazyLock::new(|| {
    let stop = Stop::default();
    let signals = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP].into_iter();
    for signal in signals.filter(|&signal| !is_ignored(signal)) {
        let stop = stop.clone();
        // signal-hook's own safe wake-up calls `send`, and the handler may run on a vCPU's thread,
        // whose seccomp filter refuses that.
        // SAFETY: `raise` is async-signal-safe, and does not panic.
        unsafe { signal_hook::low_level::register(signal, move || stop.raise(signal)) }
            .expect("these signals can be caught");
    }
    stop
});

fn is_ignored(signal: i32) -> bool {
    // SAFETY: a `sigaction` of zeros is valid, and without a new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

impl Stop {
    /// The stop that Ctrl-C, `SIGTERM` and `SIGHUP` raise from now on, unless they are ignored. A
    /// handler that the program already has for one of them is still called.
    pub fn on_signals() -> Self {
        ON_SIGNALS.clone()
    }

    /// Asks for a stop. Running commands are sent `signal`, and killed if they stay. A signal handler
    /// may call this.
    pub fn raise(&self, signal: i32) {
        self.0.signal.store(signal, Ordering::SeqCst);
        match signal {
            0 => self.0.raised.clear(),
            _ => self.0.raised.set(),
        }
    }

    /// Fails once it has been raised.
    pub fn check(&self) -> Result<(), Error> {
        self.signal().map(Error::Stopped).map_or(Ok(()), Err)
    }

    pub(crate) fn signal(&self) -> Option<i32> {
        Some(self.0.signal.load(Ordering::SeqCst)).filter(|&signal| signal != 0)
    }

    /// It stays ready once the stop is raised, so leave it out of waits after acting on that.
    pub(crate) fn source(&self) -> Source<'_> {
        self.0.raised.source()
    }
}
