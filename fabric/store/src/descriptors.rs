//! The store's open descriptors: at most one per inode, in two bounded sets.
//!
//! The *cache* has files that can be opened again by name. The *orphans* have lost their last known
//! name, so their descriptor is the only way to them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use rustix::process::{Resource, getrlimit};

use crate::InodeId;
use crate::host::Descriptor;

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

struct Slot {
    descriptor: Arc<Descriptor>,
    /// The clock's reading at the last use.
    used: u64,
}

pub(crate) struct Descriptors {
    budget: Budget,
    clock: u64,
    slots: HashMap<InodeId, Slot>,
    /// The cache, by time of last use.
    cache: BTreeMap<u64, InodeId>,
    /// The orphans, each with the time at which it became one.
    orphans: HashMap<InodeId, u64>,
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
            orphans: HashMap::new(),
            retired: Vec::new(),
        }
    }

    /// The descriptor of `id`, which counts as a use.
    pub fn get(&mut self, id: InodeId) -> Option<Arc<Descriptor>> {
        let slot = self.slots.get_mut(&id)?;
        self.clock += 1;
        if self.cache.remove(&slot.used).is_some() {
            self.cache.insert(self.clock, id);
        }
        slot.used = self.clock;
        Some(slot.descriptor.clone())
    }

    /// Keeps `descriptor` for `id`, unless one that is as good is there.
    pub fn offer(&mut self, id: InodeId, descriptor: &Arc<Descriptor>) {
        match self.slots.get_mut(&id) {
            Some(slot) if slot.descriptor.access >= descriptor.access => {}
            Some(slot) => {
                let weaker = std::mem::replace(&mut slot.descriptor, descriptor.clone());
                self.retired.push(weaker);
            }
            None => {
                self.add_slot(id, descriptor);
                self.enter_cache(self.clock, id);
            }
        }
    }

    /// Makes `id` an orphan. If there are too many, the one least likely to be open in a guest is
    /// given up: one that is not `held`, then one unused since it lost its name, then the oldest.
    pub fn orphan(
        &mut self,
        id: InodeId,
        descriptor: &Arc<Descriptor>,
        held: impl Fn(InodeId) -> bool,
    ) {
        if self.orphans.len() >= self.budget.orphans {
            let worth = |&(&id, &since): &(&InodeId, &u64)| {
                let used = self.slots[&id].used;
                (held(id), used > since, used)
            };
            if let Some((&victim, _)) = self.orphans.iter().min_by_key(worth) {
                self.remove(victim);
            }
        }
        match self.slots.get(&id) {
            Some(slot) => _ = self.cache.remove(&slot.used),
            None => self.add_slot(id, descriptor),
        }
        self.orphans.insert(id, self.clock);
    }

    /// Notes that `id` has a name again.
    pub fn adopt(&mut self, id: InodeId) {
        if self.orphans.remove(&id).is_some() {
            self.enter_cache(self.slots[&id].used, id);
        }
    }

    /// Closes the descriptor of `id`, unless it is an orphan's.
    pub fn evict(&mut self, id: InodeId) {
        if !self.orphans.contains_key(&id) {
            self.remove(id);
        }
    }

    pub fn remove(&mut self, id: InodeId) {
        if let Some(slot) = self.slots.remove(&id) {
            self.cache.remove(&slot.used);
            self.orphans.remove(&id);
            self.retired.push(slot.descriptor);
        }
    }

    pub fn take_retired(&mut self) -> Vec<Arc<Descriptor>> {
        std::mem::take(&mut self.retired)
    }

    fn add_slot(&mut self, id: InodeId, descriptor: &Arc<Descriptor>) {
        self.clock += 1;
        let (descriptor, used) = (descriptor.clone(), self.clock);
        self.slots.insert(id, Slot { descriptor, used });
    }

    fn enter_cache(&mut self, used: u64, id: InodeId) {
        self.cache.insert(used, id);
        if self.cache.len() > self.budget.cache
            && let Some((_, oldest)) = self.cache.pop_first()
        {
            self.remove(oldest);
        }
    }
}
