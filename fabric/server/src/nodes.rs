//! What the server needs of the nodes besides their messages.

use std::ops::Range;

use cxlpod_directory::{FileId, Frame, NodeId};
use cxlpod_wire::MountIn;

use crate::Errno;

/// The nodes' RAM, their connections, and what is remembered of the files that they know. Each
/// method is quick, and none does I/O.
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

    /// The file was last written at `time`, in nanoseconds since 1970.
    fn note_write(&mut self, file: FileId, time: u64);

    /// The file has this new access time.
    fn note_read(&mut self, file: FileId, time: u64);

    /// The folders and names by which a file is known.
    fn names(&self, file: FileId) -> Vec<(FileId, Box<[u8]>)>;

    /// The names from the top folder down to `folder`.
    fn route(&self, folder: FileId) -> Result<Vec<Box<[u8]>>, Errno>;

    /// Sets [`watches`](cxlpod_wire::ClockHeader::watches) in every node.
    fn show_watches(&mut self, watches: u64);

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
