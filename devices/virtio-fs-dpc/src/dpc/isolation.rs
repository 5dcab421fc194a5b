//! Keeping an isolated node's windows open on the frames that it was granted, and on no others.
//!
//! Frames are opened and closed with the state locked, so none is open after its release.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cxlpod_directory::{Frame, NodeId};
use cxlpod_memory::Windows;

use super::Dpc;
use super::state::State;

/// A touch opens all granted frames in its aligned block of this many.
const BLOCK: u32 = 256;

impl Dpc {
    /// From now on until it fails, `node` sees its peers' RAM through `windows`.
    pub fn isolate(&self, node: usize, windows: Arc<Windows>) {
        self.with(|state| state.nodes[node].windows = Some(windows));
    }

    /// An isolated node has touched a closed `frame`. Opens it if it is granted, and says whether.
    pub fn admit(&self, node: usize, frame: u32) -> io::Result<bool> {
        self.with(|state| {
            let is_granted =
                |&frame: &u32| state.directory.is_granted(NodeId::new(node), Frame(frame));
            let Some(windows) = state.nodes[node]
                .windows
                .as_ref()
                .filter(|_| is_granted(&frame))
            else {
                return Ok(false);
            };
            let block = frame - frame % BLOCK;
            let granted: Vec<_> = (block..block + BLOCK).filter(is_granted).collect();
            windows.open(frame, runs(&granted)).map(|()| true)
        })
    }
}

impl State {
    /// Closes frames to `node`, if it is isolated.
    pub(super) fn shut_out(
        &self,
        node: NodeId,
        frames: impl Iterator<Item = Frame>,
    ) -> io::Result<()> {
        let Some(windows) = &self.nodes[node.index()].windows else {
            return Ok(());
        };
        let granted = frames.filter(|&frame| self.directory.is_granted(node, frame));
        let granted: Vec<_> = granted.map(|frame| frame.0).collect();
        runs(&granted).try_for_each(|run| windows.close(run))
    }
}

fn runs(frames: &[u32]) -> impl Iterator<Item = Range<u32>> {
    frames
        .chunk_by(|a, b| a + 1 == *b)
        .map(|run| run[0]..run[0] + run.len() as u32)
}
