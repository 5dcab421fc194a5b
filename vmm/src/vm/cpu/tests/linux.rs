//! When Linux complains of a CPU at boot. The conditions follow its source, and share no constant
//! with the code that they check. Paths start at `arch/x86`, in 6.12 unless one says otherwise.

use super::Guest;

pub fn has(register: u32, bit: u32) -> bool {
    register >> bit & 1 == 1
}

pub fn warnings(cpu: &Guest) -> Vec<&'static str> {
    let mut said = Vec::new();
    let mut warn = |condition, what| said.extend(Some(what).filter(|_| condition));

    // kernel/cpu/topology_common.c and topology_ext.c: the newest leaf with a level counts.
    let levels = [0x1f, 0x8000_0026, 0xb].map(|function| cpu.cpuid(function));
    let first = levels.iter().find(|level| level.ebx != 0);
    let id = cpu.cpuid(1).ebx >> 24;
    warn(first.map_or(id, |level| level.edx) != 2, "wrong APIC ID");

    // kernel/cpu/amd.c: KVM starts HWCR at zero.
    let amd = cpu.cpuid(0).ebx.to_le_bytes() == *b"Auth";
    let at_p0 = cpu.msr(0xc001_0015).unwrap_or(0) & 1 << 24 != 0;
    let invariant = has(cpu.cpuid(0x8000_0007).edx, 8);
    warn(amd && invariant && !at_p0, "TSC not at P0");

    // kernel/cpu/amd.c, late in 6.12.y: CPUID's RDSEED bit plays no part. The default is KVM's.
    let signature = cpu.cpuid(1).eax;
    let microcode = cpu.msr(0x8b).unwrap_or(0x0100_0065) as u32;
    let first_good = match signature {
        0x00b0_0f21 => 0x0b00_215a,
        0x00b4_0f40 => 0x0b40_4035,
        _ => 0,
    };
    warn(microcode < first_good, "RDSEED broken");

    // kernel/cpu/intel.c, then events/intel/core.c.
    let pmu = cpu.cpuid(0xa);
    let [version, counters, _, events] = pmu.eax.to_le_bytes();
    if version != 0 && counters > 1 && events >= 7 {
        warn((0..7).any(|event| has(pmu.ebx, event)), "event missing");
        // The mask of no fixed counters comes out as a mask of 64.
        let no_fixed = (2..5).contains(&version) && pmu.edx & 0x1f == 0;
        warn(no_fixed, "too many fixed counters");
        // Meteor, Arrow and Lunar Lake's driver has no default for the kind of core.
        let two_kinds = [0xa06a, 0xa06c, 0xb065, 0xb06d, 0xc066].contains(&(signature >> 4));
        warn(two_kinds && !has(cpu.cpuid(7).edx, 15), "no PMU for core");
    }

    // kernel/cpu/sgx/main.c: a node has no memory for enclaves.
    let features = cpu.cpuid(7);
    warn(
        has(features.ebx, 2) && has(features.ecx, 30),
        "SGX without memory",
    );

    // kernel/cpu/cpuid-deps.c, in kernels after 6.12.
    warn(
        has(features.edx, 31) && !has(features.edx, 26),
        "SSBD without SPEC_CTRL",
    );

    said
}
