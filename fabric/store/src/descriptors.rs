//! The store's open descriptors: at most one per inode, in two bounded sets.
//!
//! The *cache* has files that can be opened again by name. The *orphans* have lost their last known
//! name, so their descriptor is the only way to them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use rustix::process::{Resource, getrlimit};

use crate::InodeId;
use crate::host::{Access, Descriptor};

/// How many descriptors each set may have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    cache: usize,
    orphans: usize,
}

impl Budget {
    /// An eighth of the process's limit for the cache, and a quarter for orphans.
    pub fn from_limit() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            cache: (limit / 8).clamp(4, 4096) as usize,
            orphans: (limit / 4).clamp(4, 16384) as usize,
        }
    }
}

/// Where a descriptor is, and how likely a guest is to need it. The least is given up first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    orphan: Option<Orphan>,
    /// The clock's reading at the last use.
    used: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Orphan {
    is_held: bool,
    /// Whether it was used after it lost its name.
    is_used: bool,
}

struct Slot {
    descriptor: Arc<Descriptor>,
    rank: Rank,
}

pub(crate) struct Descriptors {
    budget: Budget,
    clock: u64,
    slots: HashMap<InodeId, Slot>,
    cache: BTreeMap<Rank, InodeId>,
    orphans: BTreeMap<Rank, InodeId>,
    /// The files that are open for writing.
    writers: HashSet<InodeId>,
    /// Descriptors to close once the table is unlocked.
    retired: Vec<Arc<Descriptor>>,
}

impl Descriptors {
    pub fn new(budget: Budget) -> Self {
        Self {
            budget,
            clock: 0,
            slots: HashMap::new(),
            cache: BTreeMap::new(),
            orphans: BTreeMap::new(),
            writers: HashSet::new(),
            retired: Vec::new(),
        }
    }

    /// The descriptor of `id`, which counts as a use.
    pub fn get(&mut self, id: InodeId) -> Option<Arc<Descriptor>> {
        let slot = self.slots.get(&id)?;
        let (descriptor, mut rank) = (slot.descriptor.clone(), slot.rank);
        rank.used = self.tick();
        if let Some(orphan) = &mut rank.orphan {
            orphan.is_used = true;
        }
        self.place(id, rank);
        Some(descriptor)
    }

    /// Keeps `descriptor` for `id`, unless one that is as good is there.
    pub fn offer(&mut self, id: InodeId, descriptor: &Arc<Descriptor>) {
        match self.slots.get(&id) {
            Some(slot) if slot.descriptor.access >= descriptor.access => {}
            Some(_) => self.replace(id, descriptor),
            None => self.add(id, descriptor, None),
        }
    }

    /// Exchanges the descriptor of `id`, if it has one.
    pub fn replace(&mut self, id: InodeId, descriptor: &Arc<Descriptor>) {
        if let Some(slot) = self.slots.get_mut(&id) {
            let old = std::mem::replace(&mut slot.descriptor, descriptor.clone());
            self.retired.push(old);
            self.note_access(id, descriptor.access);
        }
    }

    pub fn writers(&self) -> Vec<InodeId> {
        self.writers.iter().copied().collect()
    }

    /// The descriptor of `id`, if it is open for writing.
    pub fn writer(&self, id: InodeId) -> Option<Arc<Descriptor>> {
        let descriptor = &self.slots.get(&id)?.descriptor;
        (descriptor.access == Access::Write).then(|| descriptor.clone())
    }

    /// Makes `id` an orphan. If there are too many, the one least likely to be open in a guest is
    /// given up: one that is not held, then one unused since it lost its name, then the oldest.
    pub fn orphan(&mut self, id: InodeId, descriptor: &Arc<Descriptor>, is_held: bool) {
        let is_used = false;
        let orphan = Some(Orphan { is_held, is_used });
        match self.rank(id) {
            Some(rank) => self.place(id, Rank { orphan, ..rank }),
            None => self.add(id, descriptor, orphan),
        }
    }

    pub fn set_held(&mut self, id: InodeId, is_held: bool) {
        if let Some(mut rank) = self.rank(id)
            && let Some(orphan) = &mut rank.orphan
        {
            orphan.is_held = is_held;
            self.place(id, rank);
        }
    }

    /// Notes that `id` has a name again.
    pub fn adopt(&mut self, id: InodeId) {
        if self.rank(id).is_some_and(|rank| rank.orphan.is_some()) {
            let used = self.tick();
            self.place(id, Rank { orphan: None, used });
        }
    }

    /// Closes the descriptor of `id`, unless it is an orphan's.
    pub fn evict(&mut self, id: InodeId) {
        if self.rank(id).is_some_and(|rank| rank.orphan.is_none()) {
            self.remove(id);
        }
    }

    pub fn remove(&mut self, id: InodeId) {
        if let Some(slot) = self.slots.remove(&id) {
            self.set_of(slot.rank).0.remove(&slot.rank);
            self.writers.remove(&id);
            self.retired.push(slot.descriptor);
        }
    }

    pub fn take_retired(&mut self) -> Vec<Arc<Descriptor>> {
        std::mem::take(&mut self.retired)
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn rank(&self, id: InodeId) -> Option<Rank> {
        Some(self.slots.get(&id)?.rank)
    }

    /// The set that a rank belongs in, and how many that may have.
    fn set_of(&mut self, rank: Rank) -> (&mut BTreeMap<Rank, InodeId>, usize) {
        match rank.orphan {
            Some(_) => (&mut self.orphans, self.budget.orphans),
            None => (&mut self.cache, self.budget.cache),
        }
    }

    fn add(&mut self, id: InodeId, descriptor: &Arc<Descriptor>, orphan: Option<Orphan>) {
        self.note_access(id, descriptor.access);
        let (descriptor, used) = (descriptor.clone(), self.tick());
        let rank = Rank { orphan, used };
        self.slots.insert(id, Slot { descriptor, rank });
        self.place(id, rank);
    }

    /// Gives `id` a new rank, and makes room for it.
    fn place(&mut self, id: InodeId, rank: Rank) {
        let Some(slot) = self.slots.get_mut(&id) else {
            return;
        };
        let old = std::mem::replace(&mut slot.rank, rank);
        self.set_of(old).0.remove(&old);
        let (set, room) = self.set_of(rank);
        let victim = (set.len() >= room).then(|| set.pop_first()).flatten();
        set.insert(rank, id);
        if let Some((_, victim)) = victim {
            self.remove(victim);
        }
    }

    fn note_access(&mut self, id: InodeId, access: Access) {
        match access {
            Access::Write => self.writers.insert(id),
            Access::Path | Access::Read => self.writers.remove(&id),
        };
    }
}
