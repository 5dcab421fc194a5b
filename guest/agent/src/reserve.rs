//! Keeping the kernel's reserve of free pages intact.

use std::path::Path;

use crate::tuning::tune;

/// A CPU's list of free pages may hold this fraction of a zone, but never less than four batches.
const LIST_FRACTION: &str = "/proc/sys/vm/percpu_pagelist_high_fraction";

/// Keeps each CPU's list of free pages as short as it can be.
///
/// Left alone, a list is refilled with up to 32 batches after one check of the watermark, which in a
/// small guest takes the reserve for atomic allocations too. virtio-fs needs that for each request,
/// and drops the data of a write-back that it cannot send.
pub fn protect() {
    // A kernel that is too old for the setting has lists that do not grow.
    if Path::new(LIST_FRACTION).exists() {
        tune(LIST_FRACTION, &i32::MAX.to_string());
    }
}
