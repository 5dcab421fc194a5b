//! For how long each node has kept the others waiting.
//!
//! Each [`Debt`] has its own age, and only paying it ends that. A node that cannot pay because it
//! waits for the store is not at fault, so such time counts for little. It does count, or a node
//! could keep its peers waiting for good by keeping the store busy.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cxlpod_directory::{Debt, FileId, NodeId};

use crate::{Nodes, Server};

const TICK: Duration = Duration::from_secs(1);

/// What a tick counts for if the node has an excuse.
const EXCUSED_TICK: Duration = Duration::from_millis(25);

/// The most debts of one node whose age is known. The others' turn comes when those are paid.
const MAX_DEBTS: usize = 4096;

#[derive(Clone, Default, Hash)]
pub(crate) struct Fencing {
    ages: BTreeMap<(NodeId, Debt), Duration>,
    /// Who has written since the last tick, to a file whose size it owes.
    writers: BTreeSet<(NodeId, FileId)>,
}

impl Fencing {
    pub fn note_paid(&mut self, node: NodeId, debt: Debt) {
        self.ages.remove(&(node, debt));
    }

    pub fn forget(&mut self, node: NodeId) {
        self.ages.retain(|debt, _| debt.0 != node);
    }

    /// One long `write` keeps the size locked from its first page to its last.
    pub fn note_write(&mut self, node: NodeId, id: FileId) {
        if self.ages.contains_key(&(node, Debt::Size(id))) {
            self.writers.insert((node, id));
        }
    }
}

impl<N: Nodes> Server<N> {
    /// The age of the oldest debt of `node`, if the last tick found any that is still unpaid.
    pub fn overdue(&self, node: NodeId) -> Option<Duration> {
        let debts = self.fencing.ages.iter();
        debts.filter(|(it, _)| it.0 == node).map(|it| *it.1).max()
    }

    pub(crate) fn age_debts(&mut self) {
        // A miss can be parked behind the read or the write-back of its page.
        let misses = self.calls.parked().filter(|it| it.missing_page().is_some());
        let misses = misses.filter(|call| self.orders.has_any(call.file));
        let misses = misses.map(|call| (call.node, call.file));
        let waits: BTreeSet<_> = self.calls.store_waits().chain(misses).collect();
        let waiters: BTreeSet<_> = waits.iter().map(|&(node, _)| node).collect();
        let Fencing { ages, writers } = std::mem::take(&mut self.fencing);
        let is_excused = |node, debt| match debt {
            Debt::Frame(_) => false,
            Debt::Round(id) => waits.contains(&(node, id)),
            // These take memory, which the node may first have to write back from any file.
            Debt::Move(_) => waiters.contains(&node),
            Debt::Size(id) => waiters.contains(&node) || writers.contains(&(node, id)),
        };

        let wanted = self.calls.files_with_parked().chain(self.rounds.awaited());
        let wanted = wanted.collect();
        let mut counts = BTreeMap::new();
        for (node, debt) in self.directory.debts(&wanted) {
            let count = counts.entry(node).or_insert(0);
            let age = match ages.get(&(node, debt)) {
                Some(&age) if is_excused(node, debt) => age + EXCUSED_TICK,
                Some(&age) => age + TICK,
                None if *count < MAX_DEBTS => Duration::ZERO,
                None => continue,
            };
            *count += 1;
            self.fencing.ages.insert((node, debt), age);
        }
    }
}
