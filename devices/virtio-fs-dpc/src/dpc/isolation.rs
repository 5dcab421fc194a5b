//! Keeping an isolated node's windows open on the frames that it was granted, and on no others.
//!
//! Frames are opened and closed with the state locked, so none is open after its release.
//!
//! A frame is opened when it is granted, and not at its first touch. KVM leaves a fault to a worker
//! and lets the vCPU go on, so that touch could arrive after the frame had been used and released.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cxlpod_directory::{Frame, NodeId};
use cxlpod_memory::Windows;

use super::Dpc;
use super::state::State;

impl Dpc {
    /// From now on until it fails, `node` sees its peers' RAM through `windows`.
    pub fn isolate(&self, node: usize, windows: Arc<Windows>) {
        self.with(|state| state.nodes[node].windows = Some(windows));
    }

    /// An isolated node has touched a closed `frame`. Says whether that is granted, and then opens
    /// it: the host may have swapped it out.
    pub fn admit(&self, node: usize, frame: u32) -> io::Result<bool> {
        let (node, frame) = (NodeId::new(node), Frame(frame));
        self.with(|state| {
            state.let_in(node, std::iter::once(frame))?;
            Ok(state.directory.is_granted(node, frame))
        })
    }
}

impl State {
    /// Opens those of `frames` that are granted to `node`, if it is isolated.
    pub(super) fn let_in(
        &self,
        node: NodeId,
        frames: impl Iterator<Item = Frame>,
    ) -> io::Result<()> {
        self.for_granted_runs(node, frames, Windows::open_run)
    }

    /// Closes frames to `node`, if it is isolated.
    pub(super) fn shut_out(
        &self,
        node: NodeId,
        frames: impl Iterator<Item = Frame>,
    ) -> io::Result<()> {
        self.for_granted_runs(node, frames, Windows::close)
    }

    fn for_granted_runs(
        &self,
        node: NodeId,
        frames: impl Iterator<Item = Frame>,
        action: fn(&Windows, Range<u32>) -> io::Result<()>,
    ) -> io::Result<()> {
        let Some(windows) = &self.nodes[node.index()].windows else {
            return Ok(());
        };
        let granted = frames.filter(|&frame| self.directory.is_granted(node, frame));
        let granted: Vec<_> = granted.map(|frame| frame.0).collect();
        (granted.chunk_by(|a, b| a + 1 == *b))
            .try_for_each(|run| action(windows, run[0]..run[0] + run.len() as u32))
    }
}
