mod guest;
mod linux;
mod processors;

use super::*;
use guest::Guest;
use linux::{has, warnings};
use processors::*;

const NONE: [&str; 0] = [];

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

fn offering(leaves: &[kvm_cpuid_entry2]) -> Report {
    Report {
        cpuid: leaves.to_vec(),
        tsc_deadline: true,
        microcode: None,
    }
}

fn change(report: &mut Report, function: u32) -> &mut kvm_cpuid_entry2 {
    let mut entries = report.cpuid.iter_mut();
    entries.find(|entry| entry.function == function).unwrap()
}

/// What core 2 of 3 is told, if KVM offers this leaf.
fn told(function: u32, index: u32, offered: [u32; 4]) -> [u32; 4] {
    let entry = cpuid::describe(&offering(&[leaf(function, index, offered)]), 2, 3)[0];
    [entry.eax, entry.ebx, entry.ecx, entry.edx]
}

#[test]
fn addresses_end_where_nested_paging_does() {
    let bits = |eax| offering(&[leaf(0x8000_0008, 0, [eax, 0, 0, 0])]).address_bits();
    assert_eq!([0x3027, 0x30_3934, 0x34_3934].map(bits), [39, 48, 52]);
    assert_eq!(offering(&[]).address_bits(), 36);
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
        cpuid::describe(&offering(&host), 2, 3),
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

#[test]
fn linux_is_content_with_every_processor() {
    for processor in ALL {
        for pmu in [false, true] {
            let guest = Guest::on(&processor.report_with(pmu));
            assert_eq!(warnings(&guest), NONE, "{}, PMU {pmu}", processor.name);
            assert!(has(guest.cpuid(0x8000_0007).edx, 8), "{}", processor.name);
        }
    }
}

#[test]
fn a_node_does_not_start_without_its_memory_type() {
    assert_eq!(Guest::on(&ZEN_3.report()).msr(0x2ff), Some(0x806));
    assert!(Guest::refusing(&ZEN_3.report(), &[0x2ff]).is_err());
}

/// An emulated host may lack any leaf. Each MSR that is set there costs time.
#[test]
fn an_empty_report_gets_only_the_required_msrs() {
    let msrs = msrs::describe(&offering(&[]));
    assert!(msrs.iter().map(|msr| msr.index).eq([0x1a0, 0x2ff]));
}

#[test]
fn a_host_that_refuses_hwcr_offers_no_invariant_tsc() {
    let guest = Guest::refusing(&ZEN_3.report(), &[0xc001_0015]).unwrap();
    assert_eq!(warnings(&guest), NONE);
    assert_eq!(guest.cpuid(0x8000_0007).edx, 0);
    assert_eq!(Guest::on(&ICE_LAKE.report()).msr(0xc001_0015), None);
}

#[test]
fn zen_5_warns_only_of_a_broken_rdseed_that_is_on_offer() {
    let mut report = ZEN_5.report();
    assert_eq!(Guest::on(&report).msr(0x8b), Some(0x0b00_215a));
    report.microcode = Some(0x0b00_2116);
    assert_eq!(warnings(&Guest::on(&report)), ["RDSEED broken"]);

    change(&mut report, 7).ebx &= !(1 << 18);
    for (signature, highest) in [(0x00b0_0f21, 0x0b00_21ff), (0x00b4_0f40, 0x0b40_40ff)] {
        change(&mut report, 1).eax = signature;
        let guest = Guest::on(&report);
        assert_eq!(warnings(&guest), NONE);
        assert_eq!(guest.msr(0x8b), Some(highest));
    }
}

#[test]
fn a_node_starts_without_the_hosts_microcode_revision() {
    let guest = Guest::refusing(&ZEN_4.report(), &[0x8b]).unwrap();
    assert_eq!(warnings(&guest), NONE);
    assert!(has(guest.cpuid(0x8000_0007).edx, 8));
}

#[test]
fn a_whole_pmu_is_kept() {
    for processor in [SKYLAKE, CASCADE_LAKE, ICE_LAKE, SAPPHIRE_RAPIDS, ALDER_LAKE] {
        let mut report = processor.report();
        // Linux can do without the eighth event, which Atom cores lack.
        change(&mut report, 0xa).ebx = 1 << 7;
        let guest = Guest::on(&report);
        assert_eq!(guest.cpuid(0xa), report.leaf(0xa), "{}", processor.name);
        assert!(has(guest.cpuid(1).ecx, 15), "{}", processor.name);
    }
}

/// As under another hypervisor, which may pass on only some of the counters.
#[test]
fn part_of_a_pmu_is_not_passed_on() {
    for (missing_events, fixed_counters) in [(0x44, 0x8603), (0, 0x8000)] {
        let mut report = ICE_LAKE.report();
        let pmu = change(&mut report, 0xa);
        (pmu.ebx, pmu.edx) = (missing_events, fixed_counters);
        let guest = Guest::on(&report);
        assert_eq!(warnings(&guest), NONE);
        let basics = guest.cpuid(1);
        assert!(!has(basics.ecx, 2) && !has(basics.ecx, 15) && !has(basics.edx, 21));
    }
}

#[test]
fn the_deadline_timer_needs_kvms_capability() {
    for tsc_deadline in [false, true] {
        let report = Report {
            tsc_deadline,
            ..ZEN_2.report()
        };
        assert_eq!(has(Guest::on(&report).cpuid(1).ecx, 24), tsc_deadline);
    }
}

/// KVM offers SPEC_CTRL only with IBRS, which some Zen processors lack.
#[test]
fn without_ibrs_store_bypass_has_only_amds_control() {
    let mut report = ZEN_2.report();
    assert!(has(Guest::on(&report).cpuid(7).edx, 31));
    change(&mut report, 7).edx &= !(1 << 26);
    let guest = Guest::on(&report);
    assert_eq!(warnings(&guest), NONE);
    assert!(has(guest.cpuid(0x8000_0008).ebx, 24));
}

/// Linux reads this leaf when the topology extensions are hidden. 16 ways are written as 8.
#[test]
fn zens_third_cache_is_described_in_place() {
    for processor in [ZEN_2, ZEN_3, ZEN_4, ZEN_5] {
        let report = processor.report();
        let cache = Guest::on(&report).cpuid(0x8000_0006).edx;
        assert_eq!(cache & 0xffff, 0x8140, "{}", processor.name);
        assert_eq!(cache >> 16, report.leaf(0x8000_0006).edx >> 16);
    }
    assert_eq!(told(0x8000_0006, 0, [0, 0, 0, 0x30_b140])[3], 0x30_b140);
}

#[test]
fn nothing_is_left_of_amx_or_sgx() {
    assert_eq!(told(7, 1, [0, 0, 0, 0x4100])[3], 0x4000);
    assert_eq!(told(0x1d, 1, [0x0400_2000, 0x8_0040, 0x10, 0]), [0; 4]);
    assert_eq!(told(0x1e, 0, [0, 0x4010, 0, 0]), [0; 4]);
    assert_eq!(told(0x12, 0, [3, 1, 0, 0x381f]), [0; 4]);
}
