//! The thread that makes huge pages, on a host where the first touch of memory gets none.

use std::time::Duration;

use cxlpod_memory::HugePages;

use crate::base::background::Background;
use crate::base::error::Result;
use crate::vm::Fabric;

/// Between looks at what has been touched, while the nodes take more memory.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
/// The same, once they have stopped.
const LONGEST_PAUSE: Duration = Duration::from_millis(320);

/// Starts the thread, if this host needs it.
pub(super) fn start(fabric: &Fabric) -> Result<Option<Background>> {
    if fabric.memory.huge_pages() != HugePages::Collapsed {
        return Ok(None);
    }
    let (ram, devices) = (fabric.memory.clone(), fabric.extras.memories());
    let collapse = move |pause| {
        let made = ram.collapse() + devices.iter().map(|it| it.collapse()).sum::<usize>();
        tracing::trace!(made, "looked for huge pages to make");
        match made {
            0 => LONGEST_PAUSE.min(2 * pause),
            _ => SHORTEST_PAUSE,
        }
    };
    Background::on_timer("collapser".into(), SHORTEST_PAUSE, collapse).map(Some)
}
