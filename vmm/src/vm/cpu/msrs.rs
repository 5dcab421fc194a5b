//! The MSRs that firmware would have set.

use super::Report;
use super::cpuid::{INVARIANT_TSC, POWER_LEAF};

const MSR_MISC_ENABLE: u32 = 0x1a0;
const FAST_STRINGS: u64 = 1;
/// Branch tracing and precise sampling are unavailable. KVM starts with these bits, and where the
/// CPU has a debug store, Linux takes their absence as an offer.
const NO_DEBUG_STORE: u64 = 1 << 11 | 1 << 12;
const MSR_MTRR_DEFAULT: u32 = 0x2ff;
/// Without this, Linux silently maps the CXL windows uncached.
const MTRR_WRITE_BACK: u64 = 0x806;
const MSR_HWCR: u32 = 0xc001_0015;
/// Linux expects this of an AMD CPU whose TSC is invariant. KVM accepts it from Linux 6.7.
const TSC_COUNTS_AT_P0: u64 = 1 << 24;
pub const MSR_MICROCODE: u32 = 0x8b;

pub struct Msr {
    pub index: u32,
    pub value: u64,
    pub if_refused: Fallback,
}

/// What to do if KVM refuses an MSR's value.
pub enum Fallback {
    Fail,
    Ignore,
    HideInvariantTsc,
}

pub fn describe(report: &Report) -> Vec<Msr> {
    let msr = |index, value, if_refused| Msr {
        index,
        value,
        if_refused,
    };
    let mut msrs = vec![
        msr(
            MSR_MISC_ENABLE,
            FAST_STRINGS | NO_DEBUG_STORE,
            Fallback::Fail,
        ),
        msr(MSR_MTRR_DEFAULT, MTRR_WRITE_BACK, Fallback::Fail),
    ];
    if report.is_amd() && report.leaf(POWER_LEAF).edx & INVARIANT_TSC != 0 {
        msrs.push(msr(MSR_HWCR, TSC_COUNTS_AT_P0, Fallback::HideInvariantTsc));
    }
    if let Some(revision) = microcode(report) {
        msrs.push(msr(MSR_MICROCODE, revision, Fallback::Ignore));
    }
    msrs
}

/// KVM makes up a revision so old that Linux assumes every erratum, so the host's is passed on.
///
/// On Zen 5, Linux raises an alarm about RDSEED by the revision alone. If the host has already
/// withdrawn the instruction, a node has nothing to fear, and gets the model's highest revision.
fn microcode(report: &Report) -> Option<u64> {
    const ZEN_5: u32 = 0x1a;
    const RDSEED: u32 = 1 << 18;
    match report.signature() {
        (ZEN_5, model, stepping) if report.leaf(7).ebx & RDSEED == 0 => {
            // AMD's revisions are the signature's fields, then a byte that counts up.
            let part = (ZEN_5 - 0xf) << 16 | (model & 0xf0) << 8 | (model & 0xf) << 4 | stepping;
            Some(u64::from(part << 8 | 0xff))
        }
        _ => report.microcode,
    }
}
