//! What CPUID tells a vCPU.

use kvm_bindings::kvm_cpuid_entry2;

use super::Report;

pub const POWER_LEAF: u32 = 0x8000_0007;
pub const INVARIANT_TSC: u32 = 1 << 8;
const MACHINE_CHECK_RECOVERY: u32 = 0b11;
const HYPERVISOR: u32 = 1 << 31;

// Enclaves need memory of their own, which a node does not have.
const SGX_LEAF: u32 = 0x12;
const SGX: u32 = 1 << 2;
const SGX_LAUNCH_CONTROL: u32 = 1 << 30;

// AMX's tile data is only for a process that has asked for it. KVM offers the instructions all the
// same, and in some versions the tile configuration, which faults if enabled alone.
const AMX_INSTRUCTIONS: u32 = 1 << 22 | 1 << 24 | 1 << 25;
const AMX_HALF_FLOATS: u32 = 1 << 21;
const AMX_COMPLEX: u32 = 1 << 8;
const AMX_TILE_LEAF: u32 = 0x1d;
const AMX_MULTIPLIER_LEAF: u32 = 0x1e;
const AMX_STATE: u32 = 1 << 17 | 1 << 18;

pub fn describe(report: &Report, index: u32, count: u32) -> Vec<kvm_cpuid_entry2> {
    let is_topology = |entry: &kvm_cpuid_entry2| matches!(entry.function, 0xb | 0x1f);
    let mut entries = report.cpuid.clone();
    entries.retain(|entry| !is_topology(entry));
    entries
        .iter_mut()
        .for_each(|entry| adjust(entry, report, index, count));
    if !has_whole_pmu(report) {
        entries.iter_mut().for_each(hide_pmu);
    }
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

fn adjust(entry: &mut kvm_cpuid_entry2, report: &Report, index: u32, count: u32) {
    let ids = count.next_power_of_two();
    match entry.function {
        1 => {
            const VMX: u32 = 1 << 5;
            const TSC_DEADLINE: u32 = 1 << 24;
            const SEVERAL_CORES: u32 = 1 << 28;
            entry.ebx = index << 24 | ids << 16 | entry.ebx & 0xffff;
            entry.ecx = entry.ecx & !VMX | HYPERVISOR;
            if report.tsc_deadline {
                entry.ecx |= TSC_DEADLINE;
            }
            entry.edx |= SEVERAL_CORES;
        }
        // Intel's and AMD's caches, up to the entry of no type: only the third level is shared.
        4 | 0x8000_001d if entry.eax & 0x1f != 0 => {
            let sharers = if entry.eax >> 5 & 7 == 3 { ids } else { 1 };
            let cores = if entry.function == 4 { ids } else { 1 };
            entry.eax = (cores - 1) << 26 | (sharers - 1) << 14 | entry.eax & 0x3fff;
        }
        7 if entry.index == 0 => {
            const SPEC_CTRL: u32 = 1 << 26;
            const STORE_BYPASS_CONTROL: u32 = 1 << 31;
            entry.ebx &= !SGX;
            entry.ecx &= !SGX_LAUNCH_CONTROL;
            entry.edx &= !AMX_INSTRUCTIONS;
            // Linux holds that one needs the other. AMD's own bit for the control stays.
            if entry.edx & SPEC_CTRL == 0 {
                entry.edx &= !STORE_BYPASS_CONTROL;
            }
        }
        7 if entry.index == 1 => {
            entry.eax &= !AMX_HALF_FLOATS;
            entry.edx &= !AMX_COMPLEX;
        }
        0xd if entry.index == 0 => entry.eax &= !AMX_STATE,
        SGX_LEAF | AMX_TILE_LEAF | AMX_MULTIPLIER_LEAF => clear(entry),
        0x8000_0001 => {
            const SVM: u32 = 1 << 2;
            const TOPOLOGY_EXTENSIONS: u32 = 1 << 22;
            entry.ecx &= !(SVM | TOPOLOGY_EXTENSIONS);
        }
        // Zen's third cache level has 16 ways, but it says so only in the topology extensions.
        0x8000_0006 => {
            const WAYS: u32 = 0xf << 12;
            const ELSEWHERE: u32 = 9 << 12;
            const SIXTEEN: u32 = 8 << 12;
            if entry.edx & WAYS == ELSEWHERE {
                entry.edx = entry.edx & !WAYS | SIXTEEN;
            }
        }
        // Linux on AMD panics at any uncorrected error, unless the CPU can contain it.
        POWER_LEAF if report.is_amd() => entry.ebx = MACHINE_CHECK_RECOVERY,
        0x8000_0008 => entry.ecx = ids.ilog2() << 12 | (count - 1),
        // AMD's APIC ID, core and node, which KVM leaves as zeros or as the host's.
        0x8000_001e => (entry.eax, entry.ebx, entry.ecx) = (index, index, 0),
        _ => {}
    }
}

/// Linux looks for KVM's own leaves only if it finds this bit.
pub fn hide_hypervisor(entries: &mut [kvm_cpuid_entry2]) {
    let features = entries.iter_mut().filter(|entry| entry.function == 1);
    features.for_each(|entry| entry.ecx &= !HYPERVISOR);
}

pub fn hide_invariant_tsc(entries: &mut [kvm_cpuid_entry2]) {
    for entry in entries
        .iter_mut()
        .filter(|entry| entry.function == POWER_LEAF)
    {
        entry.edx &= !INVARIANT_TSC;
    }
}

/// Whether Linux can drive Intel's performance counters as KVM offers them. It probes AMD's, and
/// quietly does without.
fn has_whole_pmu(report: &Report) -> bool {
    const BASIC_EVENTS: u32 = 0x7f;
    /// Meteor, Arrow, Lunar and Panther Lake. Linux must know a core's kind, and KVM does not say.
    const HYBRID_MODELS: [u32; 7] = [0xaa, 0xac, 0xb5, 0xbd, 0xc5, 0xc6, 0xcc];
    let pmu = report.leaf(0xa);
    let (version, missing_events, fixed_counters) = (pmu.eax & 0xff, pmu.ebx, pmu.edx & 0x1f);
    let (family, model, _) = report.signature();
    let has_counters = match version {
        0 => false,
        2..=4 => fixed_counters != 0,
        _ => true,
    };
    let hybrid = family == 6 && HYBRID_MODELS.contains(&model);
    has_counters && missing_events & BASIC_EVENTS == 0 && !hybrid
}

fn hide_pmu(entry: &mut kvm_cpuid_entry2) {
    const WIDE_DEBUG_STORE: u32 = 1 << 2;
    const PMU_CAPABILITIES: u32 = 1 << 15;
    const DEBUG_STORE: u32 = 1 << 21;
    match entry.function {
        1 => {
            entry.ecx &= !(WIDE_DEBUG_STORE | PMU_CAPABILITIES);
            entry.edx &= !DEBUG_STORE;
        }
        0xa => clear(entry),
        _ => {}
    }
}

fn clear(entry: &mut kvm_cpuid_entry2) {
    (entry.eax, entry.ebx, entry.ecx, entry.edx) = (0, 0, 0, 0);
}
