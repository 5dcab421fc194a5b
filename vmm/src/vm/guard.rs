//! `--isolate`: a node that touches a peer's page without a grant is stopped.

use std::io;
use std::sync::Arc;

use cxlpod_memory::{Touch, Windows};
use cxlpod_virtio_fs_dpc::dpc::Dpc;

use super::Fabric;
use crate::base::background::Background;
use crate::base::error::{Context, Result};
use crate::base::threads::Kind;
use crate::link::Link;

/// Serves the touches of `node` until it is dropped.
pub fn start(
    fabric: &Fabric,
    node: usize,
    windows: Arc<Windows>,
    link: Arc<Link>,
) -> Result<Background> {
    let dpc = fabric.dpc.clone();
    dpc.iter()
        .for_each(|dpc| dpc.isolate(node, windows.clone()));
    Background::on_event(
        Kind::Guard,
        format!("n{node} guard"),
        windows,
        move |windows| {
            match link.end_on_panic(|| trespass(dpc.as_deref(), node, windows)) {
                Some(Ok(None)) => return,
                Some(Ok(Some(Touch {
                    node: peer, offset, ..
                }))) => link.end(format!(
                    "was stopped by --isolate: it touched page {offset:#x} of node {peer}'s RAM without a grant"
                )),
                Some(Err(cause)) => link.end(format!("could not be given a peer's page: {cause}")),
                None => {}
            }
            // If this fails the access waits on, which is as safe.
            let _ = windows.seal();
        },
    )
}

/// Lets the waiting touches go on, up to one that has no grant.
fn trespass(dpc: Option<&Dpc>, node: usize, windows: &Windows) -> io::Result<Option<Touch>> {
    while let Some(touch) = windows.next_touch()? {
        let admitted = dpc
            .zip(touch.frame)
            .map(|(dpc, frame)| dpc.admit(node, frame));
        if admitted.transpose()? != Some(true) {
            return Ok(Some(touch));
        }
    }
    Ok(None)
}

/// The node's windows, if the pod is isolated.
pub fn windows(fabric: &Fabric) -> Result<Option<Arc<Windows>>> {
    let windows = fabric
        .config
        .isolate
        .then(|| Windows::new(fabric.memory.clone()).map(Arc::new));
    windows.transpose().during("isolate a node")
}
