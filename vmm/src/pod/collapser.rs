//! The thread that makes huge pages, on a host where the first touch of memory gets none.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cxlpod_memory::HugePages;

use crate::base::error::{Context, Result};
use crate::vm::Fabric;

/// Between looks at what has been touched, while the nodes take more memory.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
/// The same, once they have stopped.
const LONGEST_PAUSE: Duration = Duration::from_millis(320);

/// Dropping it ends the thread, and waits for that.
pub(super) struct Collapser(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Collapser {
    pub fn start(fabric: &Fabric) -> Result<Self> {
        if fabric.memory.huge_pages() != HugePages::Collapsed {
            return Ok(Self(None));
        }
        let (ram, devices) = (fabric.memory.clone(), fabric.extras.memories());
        let (dismiss, dismissed) = mpsc::channel();
        let thread = thread::Builder::new().name("collapser".into());
        let thread = thread.spawn(move || {
            let mut pause = SHORTEST_PAUSE;
            while dismissed.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let made = ram.collapse() + devices.iter().map(|it| it.collapse()).sum::<usize>();
                tracing::trace!(made, "looked for huge pages to make");
                pause = match made {
                    0 => LONGEST_PAUSE.min(2 * pause),
                    _ => SHORTEST_PAUSE,
                };
            }
        });
        Ok(Self(Some((dismiss, thread.during("start a thread")?))))
    }
}

impl Drop for Collapser {
    fn drop(&mut self) {
        if let Some((dismiss, thread)) = self.0.take() {
            drop(dismiss);
            // A panic has been printed, and there is nothing else to do about it.
            let _ = thread.join();
        }
    }
}
