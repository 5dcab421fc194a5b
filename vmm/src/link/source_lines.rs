//! Adding source lines to a kernel's log, on a thread of its own: most that report a failure may
//! open no file.

use std::sync::{Arc, mpsc};

use cxlpod_findings::KernelSources;
use cxlpod_images::Symbols;

use crate::base::error::Result;
use crate::base::threads::Kind;
use crate::host::in_carrier;

/// The thread ends with the last of these.
#[derive(Clone)]
pub(crate) struct SourceLines(mpsc::Sender<(String, mpsc::Sender<String>)>);

impl SourceLines {
    pub fn start(symbols: Arc<Symbols>) -> Result<Self> {
        let root = in_carrier::cached_host_root();
        let locate = move |module: Option<&str>| {
            let path = module.map_or(Some(&symbols.vmlinux), |it| symbols.modules.get(it))?;
            Some(root.join(path.strip_prefix("/").ok()?))
        };
        let (sender, logs) = mpsc::channel::<(String, mpsc::Sender<_>)>();
        Kind::FileServer.spawn("source lines".into(), move || {
            let mut sources = KernelSources::new(locate);
            (logs.into_iter()).for_each(|(log, answer)| _ = answer.send(sources.explain(&log)));
        })?;
        Ok(Self(sender))
    }

    /// `log`, with a file and a line after each function of a back trace.
    pub fn add_to(&self, log: String) -> String {
        let (answer, answered) = mpsc::channel();
        // If the thread has panicked, the log stays as it is.
        let _ = self.0.send((log.clone(), answer));
        answered.recv().unwrap_or(log)
    }
}
