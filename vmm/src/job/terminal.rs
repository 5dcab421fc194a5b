//! The user's terminal, as far as a job needs to know it.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use cxlpod_protocol::WindowSize;
use parking_lot::Mutex;

/// Asks for a job to run on a terminal in its node. Its clones share one size.
#[derive(Clone, Debug)]
pub struct Terminal {
    kind: OsString,
    size: Arc<Mutex<WindowSize>>,
}

impl Terminal {
    /// A terminal whose `TERM` is `kind`.
    pub fn new(kind: OsString, rows: u16, columns: u16) -> Self {
        let size = Arc::new(Mutex::new(WindowSize { rows, columns }));
        Self { kind, size }
    }

    /// Changes the size. The job soon gets `SIGWINCH`.
    pub fn resize(&self, rows: u16, columns: u16) {
        *self.size.lock() = WindowSize { rows, columns };
    }

    pub(crate) fn kind(&self) -> &OsStr {
        &self.kind
    }

    pub(crate) fn size(&self) -> WindowSize {
        *self.size.lock()
    }
}
