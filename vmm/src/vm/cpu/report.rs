//! What KVM says of the host's processor.

use kvm_bindings::{KVM_MAX_CPUID_ENTRIES, Msrs, kvm_cpuid_entry2, kvm_msr_entry};
use kvm_ioctls::{Cap, Kvm};

use super::msrs::MSR_MICROCODE;
use crate::base::error::{Context, Result};

/// All that a vCPU's description takes from the host.
pub struct Report {
    pub(super) cpuid: Vec<kvm_cpuid_entry2>,
    /// Older hosts emulate this timer but leave it out of CPUID.
    pub(super) tsc_deadline: bool,
    /// The MSR of the microcode's revision, if the host has one.
    pub(super) microcode: Option<u64>,
}

impl Report {
    pub fn gather(kvm: &Kvm) -> Result<Self> {
        let cpuid = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES);
        Ok(Self {
            cpuid: cpuid.during("ask KVM about the CPU")?.as_slice().to_vec(),
            tsc_deadline: kvm.check_extension(Cap::TscDeadlineTimer),
            microcode: host_msr(kvm, MSR_MICROCODE).filter(|&revision| revision != 0),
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

    /// The family, the model and the stepping, with their extensions.
    pub(super) fn signature(&self) -> (u32, u32, u32) {
        let eax = self.leaf(1).eax;
        let family = (eax >> 8 & 0xf) + (eax >> 20 & 0xff);
        (family, eax >> 12 & 0xf0 | eax >> 4 & 0xf, eax & 0xf)
    }

    /// The first subleaf of `function`, or zeros if KVM has none.
    pub(super) fn leaf(&self, function: u32) -> kvm_cpuid_entry2 {
        let mut entries = self.cpuid.iter().copied();
        let first = entries.find(|entry| (entry.function, entry.index) == (function, 0));
        first.unwrap_or_default()
    }
}

fn host_msr(kvm: &Kvm, index: u32) -> Option<u64> {
    let entry = kvm_msr_entry {
        index,
        ..Default::default()
    };
    let mut msrs = Msrs::from_entries(&[entry]).ok()?;
    (kvm.get_msrs(&mut msrs).ok()? == 1).then(|| msrs.as_slice()[0].data)
}
