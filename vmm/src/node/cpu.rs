//! What a vCPU is, and the state in which it starts.

use kvm_bindings::{CpuId, Msrs, kvm_cpuid_entry2, kvm_msr_entry, kvm_regs, kvm_segment};
use kvm_ioctls::VcpuFd;

use super::layout::START_INFO;
use crate::error::{Context, Error, Result};

const MSR_MISC_ENABLE: u32 = 0x1a0;
const FAST_STRINGS: u64 = 1;
/// Branch tracing and precise sampling are unavailable. KVM starts with these bits, and where the
/// CPU has a debug store, Linux takes their absence as an offer.
const NO_DEBUG_STORE: u64 = 1 << 11 | 1 << 12;
const MSR_MTRR_DEFAULT: u32 = 0x2ff;
/// Without this, Linux silently maps the CXL windows uncached.
const MTRR_WRITE_BACK: u64 = 0x806;

const AMX_INSTRUCTIONS: u32 = 1 << 22 | 1 << 24 | 1 << 25;
const AMX_HALF_FLOATS: u32 = 1 << 21;
const AMX_STATE: u32 = 1 << 17 | 1 << 18;

const CR0_PROTECTED: u64 = 0x11;

/// How many bits a guest's physical addresses may have. Nested paging may reach fewer than the CPU
/// has, and KVM then says so in a field of its own.
pub fn address_bits(supported: &CpuId) -> u32 {
    let mut entries = supported.as_slice().iter();
    let sizes = entries.find(|entry| entry.function == 0x8000_0008);
    sizes.map_or(36, |entry| match entry.eax >> 16 & 0xff {
        0 => entry.eax & 0xff,
        reachable => reachable,
    })
}

/// Makes `vcpu` core `index` of one package with `count` cores.
pub fn configure(vcpu: &VcpuFd, supported: &CpuId, index: u32, count: u32) -> Result<()> {
    let entries = describe(supported.as_slice(), index, count);
    let cpuid = CpuId::from_entries(&entries).during("describe the CPU")?;
    vcpu.set_cpuid2(&cpuid).during("describe the CPU")?;

    let msrs = [
        (MSR_MISC_ENABLE, FAST_STRINGS | NO_DEBUG_STORE),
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

fn describe(supported: &[kvm_cpuid_entry2], index: u32, count: u32) -> Vec<kvm_cpuid_entry2> {
    let is_topology = |entry: &kvm_cpuid_entry2| matches!(entry.function, 0xb | 0x1f);
    let mut entries = supported.to_vec();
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
    entries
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
        // Intel's and AMD's caches, up to the entry of no type: only the third level is shared.
        4 | 0x8000_001d if entry.eax & 0x1f != 0 => {
            let sharers = if entry.eax >> 5 & 7 == 3 { ids } else { 1 };
            let cores = if entry.function == 4 { ids } else { 1 };
            entry.eax = (cores - 1) << 26 | (sharers - 1) << 14 | entry.eax & 0x3fff;
        }
        // AMX's tile data is only for a process that has asked for it. KVM offers the instructions
        // all the same, and in some versions the tile configuration, which faults if enabled alone.
        7 if entry.index == 0 => entry.edx &= !AMX_INSTRUCTIONS,
        7 if entry.index == 1 => entry.eax &= !AMX_HALF_FLOATS,
        0xd if entry.index == 0 => entry.eax &= !AMX_STATE,
        0x8000_0001 => {
            const SVM: u32 = 1 << 2;
            const TOPOLOGY_EXTENSIONS: u32 = 1 << 22;
            entry.ecx &= !(SVM | TOPOLOGY_EXTENSIONS);
        }
        0x8000_0008 => entry.ecx = ids.ilog2() << 12 | (count - 1),
        // AMD's APIC ID, core and node, which KVM leaves as zeros or as the host's.
        0x8000_001e => (entry.eax, entry.ebx, entry.ecx) = (index, index, 0),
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

#[cfg(test)]
mod tests {
    use super::*;

    fn leaf(function: u32, index: u32, [eax, ebx, ecx, edx]: [u32; 4]) -> kvm_cpuid_entry2 {
        kvm_cpuid_entry2 {
            function,
            index,
            eax,
            ebx,
            ecx,
            edx,
            ..Default::default()
        }
    }

    /// What core 2 of 3 is told, if KVM offers this leaf.
    fn told(function: u32, index: u32, offered: [u32; 4]) -> [u32; 4] {
        let entry = describe(&[leaf(function, index, offered)], 2, 3)[0];
        [entry.eax, entry.ebx, entry.ecx, entry.edx]
    }

    #[test]
    fn addresses_end_where_nested_paging_does() {
        let bits = |eax| {
            address_bits(&CpuId::from_entries(&[leaf(0x8000_0008, 0, [eax, 0, 0, 0])]).unwrap())
        };
        assert_eq!([0x3027, 0x30_3934, 0x34_3934].map(bits), [39, 48, 52]);
        assert_eq!(address_bits(&CpuId::new(0).unwrap()), 36);
    }

    #[test]
    fn the_hosts_topology_gives_way_to_one_package() {
        let host = [
            leaf(0xb, 0, [1, 2, 0x100, 77]),
            leaf(0x1f, 0, [1, 2, 0x100, 77]),
        ];
        let levels = [
            leaf(0xb, 0, [0, 1, 0x100, 2]),
            leaf(0xb, 1, [2, 3, 0x201, 2]),
        ];
        let flags = kvm_bindings::KVM_CPUID_FLAG_SIGNIFCANT_INDEX;
        assert_eq!(
            describe(&host, 2, 3),
            levels.map(|level| kvm_cpuid_entry2 { flags, ..level })
        );

        assert_eq!(told(1, 0, [0, 0x4d80_0800, 0, 0])[1], 0x0204_0800);
        assert_eq!(told(0x8000_0008, 0, [0, 0, 0x707f, 0])[2], 0x2002);
        assert_eq!(told(0x8000_001e, 0, [77, 0x126, 0x301, 0]), [2, 2, 0, 0]);
    }

    #[test]
    fn only_the_third_cache_level_is_shared() {
        let cache = |function, eax| told(function, 0, [eax, 0, 0, 0])[0];
        assert_eq!(cache(4, 0xfc00_4121), 0x0c00_0121);
        assert_eq!(cache(4, 0xfc1f_c163), 0x0c00_c163);
        assert_eq!(cache(0x8000_001d, 0x4143), 0x0143);
        assert_eq!(cache(0x8000_001d, 0x3_c163), 0xc163);
        assert_eq!(cache(4, 0), 0);
    }

    #[test]
    fn half_of_amx_is_not_passed_on() {
        assert_eq!(told(0xd, 0, [0x2_02e7, 0, 0, 0])[0], 0x2e7);
        assert_eq!(told(7, 0, [0, 0, 0, 0x03c0_0010])[3], 0x0080_0010);
        assert_eq!(told(7, 1, [0x20_0030, 0, 0, 0])[0], 0x30);
    }
}
