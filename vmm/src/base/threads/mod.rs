//! Threads that handle what guests write, each under the seccomp filter of its kind.

mod filter;
mod refusal;
#[cfg(test)]
mod tests;

use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use crate::base::error::{Context, Result};

/// What a thread does, which decides what it may do.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    /// Runs a vCPU, and the registers that it touches.
    Vcpu,
    /// Runs a virtio device that has no files.
    Device,
    /// Serves a store to the nodes, or tells them of the host's changes to it.
    FileServer,
    /// Serves a store to the carrier.
    VhostUser,
    /// Reads what a guest says, and passes it on.
    Stream,
    /// Decides on an isolated node's touches of its peers' RAM.
    Guard,
    /// Serves a debugger, for which it follows a node's page tables.
    Debugger,
}

impl Kind {
    /// Starts a thread, which runs `body` only if it could be confined.
    pub fn spawn(
        self,
        name: String,
        body: impl FnOnce() + Send + 'static,
    ) -> Result<JoinHandle<()>> {
        let filter = filter::of(self).during("build a seccomp filter")?;
        let (confined, is_confined) = mpsc::channel();
        let thread = thread::Builder::new().name(name.clone()).spawn(move || {
            refusal::prepare(&name);
            let applied = seccompiler::apply_filter(&filter);
            let may_run = applied.is_ok();
            if confined.send(applied).is_ok() && may_run {
                tracing::trace!(kind = ?self, "confined");
                body();
            }
        });
        let thread = thread.during("start a thread")?;
        let applied = is_confined.recv().during("start a thread")?;
        applied.during("install a seccomp filter")?;
        Ok(thread)
    }
}
