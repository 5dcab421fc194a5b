//! What the server needs of the nodes besides their messages.

use std::ops::Range;

use cxlpod_directory::{FileId, Frame, NodeId};
use cxlpod_wire::MountIn;

use crate::Errno;

/// The nodes' RAM, and their connections. Each method is quick, and none touches the store.
///
/// The nodes run meanwhile, so the accesses to words are atomic and sequentially consistent.
pub trait Nodes {
    /// Where the reply to a request goes.
    type Ticket;

    /// Whether the sender still waits. After a reset, the frames that it named are its own again.
    fn is_waiting(&self, ticket: &Self::Ticket) -> bool;

    /// Whether `node` has looked the file up.
    fn knows(&self, node: NodeId, file: FileId) -> bool;

    /// Starts keeping the change clock of `node`.
    fn mount(&mut self, node: NodeId, arg: MountIn) -> Result<(), Errno>;

    /// Moves the change clock, so that every node asks for the file's attributes again.
    fn invalidate(&mut self, file: FileId);

    /// The word at `address` in the RAM of `node`, if that is one.
    fn load(&self, node: NodeId, address: u64) -> Option<u64>;

    /// Sets such a word.
    fn store(&mut self, node: NodeId, address: u64, value: u64);

    /// Clears `bits` in such a word, and returns what it was.
    fn clear_bits(&mut self, node: NodeId, address: u64, bits: u64) -> u64;

    /// Zeroes some bytes of a frame.
    fn zero(&mut self, frame: Frame, bytes: Range<usize>);

    /// Copies some bytes of a frame to the same place in another.
    fn copy(&mut self, from: Frame, to: Frame, bytes: Range<usize>);

    /// If `node` is isolated, lets it touch these frames of its peers'.
    fn allow(&mut self, node: NodeId, frames: impl Iterator<Item = Frame>);

    /// Undoes [`allow`](Self::allow), and returns whether that has worked.
    fn forbid(&mut self, node: NodeId, frames: impl Iterator<Item = Frame>) -> bool;
}
