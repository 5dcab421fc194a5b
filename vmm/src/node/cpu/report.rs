//! What KVM says of the host's processor.

use kvm_bindings::{KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2};
use kvm_ioctls::Kvm;

use crate::error::{Context, Result};

/// All that a vCPU's description takes from the host.
pub struct Report {
    pub(super) cpuid: Vec<kvm_cpuid_entry2>,
}

impl Report {
    pub fn gather(kvm: &Kvm) -> Result<Self> {
        let cpuid = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES);
        Ok(Self {
            cpuid: cpuid.during("ask KVM about the CPU")?.as_slice().to_vec(),
        })
    }

    /// How many bits a guest's physical addresses may have. Nested paging may reach fewer than the
    /// CPU has, and KVM then says so in a field of its own.
    pub fn address_bits(&self) -> u32 {
        let sizes = self.leaf(0x8000_0008).eax;
        match (sizes >> 16 & 0xff, sizes & 0xff) {
            (0, 0) => 36,
            (0, all) => all,
            (reachable, _) => reachable,
        }
    }

    /// Hygon's processors are Zen under another name.
    pub(super) fn is_amd(&self) -> bool {
        matches!(&self.leaf(0).ebx.to_le_bytes(), b"Auth" | b"Hygo")
    }

    /// The first subleaf of `function`, or zeros if KVM has none.
    pub(super) fn leaf(&self, function: u32) -> kvm_cpuid_entry2 {
        let mut entries = self.cpuid.iter().copied();
        let first = entries.find(|entry| (entry.function, entry.index) == (function, 0));
        first.unwrap_or_default()
    }
}
