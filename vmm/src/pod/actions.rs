//! What can be done to the nodes and devices of a pod that is up.

use borsh::{BorshDeserialize, BorshSerialize};
use cxlpod_cxl_type3::Fault;

/// What can be done to one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum NodeAction {
    /// Stop it at once. Its dirty pages are written from its RAM.
    Kill,
    /// Stop it at once, and take its RAM too.
    CutPower,
    /// Hold its CPUs. It is fenced if it then keeps its peers waiting for too long.
    Pause,
    /// Undo a pause.
    Resume,
    /// Boot it afresh, killing it first if it runs.
    Restart,
}

/// What can be done to a pool or an expander.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum DeviceAction {
    /// Plug it in, and put it to its use.
    Add,
    /// Take it out of use, and unplug it. An expander loses its volatile contents.
    Remove,
    /// Make one of its cards go wrong.
    Inject {
        /// The card's position in the interleave.
        way: usize,
        /// What happens to it.
        fault: Fault,
    },
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) struct DeviceOrder {
    pub name: String,
    pub on: Option<Vec<usize>>,
    pub action: DeviceAction,
}
