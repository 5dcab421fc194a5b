//! The words that a node keeps for each attached file, which the server reads and writes in place.

use std::collections::BTreeMap;
use std::mem::offset_of;

use cxlpod_directory::{FileId, NodeId};
use cxlpod_wire::{self as wire, AttachIn};

use crate::{Errno, Nodes};

/// One word of [`wire::Cells`], by its offset.
#[derive(Clone, Copy)]
pub(crate) struct Cell(usize);

pub(crate) const USERS: Cell = Cell(offset_of!(wire::Cells, users));
pub(crate) const LEASE: Cell = Cell(offset_of!(wire::Cells, lease));
pub(crate) const WRITTEN_AT: Cell = Cell(offset_of!(wire::Cells, written_at));
pub(crate) const CLEAN_AT: Cell = Cell(offset_of!(wire::Cells, clean_at));
pub(crate) const READ_AT: Cell = Cell(offset_of!(wire::Cells, read_at));
pub(crate) const HELD: Cell = Cell(offset_of!(wire::Cells, held));
pub(crate) const WRITING: Cell = Cell(offset_of!(wire::Cells, writing));
const WAITERS: Cell = Cell(offset_of!(wire::Cells, waiters));

/// Where in its RAM a node has a file's words.
#[derive(Clone, Copy, Hash)]
pub(crate) struct Cells {
    pub node: NodeId,
    size: u64,
    start: u64,
}

impl Cells {
    pub fn check(nodes: &impl Nodes, node: NodeId, arg: AttachIn) -> Result<Self, Errno> {
        let (size, start) = (arg.size_address, arg.cells_address);
        let offsets = (0..size_of::<wire::Cells>() as u64).step_by(8);
        let mut words = offsets.map(|at| start.checked_add(at)).chain([Some(size)]);
        let is_ram = words.all(|word| word.and_then(|at| nodes.load(node, at)).is_some());
        (is_ram.then_some(Self { node, size, start })).ok_or(Errno::FAULT)
    }

    pub fn load(self, nodes: &impl Nodes, cell: Cell) -> u64 {
        nodes.load(self.node, self.address(cell)).unwrap_or(0)
    }

    pub fn store(self, nodes: &mut impl Nodes, cell: Cell, value: u64) {
        nodes.store(self.node, self.address(cell), value);
    }

    /// Returns what the word was.
    pub fn clear_bits(self, nodes: &mut impl Nodes, cell: Cell, bits: u64) -> u64 {
        nodes.clear_bits(self.node, self.address(cell), bits)
    }

    pub fn store_size(self, nodes: &mut impl Nodes, size: u64) {
        nodes.store(self.node, self.size, size);
    }

    /// Has the node send `TOUCH` after its next change. One that it has made before this is seen
    /// by whatever is loaded next.
    pub fn add_waiter(self, nodes: &mut impl Nodes, waiter: u64) {
        self.store(nodes, WAITERS, self.load(nodes, WAITERS) | waiter);
    }

    pub fn has_waiter(self, nodes: &impl Nodes, waiter: u64) -> bool {
        self.load(nodes, WAITERS) & waiter != 0
    }

    pub fn remove_waiter(self, nodes: &mut impl Nodes, waiter: u64) {
        self.clear_bits(nodes, WAITERS, waiter);
    }

    fn address(self, Cell(offset): Cell) -> u64 {
        self.start + offset as u64
    }
}

/// The cells of each node that has a file attached.
#[derive(Clone, Default, Hash)]
pub(crate) struct Attached(BTreeMap<FileId, Vec<Cells>>);

impl Attached {
    pub fn all(&self, id: FileId) -> &[Cells] {
        self.0.get(&id).map_or(&[], Vec::as_slice)
    }

    pub fn of(&self, node: NodeId, id: FileId) -> Result<Cells, Errno> {
        let found = self.all(id).iter().find(|cells| cells.node == node);
        found.copied().ok_or(Errno::INVAL)
    }

    pub fn peers(&self, node: NodeId, id: FileId) -> impl Iterator<Item = Cells> {
        let all = self.all(id).iter().copied();
        all.filter(move |cells| cells.node != node)
    }

    pub fn insert(&mut self, id: FileId, cells: Cells) {
        self.remove(cells.node, id);
        self.0.entry(id).or_default().push(cells);
    }

    pub fn remove(&mut self, node: NodeId, id: FileId) {
        let mut cells = self.0.remove(&id).unwrap_or_default();
        cells.retain(|cells| cells.node != node);
        self.0.extend((!cells.is_empty()).then_some((id, cells)));
    }
}
