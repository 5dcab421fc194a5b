//! Processors that users have, and what KVM would report on them.
//!
//! The registers are from the InstLatx64 collection of CPUID dumps, which were taken without a
//! hypervisor. The reports are worked out from those and from the source of Linux 6.12's KVM: none
//! was read on such a machine.

use super::{Report, leaf, offering};

const AMD: [u32; 3] = [0x6874_7541, 0x444d_4163, 0x6974_6e65];
const INTEL: [u32; 3] = [0x756e_6547, 0x6c65_746e, 0x4965_6e69];

#[derive(Clone, Copy)]
pub struct Processor {
    pub name: &'static str,
    /// Leaf 0: EBX, ECX and EDX.
    vendor: [u32; 3],
    last_leaf: u32,
    /// Leaf 1.
    basics: [u32; 4],
    /// Leaf 7: EBX, ECX and EDX.
    features: [u32; 3],
    /// Leaf 0xa: EAX and EDX. EBX is zero in every dump.
    counters: [u32; 2],
    /// Leaf 0x8000_0006: EDX.
    third_cache: u32,
    /// Leaf 0x8000_0008: EBX.
    speculation: u32,
}

pub const ZEN_2: Processor = Processor {
    name: "EPYC 7742",
    vendor: AMD,
    last_leaf: 0x10,
    basics: [0x0083_0f10, 0x0080_0800, 0x7ef8_320b, 0x178b_fbff],
    features: [0x219c_91a9, 0x0040_0004, 0],
    counters: [0, 0],
    third_cache: 0x0800_9140,
    speculation: 0x018e_f757,
};
pub const ZEN_3: Processor = Processor {
    name: "EPYC 7713",
    vendor: AMD,
    last_leaf: 0x10,
    basics: [0x00a0_0f11, 0x0080_0800, 0x7eda_320b, 0x178b_fbff],
    features: [0x219c_97a9, 0x0040_068c, 0x10],
    counters: [0, 0],
    third_cache: 0x0800_9140,
    speculation: 0x91be_f75f,
};
pub const ZEN_4: Processor = Processor {
    name: "EPYC 9124",
    vendor: AMD,
    last_leaf: 0x10,
    basics: [0x00a1_0f11, 0x0020_0800, 0x7efa_320b, 0x178b_fbff],
    features: [0xf1bf_97a9, 0x0041_5fce, 0x1000_0010],
    counters: [0, 0],
    third_cache: 0x0200_9140,
    speculation: 0x79be_f25f,
};
pub const ZEN_5: Processor = Processor {
    name: "EPYC 9655",
    vendor: AMD,
    last_leaf: 0x10,
    basics: [0x00b0_0f21, 0x0040_0800, 0x7efa_320b, 0x178b_fbff],
    features: [0xf1bf_97ab, 0x1941_5fce, 0x1000_0110],
    counters: [0, 0],
    third_cache: 0x0800_9140,
    speculation: 0x79be_f25f,
};
pub const SKYLAKE: Processor = Processor {
    name: "Xeon Gold 6154",
    vendor: INTEL,
    last_leaf: 0x16,
    basics: [0x0005_0654, 0x0040_0800, 0x7ffe_fbff, 0xbfeb_fbff],
    features: [0xd39f_fffb, 0x8, 0],
    counters: [0x0730_0404, 0x603],
    third_cache: 0,
    speculation: 0,
};
pub const CASCADE_LAKE: Processor = Processor {
    name: "Xeon Gold 5215",
    vendor: INTEL,
    last_leaf: 0x16,
    basics: [0x0005_0657, 0x0020_0800, 0x7ffe_fbff, 0xbfeb_fbff],
    features: [0xd39f_fffb, 0x808, 0xbc00_0400],
    counters: [0x0730_0404, 0x603],
    third_cache: 0,
    speculation: 0,
};
pub const ICE_LAKE: Processor = Processor {
    name: "Xeon Gold 6330",
    vendor: INTEL,
    last_leaf: 0x1b,
    basics: [0x0006_06a6, 0x0080_0800, 0x7ffe_fbff, 0xbfeb_fbff],
    features: [0xf3bf_bfff, 0x4041_7f4e, 0xbc04_0412],
    counters: [0x0830_0805, 0x8604],
    third_cache: 0,
    speculation: 0x200,
};
pub const SAPPHIRE_RAPIDS: Processor = Processor {
    name: "Xeon w7-2475X",
    vendor: INTEL,
    last_leaf: 0x20,
    basics: [0x0008_06f8, 0x0080_0800, 0x7ffe_fbff, 0xbfeb_fbff],
    features: [0xf3bf_bffb, 0xbb41_7fee, 0xffdd_4430],
    counters: [0x0830_0805, 0x8604],
    third_cache: 0,
    speculation: 0x200,
};
pub const ALDER_LAKE: Processor = Processor {
    name: "Core i5-12400",
    vendor: INTEL,
    last_leaf: 0x20,
    basics: [0x0009_0672, 0x0020_0800, 0x7ffa_fbbf, 0xbfeb_fbff],
    features: [0xf3bf_a7eb, 0x98c0_5fee, 0xfc98_4510],
    counters: [0x0830_0805, 0x8604],
    third_cache: 0,
    speculation: 0,
};
pub const RAPTOR_LAKE: Processor = Processor {
    name: "Core i9-13900K",
    vendor: INTEL,
    last_leaf: 0x20,
    basics: [0x000b_0671, 0x0080_0800, 0x7ffa_fbff, 0xbfeb_fbff],
    features: [0x239c_27eb, 0x98c0_27ac, 0xfc1c_c410],
    counters: [0x0730_0605, 0x8603],
    third_cache: 0,
    speculation: 0,
};
pub const METEOR_LAKE: Processor = Processor {
    name: "Core Ultra 5 125H",
    vendor: INTEL,
    last_leaf: 0x23,
    basics: [0x000a_06a4, 0x2080_0800, 0x7ffa_fbff, 0xbfeb_fbff],
    features: [0x239c_27eb, 0x9940_07ac, 0xfc18_c410],
    counters: [0x0730_0805, 0x8603],
    third_cache: 0,
    speculation: 0,
};

pub const ALL: [Processor; 11] = [
    ZEN_2,
    ZEN_3,
    ZEN_4,
    ZEN_5,
    SKYLAKE,
    CASCADE_LAKE,
    ICE_LAKE,
    SAPPHIRE_RAPIDS,
    ALDER_LAKE,
    RAPTOR_LAKE,
    METEOR_LAKE,
];

impl Processor {
    pub fn report(self) -> Report {
        let hybrid = self.features[2] & 1 << 15 != 0;
        self.report_with(!hybrid)
    }

    /// KVM has no counters if `kvm.enable_pmu` is off. Older hosts have them on hybrid parts too.
    pub fn report_with(self, pmu: bool) -> Report {
        let [signature, ids, mut ecx, mut edx] = self.basics;
        (ecx, edx) = (ecx & 0x76fa_b227 | 1 << 21, edx & 0x0fab_fbff);
        let mut counters = [0; 4];
        match self.counters {
            // Version 2 at most, and three fixed counters at most.
            [eax, edx] if pmu && eax != 0 => {
                counters = [eax & !0xff | 2, 0, 0, edx & !0x1f | 0x8003]
            }
            _ => ecx &= !(1 << 15),
        }

        // KVM offers AMD's controls of speculation under Intel's names too.
        let amd = |bit: u32| self.speculation >> bit & 1;
        let controls = (amd(12) & amd(14)) << 26 | amd(15) << 27 | 1 << 29 | amd(24) << 31;
        let [b, c, d] = self.features;
        let features = [
            0,
            b & 0xfdff_6fff,
            c & 0x5b41_5f6e,
            d & 0xbfc1_451c | controls,
        ];

        let [b, c, d] = self.vendor;
        let mut leaves = vec![
            leaf(0, 0, [self.last_leaf, b, c, d]),
            leaf(1, 0, [signature, ids, ecx, edx]),
            leaf(7, 0, features),
            leaf(0xa, 0, counters),
            leaf(0xb, 0, [0, 0, 0, ids >> 24]),
            leaf(0x8000_0006, 0, [0, 0, 0, self.third_cache]),
            // Every dump has the invariant TSC, which is all that KVM keeps of this leaf.
            leaf(0x8000_0007, 0, [0, 0, 0, 1 << 8]),
            leaf(0x8000_0008, 0, [0, self.speculation & 0x1702_d205, 0, 0]),
        ];
        if self.last_leaf >= 0x1f {
            leaves.push(leaf(0x1f, 0, [0, 0, 0, ids >> 24]));
        }
        Report {
            // Not from the dumps: the revision that mends this Zen 5's RDSEED, and a stand-in.
            microcode: Some(if signature == ZEN_5.basics[0] {
                0x0b00_215a
            } else {
                1
            }),
            ..offering(&leaves)
        }
    }
}
