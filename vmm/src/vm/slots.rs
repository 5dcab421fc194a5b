//! A virtual machine's memory slots. A page with a poisoned line is left out of them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use cxlpod_memory::PAGE_SIZE;
use kvm_bindings::{KVM_MEM_READONLY, kvm_userspace_memory_region};
use kvm_ioctls::VmFd;

/// Some of this process's memory, at a guest address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub address: u64,
    pub len: u64,
    pub host_address: u64,
    /// Whether a store leaves the guest, as one to a device does.
    pub is_read_only: bool,
}

#[derive(Default)]
pub struct Slots {
    /// What the guest is to see, by its address.
    shown: BTreeMap<u64, Span>,
    /// The address of each poisoned line.
    pub poisoned: BTreeSet<u64>,
    /// What KVM has, with each slot's number.
    made: BTreeMap<Span, u32>,
}

impl Slots {
    /// # Safety
    ///
    /// The span must be in a mapping that outlives `vm` and its vCPUs, and to which no Rust
    /// reference is ever made.
    pub unsafe fn show(&mut self, vm: &VmFd, span: Span) -> io::Result<()> {
        let mut below_end = self.shown.range(..span.address + span.len);
        if below_end
            .next_back()
            .is_some_and(|(_, it)| it.address + it.len > span.address)
        {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        self.shown.insert(span.address, span);
        self.apply(vm)
            .inspect_err(|_| _ = self.hide(vm, span.address))
    }

    /// Takes away the span that starts at `address`.
    pub fn hide(&mut self, vm: &VmFd, address: u64) -> Option<Span> {
        let span = self.shown.remove(&address);
        // At worst, the node keeps access to memory that it was given.
        let _ = self.apply(vm);
        span
    }

    pub fn shows(&self, address: u64) -> bool {
        let below = self.shown.range(..=address).next_back();
        below.is_some_and(|(_, it)| address - it.address < it.len)
    }

    pub fn is_poisoned(&self, address: u64) -> bool {
        let page = address & !(PAGE_SIZE - 1);
        self.poisoned
            .range(page..=page + (PAGE_SIZE - 1))
            .next()
            .is_some()
    }

    fn wanted(&self) -> BTreeSet<Span> {
        let mut wanted = BTreeSet::new();
        for span in self.shown.values() {
            let (mut start, end) = (span.address, span.address + span.len);
            let holes = self
                .poisoned
                .range(start..end)
                .map(|line| line & !(PAGE_SIZE - 1));
            for hole in holes.chain([end]) {
                wanted.extend((start < hole).then(|| Span {
                    address: start,
                    len: hole - start,
                    host_address: span.host_address + (start - span.address),
                    ..*span
                }));
                start = hole + PAGE_SIZE;
            }
        }
        wanted
    }

    /// KVM cannot resize a slot, so for a moment the guest lacks one that is split or joined.
    pub fn apply(&mut self, vm: &VmFd) -> io::Result<()> {
        let set = |slot, span: Span| {
            let region = kvm_userspace_memory_region {
                slot,
                guest_phys_addr: span.address,
                memory_size: span.len,
                userspace_addr: span.host_address,
                flags: u32::from(span.is_read_only) * KVM_MEM_READONLY,
            };
            // SAFETY: each span is part of one that was given to `show`.
            unsafe { vm.set_user_memory_region(region) }
        };
        let mut wanted = self.wanted();
        (self.made).retain(|&span, slot| {
            wanted.remove(&span) || set(*slot, Span { len: 0, ..span }).is_err()
        });
        let taken: BTreeSet<_> = self.made.values().copied().collect();
        for (span, slot) in wanted
            .into_iter()
            .zip((0..).filter(|it| !taken.contains(it)))
        {
            set(slot, span)?;
            self.made.insert(span, slot);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_pages_with_poison_are_left_out() {
        let span = |address, len| Span {
            address,
            len,
            host_address: address + 0x7000_0000,
            is_read_only: false,
        };
        let slots = Slots {
            shown: [span(0x1_0000, 0x8000), span(0x2_0000, 0x1000)]
                .map(|it| (it.address, it))
                .into(),
            poisoned: [0x1_0040, 0x1_3000, 0x1_3fc0, 0x1_4000, 0x1_8000].into(),
            made: BTreeMap::new(),
        };
        let wanted = [
            span(0x1_1000, 0x2000),
            span(0x1_5000, 0x3000),
            span(0x2_0000, 0x1000),
        ];
        assert_eq!(slots.wanted(), wanted.into());
        assert!(slots.is_poisoned(0x1_0fff) && !slots.is_poisoned(0x1_1000));
        assert!(slots.shows(0x1_7fff) && !slots.shows(0x1_8000));
    }
}
