//! A host's side of the protocol.

use std::mem::take;

use super::{Step, ToDevice, ToHost};

#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub enum Permission {
    #[default]
    None,
    Shared,
    Exclusive,
}

/// The transient states. The host's cores leave a line alone while it is in one.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
enum Pending {
    Miss,
    Eviction,
    Return,
}

/// With `migrated`, no permission is the paper's I′, and an exclusive one is its ME.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct HostLine<D> {
    pub(super) permission: Permission,
    /// The in-memory bit, in the host's DRAM.
    pub(super) migrated: bool,
    dirty: bool,
    pending: Option<Pending>,
    pub(super) cached: D,
    pub(super) dram: D,
}

impl<D: Copy + Default> HostLine<D> {
    /// A line whose whole page is in this host's DRAM, and of which the device knows nothing.
    pub fn resident() -> Self {
        Self {
            migrated: true,
            ..Self::default()
        }
    }

    pub fn permission(&self) -> Permission {
        self.permission
    }

    pub fn is_migrated(&self) -> bool {
        self.migrated
    }

    pub fn is_at_rest(&self) -> bool {
        self.pending.is_none()
    }

    /// Whether a core's access is a hit.
    pub fn allows(&self, write: bool) -> bool {
        self.is_at_rest()
            && match self.permission {
                Permission::None => false,
                Permission::Shared => !write,
                Permission::Exclusive => true,
            }
    }

    pub fn store(&mut self, data: D) {
        debug_assert!(self.allows(true));
        (self.cached, self.dirty) = (data, true);
    }

    /// Starts on an access that is not a hit.
    pub fn miss(&mut self, write: bool) -> Step<ToDevice<D>> {
        if self.migrated {
            // Case 3.
            (self.permission, self.cached) = (Permission::Exclusive, self.dram);
            return Step::NONE.reading(true);
        }
        self.pending = Some(Pending::Miss);
        Step::send(if write {
            ToDevice::Write
        } else {
            ToDevice::Read
        })
    }

    /// Starts to drop the cached copy. `has_frame`: the page is assigned to this host.
    pub fn evict(&mut self, has_frame: bool) -> Step<ToDevice<D>> {
        if self.migrated {
            // Case 4.
            let dirty = self.dirty;
            self.dram = self.drop_copy();
            return Step::NONE.writing(dirty);
        }
        self.pending = Some(Pending::Eviction);
        Step::send(if has_frame && self.permission == Permission::Exclusive {
            ToDevice::Migrate
        } else {
            ToDevice::WriteBack(self.dirty.then_some(self.cached))
        })
    }

    /// Starts to give a migrated line back, as its page is revoked. ME becomes M.
    pub fn give_back(&mut self) -> Step<ToDevice<D>> {
        self.pending = Some(Pending::Return);
        self.dirty = self.permission == Permission::Exclusive;
        let data = (!self.dirty).then_some(self.dram);
        Step::send(ToDevice::Return(data)).reading(data.is_some())
    }

    #[inline(always)]
    pub fn receive(&mut self, message: ToHost<D>) -> Step<ToDevice<D>> {
        match message {
            ToHost::Grant { data, exclusive } => {
                self.pending = None;
                self.cached = data.unwrap_or(self.cached);
                self.permission = if exclusive {
                    Permission::Exclusive
                } else {
                    Permission::Shared
                };
                Step::send(ToDevice::Done)
            }
            ToHost::Forward { may_keep } => self.surrender(may_keep),
            ToHost::Invalidate => {
                self.drop_copy();
                Step::send(ToDevice::Invalidated)
            }
            ToHost::Migrated => {
                // Case 1.
                (self.pending, self.migrated) = (None, true);
                self.dram = self.drop_copy();
                Step::send(ToDevice::Done).writing(true)
            }
            ToHost::Released => {
                if self.pending.take() == Some(Pending::Eviction) {
                    self.drop_copy();
                }
                Step::NONE.writing(self.clear_bit())
            }
        }
    }

    /// M → I and M → S, and cases 2, 5 and 6.
    fn surrender(&mut self, may_keep: bool) -> Step<ToDevice<D>> {
        let is_cached = self.permission == Permission::Exclusive;
        let data = if is_cached { self.cached } else { self.dram };
        let kept = may_keep && is_cached && self.pending != Some(Pending::Eviction);
        self.drop_copy();
        if kept {
            (self.permission, self.cached) = (Permission::Shared, data);
        }
        let reply = Step::send(ToDevice::Reply { data, kept });
        reply.reading(!is_cached).writing(self.clear_bit())
    }

    fn drop_copy(&mut self) -> D {
        (self.permission, self.dirty) = (Permission::None, false);
        take(&mut self.cached)
    }

    /// Returns whether it was set.
    fn clear_bit(&mut self) -> bool {
        self.dram = D::default();
        take(&mut self.migrated)
    }
}
