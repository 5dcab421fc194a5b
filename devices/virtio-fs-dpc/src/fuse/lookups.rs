//! One guest's references to inodes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cxlpod_store::{Entry, Errno, InodeId, Result, Store};

/// How many inodes a guest may know at once. It would need about 2 GiB to cache as many.
const MAX_INODES: usize = 1 << 21;

/// Counts what a guest was given, so that it can give back no more than that.
pub(super) struct Lookups {
    store: Arc<Store>,
    counts: Mutex<HashMap<InodeId, u64>>,
}

impl Lookups {
    pub fn new(store: Arc<Store>) -> Self {
        let counts = Mutex::default();
        Self { store, counts }
    }

    pub fn contains(&self, id: InodeId) -> bool {
        id == InodeId::ROOT || self.counts().contains_key(&id)
    }

    /// Gives the guest the reference that `find` takes, or `ENFILE` without calling it.
    pub fn grant(&self, find: impl FnOnce() -> Result<Entry>) -> Result<Entry> {
        if self.counts().len() >= MAX_INODES {
            return Err(Errno::NFILE);
        }
        let entry = find()?;
        *self.counts().entry(entry.id).or_default() += 1;
        Ok(entry)
    }

    pub fn forget(&self, id: InodeId, count: u64) {
        let mut counts = self.counts();
        let Some(held) = counts.get_mut(&id) else {
            return;
        };
        let count = count.min(*held);
        *held -= count;
        if *held == 0 {
            counts.remove(&id);
        }
        drop(counts);
        self.store.forget(id, count);
    }

    pub fn forget_all(&self) {
        let counts = std::mem::take(&mut *self.counts());
        for (id, count) in counts {
            self.store.forget(id, count);
        }
    }

    fn counts(&self) -> MutexGuard<'_, HashMap<InodeId, u64>> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Lookups {
    fn drop(&mut self) {
        self.forget_all();
    }
}
