//! The MSRs that firmware would have set.

use super::Report;

const MSR_MISC_ENABLE: u32 = 0x1a0;
const FAST_STRINGS: u64 = 1;
/// Branch tracing and precise sampling are unavailable. KVM starts with these bits, and where the
/// CPU has a debug store, Linux takes their absence as an offer.
const NO_DEBUG_STORE: u64 = 1 << 11 | 1 << 12;
const MSR_MTRR_DEFAULT: u32 = 0x2ff;
/// Without this, Linux silently maps the CXL windows uncached.
const MTRR_WRITE_BACK: u64 = 0x806;

#[derive(Clone, Copy)]
pub struct Msr {
    pub index: u32,
    pub value: u64,
}

pub fn describe(_: &Report) -> Vec<Msr> {
    let required = |index, value| Msr { index, value };
    vec![
        required(MSR_MISC_ENABLE, FAST_STRINGS | NO_DEBUG_STORE),
        required(MSR_MTRR_DEFAULT, MTRR_WRITE_BACK),
    ]
}
