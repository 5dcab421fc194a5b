//! The user's terminal, as far as a job needs to know it.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use cxlpod_protocol::WindowSize;
use parking_lot::Mutex;

use crate::base::event::{Event, Source};

/// Asks for a job to run on a terminal in its node. Its clones share one size.
#[derive(Clone, Debug)]
pub struct Terminal {
    kind: OsString,
    size: Arc<Mutex<WindowSize>>,
    resized: Arc<Event>,
}

impl Terminal {
    /// A terminal whose `TERM` is `kind`.
    pub fn new(kind: OsString, rows: u16, columns: u16) -> Self {
        Self {
            kind,
            size: Arc::new(Mutex::new(WindowSize { rows, columns })),
            resized: Arc::default(),
        }
    }

    /// Changes the size. The job gets `SIGWINCH`.
    pub fn resize(&self, rows: u16, columns: u16) {
        *self.size.lock() = WindowSize { rows, columns };
        self.resized.set();
    }

    pub(crate) fn kind(&self) -> &OsStr {
        &self.kind
    }

    pub(crate) fn size(&self) -> WindowSize {
        self.resized.clear();
        *self.size.lock()
    }

    /// Ready if it has been resized since the last call of [`size`](Self::size).
    pub(crate) fn source(&self) -> Source<'_> {
        self.resized.source()
    }
}
