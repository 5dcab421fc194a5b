//! Breakpoints in the kernel.
//!
//! Each is the one byte of `out %eax, (%dx)`, which leaves the guest whatever the port: no device of
//! KVM's own takes four bytes. `int3` would not do, for QEMU lets no hypervisor intercept it. So the
//! guest also keeps `int3` to itself, for its probes and its own debuggers.

use std::collections::BTreeMap;

use kvm_ioctls::{Error, VcpuFd};

use crate::vm::gate::{Pass, Trap};
use crate::vm::machine::Machine;
use crate::vm::paging::{self, Translation};
use crate::vm::vcpu::finish_instruction;

const OUT: u8 = 0xef;

/// More than gdb sets for a function that is inlined everywhere.
const MAX_BREAKPOINTS: usize = 16_384;

/// Follows a store of four bytes to a port. Returns whether that was a breakpoint.
pub fn stop_at_breakpoint(
    vcpu: &mut VcpuFd,
    machine: &Machine,
    pass: &Pass,
) -> Result<bool, Error> {
    finish_instruction(vcpu);
    let mut general = vcpu.get_regs()?;
    general.rip = general.rip.wrapping_sub(1);
    let place = paging::translate(machine, &vcpu.get_sregs()?, general.rip);
    let is_ours = place.is_some_and(|it| pass.is_breakpoint(it.physical));
    if is_ours {
        vcpu.set_regs(&general)?;
        pass.trap(Trap::Breakpoint);
    }
    Ok(is_ours)
}

/// What gdb has asked for. Both work in the same way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flavour {
    Software,
    Hardware,
}

#[derive(Default)]
pub struct Breakpoints {
    /// The physical address of each that is in memory.
    set: BTreeMap<(u64, Flavour), u64>,
    /// What they have replaced, by physical address.
    originals: BTreeMap<u64, u8>,
}

impl Breakpoints {
    /// Returns whether there can be one at `address`, which leads to `place`. Code that the kernel
    /// has freed is left alone, since it cannot run.
    pub fn add(&mut self, machine: &Machine, key: (u64, Flavour), place: Translation) -> bool {
        let mut original = [0];
        if place.is_users
            || self.set.len() == MAX_BREAKPOINTS
            || !machine.read(place.physical, &mut original)
        {
            return false;
        }
        if place.is_code {
            self.set.insert(key, place.physical);
            self.originals.entry(place.physical).or_insert(original[0]);
            machine.write(place.physical, &[OUT]);
        }
        true
    }

    /// `place` is where its address leads now. The kernel may have freed or patched that since.
    pub fn remove(&mut self, machine: &Machine, key: (u64, Flavour), place: Option<Translation>) {
        let Some(physical) = self.set.remove(&key) else {
            return;
        };
        if self.set.values().any(|&it| it == physical) {
            return;
        }
        let (original, mut now) = (self.originals.remove(&physical), [0]);
        let is_still_code = place.is_some_and(|it| it.is_code && it.physical == physical);
        if is_still_code && machine.read(physical, &mut now) && now == [OUT] {
            machine.write(physical, original.as_slice());
        }
    }

    pub fn keys(&self) -> Vec<(u64, Flavour)> {
        self.set.keys().copied().collect()
    }

    pub fn flavour_at(&self, address: u64) -> Option<Flavour> {
        let mut flavours = [Flavour::Software, Flavour::Hardware].into_iter();
        flavours.find(|&it| self.set.contains_key(&(address, it)))
    }

    pub fn physical(&self) -> impl Iterator<Item = u64> {
        self.originals.keys().copied()
    }

    /// Puts the original bytes in a copy of the memory at `physical`.
    pub fn hide(&self, physical: u64, data: &mut [u8]) {
        for (at, &original) in self.originals.range(physical..physical + data.len() as u64) {
            data[(at - physical) as usize] = original;
        }
    }
}
