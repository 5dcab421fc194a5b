//! Controls that act on the whole machine.

use std::fs;

/// Leave to use them, which `--vm-knobs` gives.
#[derive(Clone, Copy)]
pub struct Knobs;

impl Knobs {
    /// Drops clean pages, and unused names and inodes.
    pub fn drop_caches(self) {
        fs::write("/proc/sys/vm/drop_caches", "3").expect("drop the caches");
    }

    /// Drops unused names and inodes.
    pub fn drop_inodes(self) {
        fs::write("/proc/sys/vm/drop_caches", "2").expect("drop the caches");
    }

    pub fn compact_memory(self) {
        fs::write("/proc/sys/vm/compact_memory", "1").expect("compact memory");
    }
}
