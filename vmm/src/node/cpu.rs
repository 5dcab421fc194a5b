//! What a vCPU is, and the state in which it starts.

use kvm_bindings::{CpuId, Msrs, kvm_cpuid_entry2, kvm_msr_entry, kvm_regs, kvm_segment};
use kvm_ioctls::VcpuFd;

use super::layout::START_INFO;
use crate::error::{Context, Error, Result};

const MSR_MISC_ENABLE: u32 = 0x1a0;
const FAST_STRINGS: u64 = 1;
const MSR_MTRR_DEFAULT: u32 = 0x2ff;
/// Without this, Linux silently maps the CXL windows uncached.
const MTRR_WRITE_BACK: u64 = 0x806;

const CR0_PROTECTED: u64 = 0x11;

/// How many bits a guest's physical addresses may have.
pub fn address_bits(supported: &CpuId) -> u32 {
    let mut entries = supported.as_slice().iter();
    let sizes = entries.find(|entry| entry.function == 0x8000_0008);
    sizes.map_or(36, |entry| entry.eax & 0xff)
}

/// Makes `vcpu` core `index` of one package with `count` cores.
pub fn configure(vcpu: &VcpuFd, supported: &CpuId, index: u32, count: u32) -> Result<()> {
    let is_topology = |entry: &kvm_cpuid_entry2| matches!(entry.function, 0xb | 0x1f);
    let mut entries = supported.as_slice().to_vec();
    entries.retain(|entry| !is_topology(entry));
    entries
        .iter_mut()
        .for_each(|entry| adjust(entry, index, count));
    // Threads in a core, then cores in the package: the bits of the APIC ID, and how many.
    let levels = [(0, 1), (count.next_power_of_two().ilog2(), count)];
    entries.extend(
        levels
            .into_iter()
            .zip(0..)
            .map(|((eax, ebx), level)| kvm_cpuid_entry2 {
                function: 0xb,
                index: level,
                flags: kvm_bindings::KVM_CPUID_FLAG_SIGNIFCANT_INDEX,
                eax,
                ebx,
                ecx: (level + 1) << 8 | level,
                edx: index,
                ..Default::default()
            }),
    );
    let cpuid = CpuId::from_entries(&entries).during("describe the CPU")?;
    vcpu.set_cpuid2(&cpuid).during("describe the CPU")?;

    let msrs = [
        (MSR_MISC_ENABLE, FAST_STRINGS),
        (MSR_MTRR_DEFAULT, MTRR_WRITE_BACK),
    ];
    let msrs = msrs.map(|(index, data)| kvm_msr_entry {
        index,
        data,
        ..Default::default()
    });
    let set = vcpu.set_msrs(&Msrs::from_entries(&msrs).during("set the CPU's MSRs")?);
    match set.during("set the CPU's MSRs")? {
        set if set == msrs.len() => Ok(()),
        set => Err(Error::Host(format!(
            "KVM refused MSR {:#x}",
            msrs[set].index
        ))),
    }
}

fn adjust(entry: &mut kvm_cpuid_entry2, index: u32, count: u32) {
    let ids = count.next_power_of_two();
    match entry.function {
        1 => {
            const VMX: u32 = 1 << 5;
            const TSC_DEADLINE: u32 = 1 << 24;
            const HYPERVISOR: u32 = 1 << 31;
            const SEVERAL_CORES: u32 = 1 << 28;
            entry.ebx = index << 24 | ids << 16 | entry.ebx & 0xffff;
            entry.ecx = entry.ecx & !VMX | TSC_DEADLINE | HYPERVISOR;
            entry.edx |= SEVERAL_CORES;
        }
        // Intel's caches: only the third level is shared.
        4 => {
            let sharers = if entry.eax >> 5 & 7 == 3 { ids } else { 1 };
            entry.eax = (ids - 1) << 26 | (sharers - 1) << 14 | entry.eax & 0x3fff;
        }
        0x8000_0001 => {
            const SVM: u32 = 1 << 2;
            const TOPOLOGY_EXTENSIONS: u32 = 1 << 22;
            entry.ecx &= !(SVM | TOPOLOGY_EXTENSIONS);
        }
        0x8000_0008 => entry.ecx = ids.ilog2() << 12 | (count - 1),
        _ => {}
    }
}

/// Puts the first vCPU in flat 32-bit mode at `entry`, as the PVH protocol asks.
pub fn enter_at(vcpu: &VcpuFd, entry: u64) -> Result<()> {
    let flat = |selector, type_| kvm_segment {
        limit: u32::MAX,
        selector,
        type_,
        present: 1,
        db: 1,
        s: 1,
        g: 1,
        ..Default::default()
    };
    let mut special = vcpu.get_sregs().during("read the CPU's registers")?;
    let data = flat(0x10, 0x3);
    special.cs = flat(0x08, 0xb);
    (special.ds, special.es, special.ss) = (data, data, data);
    // Intel refuses to enter a guest whose task register is not a busy TSS.
    special.tr = kvm_segment {
        limit: 0x67,
        selector: 0x18,
        type_: 0xb,
        present: 1,
        ..Default::default()
    };
    special.cr0 = CR0_PROTECTED;
    vcpu.set_sregs(&special).during("set the CPU's registers")?;
    let general = kvm_regs {
        rip: entry,
        rbx: START_INFO,
        rflags: 0x2,
        ..Default::default()
    };
    vcpu.set_regs(&general).during("set the CPU's registers")
}
